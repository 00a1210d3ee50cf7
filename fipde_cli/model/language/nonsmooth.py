"""The nonsmooth part of the running cost: norms, entropy and constraints on each control."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from fipde_cli.arrays import Array, packed


@cache
def _kernels() -> tuple[Any, Any, Any]:
    """Imported late, so that reading a model does not wait for Numba."""
    from fipde_cli.kernels import proximal, threads, vectors

    return threads, proximal, vectors


@dataclass(frozen=True)
class Penalty:
    """The terms on one control, whose components are the rows from `first` on."""

    first: int
    l1: tuple[float, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    l2: float = 0.0
    ball: float = math.inf
    simplex: bool = False
    entropy: float = 0.0

    @cached_property
    def rows(self) -> slice:
        return slice(self.first, self.first + len(self.l1))

    @cached_property
    def separable(self) -> bool:
        """Whether each component has a proximal map, and so may have a step size, of its own."""
        return not (self.simplex or self.l2 or self.ball < math.inf)

    @property
    def constrained(self) -> bool:
        return self.simplex or any(map(math.isfinite, (*self.lower, *self.upper, self.ball)))


@dataclass(frozen=True)
class Nonsmooth:
    """The costs at a time t are weighted by exp(-discount * t). A time may also be given for each point."""

    penalties: tuple[Penalty, ...]
    discount: float = 0.0

    def weight(self, t: Array | float) -> Any:
        return np.exp(-self.discount * t) if self.discount else 1.0

    @cached_property
    def constrained(self) -> bool:
        return any(penalty.constrained for penalty in self.penalties)

    @cached_property
    def constraints(self) -> list[tuple[object, ...]]:
        return [(penalty.lower, penalty.upper, penalty.ball, penalty.simplex) for penalty in self.penalties]

    @cached_property
    def present(self) -> bool:
        return self.constrained or any(any(penalty.l1) or penalty.l2 for penalty in self.penalties)

    @cached_property
    def _limits(self) -> Array:
        columns = ([penalty.l1, penalty.lower, penalty.upper] for penalty in self.penalties)
        return packed(np.hstack([np.empty((3, 0)), *columns]))

    @cached_property
    def bounds(self) -> Array:
        """The least and the greatest value of each component, as far as each is limited by itself."""
        bounds = self._limits[1:].copy()
        for penalty in self.penalties:
            ends = (0.0, 1.0) if penalty.simplex else (-penalty.ball, penalty.ball)
            bounds[:, penalty.rows] = np.clip(bounds[:, penalty.rows], *ends)
        return bounds

    @property
    def l1(self) -> Array:
        return self._limits[0]

    def prox(self, a: Array, tau: Array | float, t: Array | float = 0.0) -> Array:
        """Apply the proximal map to `a` in place. With tau = 0 it is the projection onto the constraints."""
        if not self.present:
            return a
        threads, proximal, _ = _kernels()
        tau = tau * self.weight(t) if self.discount else tau
        count, tau = a.shape[1], packed(tau if np.shape(tau) == a.shape else np.full(a.shape, tau))
        for penalty in self.penalties:
            block, step = a[penalty.rows], tau[penalty.rows]
            if penalty.simplex:
                cost = len(block) * (300 if penalty.entropy else 10)
                threads.split(proximal.onto_simplex, count, cost, block, step, penalty.entropy)
                continue
            limits = self._limits[:, penalty.rows]
            threads.split(proximal.shrink_and_clip, count, 0.5 * len(block), block, step, *limits)
            if not penalty.separable:
                threads.split(proximal.shrink_norm, count, 3 * len(block), block, step, penalty.l2, penalty.ball)
        return a

    def pull_back(self, raw: Array, tau: Array | float, cotangent: Array, sizes: Array, t: float) -> Array:
        """The proximal map's Jacobian is symmetric, so a difference along the cotangent pulls it back."""
        length = 1e-6 / (np.abs(cotangent / sizes).max(axis=0) + 1e-300)
        ahead, behind = (self.prox(raw + sign * length * cotangent, tau, t) for sign in (1, -1))
        return (ahead - behind) / (2 * length)

    def subgradient(self, a: Array, t: Array | float) -> Array:
        """Of the norms, at controls that are allowed."""
        slopes = self._limits[0][:, None] * np.sign(a)
        for penalty in self.penalties:
            block = a[penalty.rows]
            slopes[penalty.rows] += penalty.l2 * block / (np.linalg.norm(block, axis=0) + 1e-300)
        return slopes * self.weight(t)

    def mean_cost(self, a: Array, t: float) -> float:
        if not self.present:
            return 0.0
        threads, _, vectors = _kernels()
        total = sum(threads.split(vectors.weighted_magnitude, a.shape[1], 0.2 * len(a), a, self._limits[0]))
        return (total + sum(float(costs.sum()) for costs in self._shared_costs(a))) / a.shape[1] * self.weight(t)

    def costs(self, a: Array, t: float) -> Array:
        return sum(self._shared_costs(a), self._limits[0] @ np.abs(a)) * self.weight(t)

    def _shared_costs(self, a: Array) -> Iterator[Array]:
        for penalty in self.penalties:
            block = a[penalty.rows]
            if penalty.l2:
                yield penalty.l2 * np.sqrt(np.square(block).sum(axis=0))
            if penalty.entropy:
                yield penalty.entropy * (block * np.log(np.maximum(block, 1e-300))).sum(axis=0)

    @cached_property
    def widths(self) -> Array:
        """The extent of each component's allowed range, which is infinite without a constraint."""
        return np.asarray(self.bounds[1] - self.bounds[0])

    def share_curvature(self, curvature: Array) -> None:
        """Give the components of each inseparable control their largest curvature, in place."""
        for penalty in self.penalties:
            if not penalty.separable:
                curvature[penalty.rows] = curvature[penalty.rows].max(axis=0)

    @cached_property
    def tables(self) -> tuple[Array, Array]:
        """The limits of each component, and the controls whose components share a term, as the kernels read them."""
        return self._limits, self.to_arrays()["controls"][[not penalty.separable for penalty in self.penalties]]

    def to_arrays(self) -> dict[str, Array]:
        return {
            "components": self._limits,
            "controls": packed([[p.first, len(p.l1), p.l2, p.ball, p.simplex, p.entropy] for p in self.penalties]),
        } | ({"discount": np.array(self.discount)} if self.discount else {})

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> "Nonsmooth":
        penalties = []
        for first, size, l2, ball, simplex, entropy in arrays["controls"].tolist():
            l1, lower, upper = map(tuple, arrays["components"][:, int(first) : int(first + size)].tolist())
            penalties.append(Penalty(int(first), l1, lower, upper, l2, ball, bool(simplex), entropy))
        return cls(tuple(penalties), float(arrays.get("discount", 0)))
