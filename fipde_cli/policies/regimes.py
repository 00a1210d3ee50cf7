"""A control that is affine in the continuous states, with its own coefficients in each regime."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.policies.box import Box
from fipde_cli.policies.in_time import between
from fipde_cli.policies.tensor import TensorGrid


@dataclass(frozen=True, eq=False)
class RegimeField:
    """`regimes` has the values of each discrete state, and a single node on each other axis."""

    kind: ClassVar[str] = "regimes"
    box: Box
    regimes: TensorGrid
    knots: Array  # in time, of which the last holds for ever
    gains: Array  # (knot, regime, control, 1 + continuous state)
    forms: Array  # (knot, regime, 1 + continuous state, 1 + continuous state): the cost to go, if it is quadratic
    moments: Array  # the same for one knot: E[(1, x) (1, x)^T; regime] in the stationary law, if agents start in that

    def __call__(self, t: float, x: Array) -> Array:
        regimes, z = self._inputs(x)
        return np.ascontiguousarray(np.einsum("pcj,jp->cp", between(self.knots, self.gains, t)[regimes], z))

    nearest = __call__

    def cost_to_go(self, t: float, x: Array) -> Array:
        regimes, z = self._inputs(x)
        return np.asarray(np.einsum("ip,pij,jp->p", z, between(self.knots, self.forms, t)[regimes], z))

    def stationary_sample(self, normals: Array, levels: Array) -> Array:
        """Return points with the stationary shares, means and covariances of each regime."""
        shares = self.moments[:, 0, 0]
        regimes = np.minimum(np.searchsorted(np.cumsum(shares) / shares.sum(), levels), len(shares) - 1)
        x = self.regimes.x[:, regimes]
        for regime in np.unique(regimes):
            moments = self.moments[regime] / shares[regime]
            variances, axes = np.linalg.eigh(moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]))
            spread = axes * np.sqrt(np.maximum(variances, 0)) @ normals[:, regimes == regime]
            x[np.ix_(~self.regimes.discrete, regimes == regime)] = moments[1:, :1] + spread
        return np.ascontiguousarray(x)

    def _inputs(self, x: Array) -> tuple[Array, Array]:
        return self.regimes.regime(x), np.vstack([np.ones(x.shape[1]), x[~self.regimes.discrete]])

    def to_arrays(self) -> dict[str, Array]:
        return self.regimes.to_arrays() | {name: getattr(self, name) for name in ("knots", "gains", "forms", "moments")}

    @classmethod
    def from_arrays(cls, box: Box, arrays: Mapping[str, Array]) -> "RegimeField":
        return cls(
            box, TensorGrid.from_arrays(arrays), *(arrays[name] for name in ("knots", "gains", "forms", "moments"))
        )
