"""The inputs of a network: states scaled to the particles, with a periodic state as its cosine and sine."""

from dataclasses import dataclass

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.policies.box import Box


@dataclass(frozen=True)
class Motion:
    """A diffusion's coefficients at points, as `Problem.motion` gives them."""

    drift: Array
    variance: Array
    shared: list[Array]


class Inputs:
    def __init__(self, box: Box) -> None:
        self.box = box
        self._turning = np.flatnonzero(box.periodic)
        self.origin = np.concatenate([np.arange(len(box.low)), self._turning])  # the state behind each input
        self._rate = np.where(box.periodic, 2 * np.pi / box.width, 1 / box.spread)[self.origin, None]
        self._circular = box.periodic[self.origin]
        self._phase = np.where(np.arange(len(self.origin)) < len(box.low), 0, np.pi / 2)[self._circular, None]

    def __call__(self, x: Array) -> Array:
        values = self._scaled(x)
        if len(self._turning):
            values[self._circular] = np.cos(values[self._circular] - self._phase)
        return values

    def slopes(self, x: Array) -> Array:
        """Each input's derivative in its own state."""
        slopes = np.repeat(self._rate, x.shape[1], axis=1)
        if len(self._turning):
            slopes[self._circular] *= -np.sin(self._scaled(x)[self._circular] - self._phase)
        return slopes

    def motion(self, x: Array, motion: Motion) -> Motion:
        """The motion of the inputs, by Ito's formula."""
        slopes, variance = self.slopes(x), motion.variance[self.origin]
        drift, shared = slopes * motion.drift[self.origin], [slopes * column[self.origin] for column in motion.shared]
        total = variance + sum(column[self.origin] ** 2 for column in motion.shared)
        for state in self._turning:
            mine = (self.origin == state)[:, None]
            drift -= mine * self._rate**2 * self(x) * total / 2
            shared.append(mine * slopes * np.sqrt(variance))
        return Motion(drift, ~self._circular[:, None] * slopes**2 * variance, shared)

    def _scaled(self, x: Array) -> Array:
        scaled = (x[self.origin] if len(self._turning) else x) - self.box.centre[self.origin, None]
        return np.multiply(scaled, self._rate, out=scaled)
