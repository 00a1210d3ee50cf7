"""A feedback that tracks a reference path, or the nearest of several, plus a network that corrects it.

The network's units level off far from the paths that it was trained on, and the tracking feedback then prevails.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import ClassVar

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels import threads
from fipde_cli.kernels.activation import tanh
from fipde_cli.policies.box import Box
from fipde_cli.policies.in_time import bracket

_CHUNK = 512
_SELDOM = 1e-4  # a share of the agents, which is also about what their loss costs, in temperatures
_FAR = 6.0  # deviations from the paths, where the network's inputs level off


@dataclass(frozen=True)
class Reference:
    """Each array has a row per time, and is linear between the times."""

    path: Array  # (path, state, 1)
    control: Array  # (path, control, 1)
    gain: Array  # (path, control, state)
    to_go: Array  # (path, state + 1, state + 1): each one's cost to go in temperatures, as a form in (x - path, 1)
    centre: Array  # (state, 1), of the particles
    spread: Array  # (state, 1)
    size: Array  # (control, 1), of the network's output
    clock: Array  # (2, 1): the time, and the share of the time steps that have passed, from -1 to 1

    def between(self, times: list[float], t: float) -> "Reference":
        index, s = bracket(times, t)
        rows = vars(self).values()
        return Reference(*(v[index] + s * (v[index + 1] - v[index]) if s else v[index] for v in rows))

    def taken_from(self, x: Array) -> "Reference":
        """Return the reference without the paths that hardly any agent takes from these starts."""
        if self.path.shape[1] == 1:
            return self
        first = Reference(*(v[0] for v in vars(self).values()))
        taken = Choice.of(first, x - first.path, first.control).shares.mean(axis=(1, 2)) > _SELDOM
        return replace(self, **{name: getattr(self, name)[:, taken] for name in ("path", "control", "gain", "to_go")})


@dataclass(frozen=True)
class Choice:
    """Between paths, by a soft minimum of their costs to go. Arrays are (path, ..., point)."""

    shares: Array
    slopes: Array  # of the costs to go
    controls: Array

    @classmethod
    def of(cls, here: Reference, away: Array, controls: Array) -> "Choice":
        halves = here.to_go[:, :, :-1] @ away + here.to_go[:, :, -1:]
        to_go = (halves[:, :-1] * away).sum(axis=1) + halves[:, -1]
        odds = np.exp(to_go.min(axis=0) - to_go)
        return cls((odds / odds.sum(axis=0))[:, None], 2 * halves[:, :-1], controls)

    def pull_back(self, here: Reference, cotangent: Array) -> Array:
        worth = (self.controls * cotangent).sum(axis=1, keepdims=True)
        worth -= (self.shares * worth).sum(axis=0)
        return (self.shares * (here.gain.mT @ cotangent - worth * self.slopes)).sum(axis=0)


@dataclass(frozen=True)
class Tape:
    """The inputs of each layer, then the gates and what they multiply. Arrays are (unit, point)."""

    layers: list[Array]
    gates: Array
    linear: Array
    choice: "Choice | None" = None

    @staticmethod
    def joined(tapes: "list[Tape]") -> "Tape":
        layers = [np.hstack(parts) for parts in zip(*(tape.layers for tape in tapes))]
        return Tape(layers, np.hstack([tape.gates for tape in tapes]), np.hstack([tape.linear for tape in tapes]))


class TrackerField:
    """`weights` are the hidden layers, the output layer, and a linear map of the inputs. Biases are last.

    The output layer also gives a gate for each control, which scales the linear map. That serves gains that vary with
    time or distance, for which tanh units alone would need to be many.

    A state in `split` has its particles in two clumps. A wave along it tells each particle its place within its own.
    """

    kind: ClassVar[str] = "tracker"

    def __init__(self, box: Box, times: Array, reference: Reference, weights: list[Array], split: Array) -> None:
        self.box, self.times, self.reference, self.weights, self.split = box, times, reference, weights, split
        self._times, self._turning = times.tolist(), np.flatnonzero(box.periodic)
        self._rates = 2 * np.pi / box.width[self._turning, None]

    @staticmethod
    def first_weights(
        box: Box, controls: int, hidden: list[int], split: int, random: np.random.Generator
    ) -> list[Array]:
        """Return weights with which the network adds nothing."""
        inputs = len(box.low) + int(box.periodic.sum()) + 2 * split
        sizes = [inputs + 3, *hidden]
        layers = [random.normal(0, (before + 1) ** -0.5, (after, before + 1)) for before, after in pairwise(sizes)]
        layers += [np.zeros((2 * controls, sizes[-1] + 1)), np.zeros((controls, inputs))]
        return [layer.astype(np.float32) for layer in layers]

    def with_weights(self, weights: list[Array]) -> "TrackerField":
        return TrackerField(self.box, self.times, self.reference, weights, self.split)

    def with_reference(self, reference: Reference) -> "TrackerField":
        return TrackerField(self.box, self.times, reference, self.weights, self.split)

    def at(self, t: float) -> Reference:
        return self.reference.between(self._times, t)

    def __call__(self, t: float, x: Array) -> Array:
        here, out = self.at(t), np.empty((len(self.weights[-1]), x.shape[1]))

        def pieces(lo: int, hi: int) -> None:
            for first in range(lo, hi, _CHUNK):
                part = slice(first, min(first + _CHUNK, hi))
                out[:, part] = self.forward(here, x[:, part])[0]

        threads.split(pieces, x.shape[1], 0.02 * self._size)
        return out

    nearest = __call__

    @cached_property
    def _size(self) -> int:
        return sum(layer.size for layer in self.weights)

    def forward(self, here: Reference, x: Array) -> tuple[Array, Tape]:
        inputs = self.weights[-1].shape[1]
        flow = np.empty((inputs + 4, x.shape[1]), np.float32)
        offset, away = x - here.centre, x - here.path
        if self._turning.size:
            angles = self._rates * offset[self._turning]
            offset[self._turning], flow[len(x) : len(x) + len(angles)] = np.sin(angles) / self._rates, np.cos(angles)
            angles_away = self._rates * away[:, self._turning]
            away[:, self._turning] = ((angles_away + np.pi) % (2 * np.pi) - np.pi) / self._rates
        np.clip(offset / here.spread, -_FAR, _FAR, out=flow[: len(x)])
        if self.split.size:
            phases, waves = np.pi * flow[self.split], flow[inputs - 2 * self.split.size : inputs]
            waves[::2], waves[1::2] = np.sin(phases), np.cos(phases)
        flow[inputs] = np.square(flow[: len(x)]).mean(axis=0) - 1
        flow[inputs + 1 : -1], flow[-1] = here.clock, 1
        layers = [flow]
        for layer in self.weights[:-2]:
            flow = np.empty((len(layer) + 1, x.shape[1]), np.float32)
            tanh(np.matmul(layer, layers[-1], out=flow[:-1]))
            flow[-1] = 1
            layers.append(flow)
        out, linear = self.weights[-2] @ flow, self.weights[-1] @ layers[0][:inputs]
        gates = 1 + out[len(linear) :]
        correction = out[: len(linear)] + gates * linear
        controls = here.control + here.gain @ away
        choice = Choice.of(here, away, controls) if len(away) > 1 else None
        tracking = controls[0] if choice is None else (choice.shares * controls).sum(axis=0)
        return tracking + here.size * correction, Tape(layers, gates, linear, choice)

    def pull_back(self, here: Reference, x: Array, tape: Tape, cotangent: Array) -> Array:
        """The gradient in the states of sum(cotangent * output)."""
        states, inputs = len(x), self.weights[-1].shape[1]
        bars = self._bars(tape, (here.size * cotangent).astype(np.float32))
        bar, scaled = self.weights[0].T @ bars[0], tape.layers[0][:states]
        bar[:inputs] += self.weights[-1].T @ bars[-1]
        if self.split.size:
            waves, pulls = (v[inputs - 2 * self.split.size : inputs] for v in (tape.layers[0], bar))
            bar[self.split] += np.pi * (pulls[::2] * waves[1::2] - pulls[1::2] * waves[::2])
        slopes = (bar[:states] + scaled * (bar[inputs] * (2 / states))) * (np.abs(scaled) < _FAR) / here.spread
        if self._turning.size:
            angles = self._rates * (x - here.centre)[self._turning]
            slopes[self._turning] *= np.cos(angles)
            slopes[self._turning] -= self._rates * np.sin(angles) * bar[states : states + len(angles)]
        return slopes + (tape.choice.pull_back(here, cotangent) if tape.choice else here.gain[0].T @ cotangent)

    def weight_gradient(self, tape: Tape, cotangent: Array) -> list[Array]:
        """Return the gradient of sum(cotangent * the network's own output) in the weights."""
        sources = [*tape.layers, tape.layers[0][: self.weights[-1].shape[1]]]
        return [bar @ source.T for bar, source in zip(self._bars(tape, cotangent), sources)]

    def _bars(self, tape: Tape, cotangent: Array) -> list[Array]:
        """The cotangent of each layer's product."""
        bars = [np.vstack([cotangent, cotangent * tape.linear]), cotangent * tape.gates]
        for layer, units in zip(self.weights[-2:0:-1], tape.layers[:0:-1]):
            slope = np.square(units[:-1])
            np.subtract(1, slope, out=slope)
            slope *= layer[:, :-1].T @ bars[0]
            bars.insert(0, slope)
        return bars

    def to_arrays(self) -> dict[str, Array]:
        return {
            "times": self.times,
            "split": self.split,
            **vars(self.reference),
            **{f"layer{i}": w for i, w in enumerate(self.weights)},
        }

    @classmethod
    def from_arrays(cls, box: Box, arrays: dict[str, Array]) -> "TrackerField":
        weights = [arrays[f"layer{i}"] for i in range(sum(name.startswith("layer") for name in arrays))]
        if "to_go" not in arrays:  # A single path may be stored without its axis.
            arrays = arrays | {name: arrays[name][:, None] for name in ("path", "control", "gain")}
            arrays["to_go"] = np.empty((len(arrays["times"]), 1, 0, 0))
        return cls(
            box,
            arrays["times"],
            Reference(*(arrays[entry.name] for entry in fields(Reference))),
            weights,
            arrays["split"],
        )
