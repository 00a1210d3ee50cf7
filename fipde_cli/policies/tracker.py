"""A feedback that tracks a reference path, or the nearest of several, plus a network that corrects it.

The network's units level off far from the paths that it was trained on, and the tracking feedback then prevails.
"""

from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import ClassVar

import numpy as np

from fipde_cli.arrays import NO_ROWS, Array, packed
from fipde_cli.kernels import threads, tracker
from fipde_cli.kernels.lanes import LANES
from fipde_cli.policies.box import Box
from fipde_cli.policies.in_time import between

_SELDOM = 1e-4  # a share of the agents, which is also about what their loss costs, in temperatures
_NANOSECONDS_PER_WEIGHT = 0.03  # at one point, in one pass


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

    def arrays(self) -> dict[str, Array]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    @cached_property
    def table(self) -> Array:
        """A row for each time, in the order that `kernels.tracker` reads."""
        count, paths = self.path.shape[:2]
        own = [v.reshape(count, paths, -1) for v in (self.path, self.control, self.gain)]
        own += [self.to_go.reshape(count, paths, -1)] if paths > 1 else []
        parts = self.centre, self.spread, self.size, self.clock, np.concatenate(own, axis=2)
        return packed(np.hstack([part.reshape(count, -1) for part in parts]))

    def taken_from(self, x: Array, box: Box) -> "Reference":
        """Return the reference without the paths that hardly any agent takes from these starts."""
        if self.path.shape[1] == 1:
            return self
        away, width = x - self.path[0], box.width[:, None]
        away -= box.periodic[:, None] * width * np.round(away / width)
        away = np.concatenate([away, np.ones((self.path.shape[1], 1, x.shape[1]))], axis=1)
        to_go = (away * (self.to_go[0] @ away)).sum(axis=1)
        odds = np.exp(to_go.min(axis=0) - to_go)  # as in `kernels.tracker.choose`, which does not return its shares
        taken = (odds / odds.sum(axis=0)).mean(axis=1) > _SELDOM
        return replace(self, **{name: getattr(self, name)[:, taken] for name in ("path", "control", "gain", "to_go")})


class TrackerField:
    """`weights` are the hidden layers, the output layer, and a linear map of the inputs. Biases are last.

    The output layer also gives a gate for each control, which scales the linear map. That serves gains that vary with
    time or distance, for which tanh units alone would need to be many.

    A state in `split` has its particles in two clumps. A wave along it tells each particle its place within its own.
    """

    kind: ClassVar[str] = "tracker"

    def __init__(self, box: Box, times: Array, reference: Reference, weights: list[Array], split: Array) -> None:
        self.box, self.times, self.reference, self.weights, self.split = box, times, reference, weights, split
        self._controls = len(weights[-1])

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

    def __call__(self, t: float, x: Array) -> Array:
        out = np.empty((self._controls, x.shape[1]))
        self._at_points(self.network, t, x, NO_ROWS, 1.0, out)
        return out

    nearest = __call__

    def pull_back(self, t: float, x: Array, cotangent: Array, unit: float = 1.0) -> Array:
        """Return the gradient of sum(cotangent * output) in the states. `unit` times the cotangent is of order 1."""
        out = np.empty(x.shape)
        self._at_points(self.network, t, x, cotangent, unit, out)
        return out

    def weight_gradient(self, t: float, x: Array, cotangent: Array, unit: float) -> Array:
        """Return the gradient of sum(cotangent * output) in the weights, for `unpacked`."""
        return np.sum(self._at_points(self.trainable, t, x, cotangent, unit, NO_ROWS), axis=0, dtype=float) / unit

    def unpacked(self, gradient: Array) -> list[Array]:
        """Return a kernel's gradient in the shapes of the weights."""
        layout = _layout(tuple(layer.shape for layer in self.weights))[0][:, :3].tolist()
        return [
            gradient[start:][: columns * tracker.padded(rows)].reshape(columns, -1)[:, :rows].T
            for start, rows, columns in layout
        ]

    @cached_property
    def network(self) -> tracker.Network:
        """The network as the kernels take it. They skip one that adds nothing."""
        return *self.trainable[:-1], bool(self.weights[-1].any() or self.weights[-2].any())

    @cached_property
    def trainable(self) -> tracker.Network:
        layout, places, size = _layout(tuple(layer.shape for layer in self.weights))
        flat, rates = np.zeros(size, np.float32), np.where(self.box.periodic, 2 * np.pi / self.box.width, 0.0)
        flat[places] = np.concatenate([layer.ravel() for layer in self.weights])
        return flat, layout, self.split.astype(np.int64), rates, self.reference.path.shape[1], True

    def kernels(self, backward: bool) -> tracker.Kernels:
        """Return their addresses. One that is of no use here is not compiled."""
        choice = self.reference.path.shape[1] > 1
        return (
            tracker.forward.address,
            tracker.choose.address if choice else 0,
            tracker.backward.address if backward else 0,
            tracker.through_choice.address if backward and choice else 0,
        )

    def rows(self, network: tracker.Network) -> tuple[int, int]:
        """Return those of the kernels' tape and choice. Each path has its controls, its distance and its share."""
        layout, paths, adds = network[1], network[4], network[5]
        tape = int(layout[-1, -1] + tracker.padded(self._controls)) if adds else 0
        return tape, (paths + 1) * (self._controls + len(self.box.low) + 1)

    def nanoseconds(self, network: tracker.Network) -> float:
        """Return about how long one block of points takes in one pass."""
        return LANES * _NANOSECONDS_PER_WEIGHT * (network[0].size * network[-1] + 10 * self.reference.table.shape[1])

    def _at_points(
        self, network: tracker.Network, t: float, x: Array, cotangent: Array, unit: float, out: Array
    ) -> list[Array]:
        here = between(self.times, self.reference.table, t)
        given = self.kernels(bool(cotangent.size)), network, here, packed(x), packed(cotangent), unit, out
        tape, choice = self.rows(network)

        def blocks(lo: int, hi: int) -> Array:
            gradient = np.zeros(0 if out.size else network[0].size, np.float32)
            work = np.zeros((3 * tape, LANES), np.float32), np.empty((2 * len(x) + self._controls + choice, LANES))
            tracker.at_points(lo, hi, *given, gradient, *work)
            return gradient

        return threads.split(blocks, -(-x.shape[1] // LANES), self.nanoseconds(network))

    def to_arrays(self) -> dict[str, Array]:
        return {
            "times": self.times,
            "split": self.split,
            **self.reference.arrays(),
            **{f"layer{i}": w for i, w in enumerate(self.weights)},
        }

    @classmethod
    def from_arrays(cls, box: Box, arrays: dict[str, Array]) -> "TrackerField":
        weights = [arrays[f"layer{i}"] for i in range(sum(name.startswith("layer") for name in arrays))]
        if "to_go" not in arrays:  # A single path may be stored without its axis.
            arrays = arrays | {name: arrays[name][:, None] for name in ("path", "control", "gain")}
            arrays["to_go"] = np.empty((len(arrays["times"]), 1, 0, 0))
        reference = Reference(*(arrays[entry.name] for entry in fields(Reference)))
        field = cls(box, arrays["times"], reference, weights, arrays["split"])
        if not field._is_consistent():  # The kernels do not check their indices.
            raise ValueError("the network does not match its reference")
        return field

    def _is_consistent(self) -> bool:
        count, d, m, paths = len(self.times), len(self.box.low), self._controls, self.reference.path.shape[1]
        hidden, form = [len(layer) for layer in self.weights[:-2]], d + 1 if paths > 1 else 0
        like = self.first_weights(self.box, m, hidden, len(self.split), np.random.default_rng(0))
        row = 2 * d + m + 2 + paths * (d + m + m * d + form**2)
        return (
            [layer.shape for layer in self.weights] == [layer.shape for layer in like]
            and self.reference.table.shape == (count, row)
            and all(0 <= state < d for state in self.split.tolist())
        )


@cache
def _layout(shapes: tuple[tuple[int, ...], ...]) -> tuple[Array, Array, int]:
    """Return the kernels' layout for weights of these shapes, where each weight goes, and the size of all."""
    layout = tracker.layout_of(list(shapes))
    places = [
        start + tracker.padded(columns) * np.arange(rows)[:, None] + np.arange(columns)
        for start, rows, columns in layout[:, :3]
    ]
    size = layout[-1, 0] + tracker.padded(shapes[-1][0]) * tracker.padded(shapes[-1][1])
    return layout, np.concatenate([block.ravel() for block in places]), int(size)
