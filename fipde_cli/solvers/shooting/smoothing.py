"""The norms in the nonsmooth cost, with each |a| replaced by sqrt(|a|^2 + delta^2) - delta."""

from dataclasses import dataclass

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.language.nonsmooth import Nonsmooth


@dataclass(frozen=True)
class SmoothedNorms:
    """Row k of `members` marks the controls in the k-th norm. An absolute value is a norm of one control."""

    nonsmooth: Nonsmooth
    members: Array
    weights: Array
    deltas: Array

    @classmethod
    def of(cls, nonsmooth: Nonsmooth, deltas: Array) -> "SmoothedNorms | None":
        """Return None if there is nothing to smooth, or an entropy, which only the proximal map can treat."""
        identity, norms = np.eye(len(deltas)), []
        for penalty in nonsmooth.penalties:
            norms += [*zip(identity[penalty.rows], penalty.l1), (identity[penalty.rows].sum(axis=0), penalty.l2)]
        norms = [(members, weight) for members, weight in norms if weight]
        if not (norms and deltas.any()) or any(penalty.entropy for penalty in nonsmooth.penalties):
            return None
        members, weights = map(np.array, zip(*norms))
        return cls(nonsmooth, members, weights, (members * deltas).max(axis=1))

    @property
    def curvature_at_zero(self) -> Array:
        return np.asarray(self.weights / self.deltas @ self.members)

    def costs(self, a: Array, t: float) -> Array:
        """`a` is (control, point)."""
        lengths = np.sqrt(self.members @ a**2 + self.deltas[:, None] ** 2)
        return np.asarray(self.nonsmooth.weight(t) * self.weights @ (lengths - self.deltas[:, None]))

    def derivatives(self, a: Array, t: float) -> tuple[Array, Array]:
        """Return the gradient, as a column, and the Hessian at each row of `a`."""
        lengths = np.sqrt(a**2 @ self.members.T + self.deltas**2)
        slopes = self.nonsmooth.weight(t) * self.weights / lengths
        diagonal, directions = slopes @ self.members, self.members * a[:, None] / lengths[:, :, None]
        hessian = diagonal[:, None] * np.eye(a.shape[1]) - (directions * slopes[:, :, None]).mT @ directions
        return (diagonal * a)[:, :, None], hessian
