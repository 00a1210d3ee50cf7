"""Linear systems with the matrix diag(d) - R, where R holds the rates of a chain's moves."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.kernels import incomplete

_NOT_FINITE = "a cost or a rate is not finite. Give `bounds` to what stands under a log, a root or a division"
_NARROW = 24  # Up to this bandwidth, LAPACK's banded factorisation is the fastest.
_FEW = 400  # Up to this many nodes, a sparse factorisation takes less time than the calls of an iteration.
_RESIDUAL, _ITERATIONS = 1e-9, 400  # of BiCGSTAB, after which the sparse factorisation takes over


class LinearSystem:
    """Row i has rates[k, i] in column targets[k, i]. `iterative` says that an exact factorisation would be slower."""

    def __init__(self, targets: Array, rates: Array, diagonal: Array, iterative: bool) -> None:
        self.targets, self.rates, self.diagonal = targets, rates, diagonal
        self._offsets = np.arange(len(diagonal)) - targets
        self._band = int(np.abs(self._offsets).max(initial=0))
        self._iterative = iterative and len(diagonal) > _FEW

    def solve(self, right: Array, guess: Array | None = None, transposed: bool = False) -> Array:
        if self._band <= _NARROW:
            factors, pivots = self._banded
            found = lapack.dgbtrs(factors, self._band, self._band, right, pivots, trans=int(transposed))[0]
        elif not self._iterative or (found := self._iterated(right, guess, transposed)) is None:
            self._iterative, found = False, self._sparse.solve(right, "T" if transposed else "N")
        if not np.isfinite(found.sum()):
            raise NumericalError(_NOT_FINITE)
        return np.asarray(found)

    @cached_property
    def _banded(self) -> tuple[Array, Array]:
        size, height = len(self.diagonal), 3 * self._band + 1
        places = self.targets * height + 2 * self._band + self._offsets
        bands = np.bincount(places.ravel(), -self.rates.ravel(), size * height).astype(float).reshape(size, height).T
        bands[2 * self._band] += self.diagonal
        return lapack.dgbtrf(bands, self._band, self._band, overwrite_ab=True)[:2]

    @cached_property
    def _sparse(self) -> Any:
        size, used = len(self.diagonal), self.rates != 0
        moves = sparse.csc_matrix((self.rates[used], (np.nonzero(used)[1], self.targets[used])), (size, size))
        matrix = sparse.diags(self.diagonal, format="csc") - moves
        try:  # An M-matrix needs no pivoting, so the ordering for its symmetric pattern is kept.
            return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError:
            raise NumericalError(_NOT_FINITE) from None

    @cached_property
    def _inverse_pivots(self) -> Array:
        out = np.empty(len(self.diagonal))
        incomplete.pivots(self.targets, self.rates, self.diagonal, out)
        return out

    def _iterated(self, right: Array, guess: Array | None, transposed: bool) -> Array | None:
        """Solve for the change from the guess. The preconditioner comes first, so the residual is in its units."""

        def product(x: Array) -> Array:
            out = np.empty(len(x))
            incomplete.product(self.targets, self.rates, self.diagonal, transposed, x, out)
            return out

        def preconditioned(x: Array) -> Array:
            incomplete.precondition(self.targets, self.rates, self._inverse_pivots, transposed, x)
            return x

        guess = np.zeros(len(right)) if guess is None else guess
        residual = preconditioned(right - product(guess))
        # A value function may span many decades, and each of its entries needs its own digits.
        sizes = np.abs(guess + residual)
        sizes = (
            np.full(len(sizes), sizes.max() + 1e-300)
            if transposed
            else sizes + np.median(sizes) + 1e-12 * sizes.max() + 1e-300
        )
        operator = LinearOperator((len(right),) * 2, lambda x: preconditioned(product(x * sizes)) / sizes, dtype=float)
        change, failed = bicgstab(operator, residual / sizes, rtol=_RESIDUAL, atol=_RESIDUAL, maxiter=_ITERATIONS)
        return None if failed else guess + change * sizes
