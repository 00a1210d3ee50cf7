"""A feedback that interpolates optimal paths from many starts, and follows their linear feedback away from them."""

from bisect import bisect
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from fipde_cli.arrays import Array, finite_or_zero, packed
from fipde_cli.kernels import collocation, threads
from fipde_cli.policies.box import Box

_NARROWEST = 0.02  # A state's spread at one time counts as at least this share of the box.
_BLENDED = 8  # paths, which is enough to surround a point among starts that vary in a few states
_NEIGHBOURS = 16  # among the steps of all paths, where the time is free


@dataclass(frozen=True, eq=False)
class PathsField:
    """Arrays are (step, path, ...), and the control is constant on each step.

    With a free end time the feedback ignores the time. It then has one step, in which every point is a path.
    """

    kind: ClassVar[str] = "paths"
    box: Box
    edges: Array  # of the steps
    states: Array  # the coefficients of 1, s and s^2 on a second axis, with s the share of the step that has passed
    controls: Array
    gains: Array
    families: Array  # Paths of different families, such as the two ways round an obstacle, are never mixed.
    costates: Array  # the value function's gradient. Only a model with noise has it.
    curvatures: Array
    mean_field: Array  # (step, unknown), as `Coefficients` orders them

    @property
    def times(self) -> Array | None:
        return self.edges if len(self.edges) > 1 else None

    def __call__(self, t: float, x: Array) -> Array:
        return self._interpolated(self.controls, self.gains, t, x, _BLENDED)

    nearest = __call__

    def gradient(self, t: float, x: Array) -> Array:
        return self._interpolated(self.costates, self.curvatures, t, x, 1)

    def scalars(self, t: float) -> Array:
        return np.asarray(self.mean_field[self._step(t)[0]])

    def _interpolated(self, values: Array, slopes: Array, t: float, x: Array, blended: int) -> Array:
        step, s = self._step(t)
        x, scale = packed(x), self._scales[step]
        if self.times is None:
            places, count = self.states[0, 0], min(_NEIGHBOURS, len(self.families))
            blended = _NEIGHBOURS
            candidates = self._tree.query(finite_or_zero(x.T) / scale, count)[1].reshape(-1, count)
        else:
            constant, linear, square = self.states[step]
            places, candidates = constant + s * (linear + s * square), np.arange(len(self.families))[None]
        for i in np.flatnonzero(self.box.periodic):
            centre, period, x = places[:, i].mean(), self.box.width[i], x.copy()
            x[i] = centre + (x[i] - centre + period / 2) % period - period / 2
        candidates, out = np.ascontiguousarray(candidates), np.empty((values.shape[2], x.shape[1]))
        arguments = x, candidates, places, self.families, 1 / scale, values[step], slopes[step], blended, out
        threads.split(collocation.interpolate_paths, x.shape[1], 500 + candidates.shape[1] * len(x), *arguments)
        return out

    def _step(self, t: float) -> tuple[int, float]:
        if self.times is None:
            return 0, 0.0
        step = min(max(bisect(self._edges, t) - 1, 0), len(self.controls) - 1)
        return step, min(max((t - self._edges[step]) / (self._edges[step + 1] - self._edges[step]), 0.0), 1.0)

    @cached_property
    def _edges(self) -> list[float]:
        return list(self.edges.tolist())

    @cached_property
    def _scales(self) -> Array:
        return np.maximum(self.states[:, 0].std(axis=1), _NARROWEST * self.box.width)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.states[0, 0] / self._scales[0])

    def to_arrays(self) -> dict[str, Array]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)[1:]}

    @classmethod
    def from_arrays(cls, box: Box, arrays: Mapping[str, Array]) -> "PathsField":
        field = cls(box, *(arrays[entry.name] for entry in fields(cls)[1:]))
        steps, paths, controls = field.controls.shape
        states = len(box.low)
        shapes = {"states": (steps, 3, paths, states), "gains": (steps, paths, controls, states), "families": (paths,)}
        if field.costates.size:
            shapes |= {"costates": (steps, paths, states), "curvatures": (steps, paths, states, states)}
        # The kernel does not check its indices.
        if any(arrays[name].shape != shape for name, shape in shapes.items()):
            raise ValueError("the paths do not match their box")
        return field
