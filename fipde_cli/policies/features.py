"""A network with one fixed hidden layer, whose output weights vary with time.

Its features are a constant and the inputs, then radial gates on those, then tanh units. The gates serve
solutions that depend on a distance, which sums of ridges approximate badly in high dimension.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from fipde_cli.arrays import Array, Precision
from fipde_cli.kernels import threads
from fipde_cli.kernels.activation import tanh
from fipde_cli.policies.box import Box
from fipde_cli.policies.in_time import between
from fipde_cli.policies.inputs import Inputs, Motion

_GATES = 5
_CHUNK, _UNITS_AT_ONCE = 256, 16  # So many points, or so many units at all points, stay in the processor's cache.


@dataclass(frozen=True)
class Features:
    box: Box
    gates: Array  # gate g is 1 / (1 + gates[g] |input|^2); the first is 0, which gives the affine features
    ridges: Array  # unit u is tanh(ridges[u] . (1, input))

    @classmethod
    def affine(cls, box: Box) -> "Features":
        return cls(box, np.zeros(1), np.empty((0, 1 + len(Inputs(box).origin))))

    @classmethod
    def hidden(cls, box: Box, width: int, random: np.random.Generator) -> "Features":
        """Units along each axis, and `width` more in random directions."""
        size = len(Inputs(box).origin)
        gates = np.concatenate([[0], np.geomspace(1.5, 0.15 / size, _GATES)])
        return cls(box, gates, np.vstack([_axis_units(box, width), _oblique_units(box, width, random)]))

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs(self.box)

    @property
    def gated(self) -> int:
        return len(self.gates) * self.ridges.shape[1]

    @property
    def size(self) -> int:
        return self.gated + len(self.ridges)

    def apply(self, x: Array, weights: Array, precision: Precision = np.float64) -> Array:
        """weights @ features at x, in pieces that stay in the processor's cache."""
        inputs = _with_one(self.inputs(x))
        if len(self.gates) == 1:
            return weights @ inputs
        out = np.empty((len(weights), x.shape[1]))
        ridges, outer = self.ridges.astype(precision), weights[:, self.gated :].astype(precision)
        by_gate = weights[:, : self.gated].reshape(-1, len(inputs))

        def pieces(lo: int, hi: int) -> None:
            mine = inputs[:, lo:hi]
            gated = (by_gate @ mine).reshape(len(weights), len(self.gates), -1)
            np.einsum("ogp,gp->op", gated, self._gates(mine), out=out[:, lo:hi])
            mine = mine.astype(precision)
            for first in range(0, hi - lo if len(ridges) else 0, _CHUNK):
                units = ridges @ mine[:, first : first + _CHUNK]
                out[:, lo + first : min(lo + first + _CHUNK, hi)] += outer @ tanh(units)

        threads.split(pieces, x.shape[1], 0.1 * self.size)
        return out

    def at(self, x: Array) -> "Basis":
        inputs = _with_one(self.inputs(x))
        gates, values = self._gates(inputs), np.empty((self.size, x.shape[1]))
        np.multiply(gates[:, None], inputs, out=values[: self.gated].reshape(len(gates), len(inputs), -1))
        tanh(np.matmul(self.ridges, inputs, out=values[self.gated :]))
        return Basis(self, x, inputs, gates, values)

    def _gates(self, inputs: Array) -> Array:
        return 1 / (1 + self.gates[:, None] * np.einsum("ip,ip->p", inputs[1:], inputs[1:]))


@dataclass(frozen=True)
class Basis:
    """The features at fixed points (`values`), and their derivatives there."""

    features: Features
    x: Array
    inputs: Array
    gates: Array
    values: Array

    def generator(self, motion: Motion) -> Array:
        """L applied to each feature."""
        f, xi, moved = self.features, self.inputs[1:], self.features.inputs.motion(self.x, motion)
        out = np.empty_like(self.values)
        # With r = |input|^2 and covariance A: L gate = gate' (2 input . b + tr A) + 2 gate'' input . A input.
        spread, trace = moved.variance * xi, moved.variance.sum(axis=0)
        for column in moved.shared:
            spread, trace = spread + column * (column * xi).sum(axis=0), trace + np.square(column).sum(axis=0)
        first = -f.gates[:, None] * self.gates**2
        second = -2 * f.gates[:, None] * self.gates * first
        on_gates = first * (2 * (xi * moved.drift).sum(axis=0) + trace) + 2 * second * (xi * spread).sum(axis=0)
        gated = out[: f.gated].reshape(len(self.gates), len(self.inputs), -1)
        np.multiply(on_gates[:, None], self.inputs, out=gated)
        gated[:, 1:] += self.gates[:, None] * moved.drift + 2 * first[:, None] * spread
        for start in range(0, len(f.ridges), _UNITS_AT_ONCE):
            end = start + _UNITS_AT_ONCE
            directions, rows = f.ridges[start:end, 1:], slice(f.gated + start, f.gated + end)
            variance = directions**2 @ moved.variance
            for column in moved.shared:
                variance += (directions @ column) ** 2
            units = self.values[rows]
            np.multiply(1 - units * units, directions @ moved.drift - units * variance, out=out[rows])
        return out

    def slopes(self, weights: Array, entries: list[tuple[int, int]]) -> Array:
        """For each (i, l), the derivative of output i in state l."""
        f = self.features
        out = np.zeros((len(entries), self.x.shape[1]))
        if not entries:
            return out
        components, states = np.array(entries).T
        rows, along = np.nonzero(states[:, None] == f.inputs.origin)
        outputs = components[rows]
        by_gate = weights[outputs, : f.gated].reshape(len(rows), len(f.gates), -1)
        radial = np.einsum("ogp,gp->op", by_gate @ self.inputs, -f.gates[:, None] * self.gates**2)
        slopes = by_gate[np.arange(len(rows)), :, 1 + along] @ self.gates + 2 * self.inputs[1 + along] * radial
        slopes += (weights[outputs, f.gated :] * f.ridges[:, 1 + along].T) @ self._unit_slopes
        for row, values in zip(rows, slopes * f.inputs.slopes(self.x)[along]):
            out[row] += values
        return out

    @cached_property
    def _unit_slopes(self) -> Array:
        squares = np.square(self.values[self.features.gated :])
        return np.subtract(1, squares, out=squares)


class FeatureField:
    """`weights` is (time, output, feature), linear between the times."""

    kind: ClassVar[str] = "features"

    def __init__(self, features: Features, times: Array, weights: Array) -> None:
        self.features, self.box, self.times, self.weights = features, features.box, times, weights

    def __call__(self, t: float, x: Array) -> Array:
        return self.features.apply(x, between(self.times, self.weights, t))

    def nearest(self, t: float, x: Array) -> Array:
        # Single precision is three times as fast, and its error is far below the network's own.
        return self.features.apply(self.box.nearest(x), between(self.times, self.weights, t), np.float32)

    def to_arrays(self) -> dict[str, Array]:
        f = self.features
        return {"times": self.times, "weights": self.weights, "gates": f.gates, "ridges": f.ridges}

    @classmethod
    def from_arrays(cls, box: Box, arrays: dict[str, Array]) -> "FeatureField":
        return cls(Features(box, arrays["gates"], arrays["ridges"]), arrays["times"], arrays["weights"])


class AffineField(FeatureField):
    """An affine function that holds everywhere. Its box only says where to draw it."""

    kind: ClassVar[str] = "affine"

    def nearest(self, t: float, x: Array) -> Array:
        return self(t, x)


def _with_one(inputs: Array) -> Array:
    return np.concatenate([np.ones((1, inputs.shape[1])), inputs])


def _ranges(box: Box) -> tuple[Array, Array]:
    inputs = Inputs(box)
    low, high = inputs(np.array([box.low, box.high]).T).T
    circular = box.periodic[inputs.origin]
    return np.where(circular, -1, low), np.where(circular, 1, high)


def _axis_units(box: Box, width: int) -> Array:
    """Evenly spaced under a measure that is half uniform on the box and half like the particles."""
    low, high = _ranges(box)
    count = int(np.clip(1.25 * width / len(low), width // 40 + 1, width // 10 + 1))
    units = np.zeros((len(low), count, 1 + len(low)))
    for axis, block in enumerate(units):
        line = np.linspace(low[axis], high[axis], 257)
        measure = np.linspace(0, 1, 257) + np.tanh(line / 1.8) / 2
        edges = np.interp(np.linspace(measure[0], measure[-1], count + 1), measure, line)
        block[:, 1 + axis] = 0.7 / np.diff(edges)
        block[:, 0] = -block[:, 1 + axis] * (edges[1:] + edges[:-1]) / 2
    return units.reshape(-1, 1 + len(low))


def _oblique_units(box: Box, width: int, random: np.random.Generator) -> Array:
    low, high = _ranges(box)
    size = len(low)
    # Most interactions are between few states, so half of the directions have only two.
    directions = random.standard_normal((width, size))
    directions[::2] *= random.permuted(np.tile(np.arange(size) < 2, ((width + 1) // 2, 1)), axis=1)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # The fewer the dimensions, the finer the detail that so many units can cover.
    steepest = 0.15 * width ** (1 / max(size, 2)) + 0.4
    directions *= random.uniform(0.15, steepest, (width, 1))
    through = np.where(
        random.random((width, 1)) < 0.5, random.uniform(low, high, (width, size)), random.normal(0, 1.2, (width, size))
    )
    return np.hstack([-(directions * through).sum(axis=1, keepdims=True), directions])
