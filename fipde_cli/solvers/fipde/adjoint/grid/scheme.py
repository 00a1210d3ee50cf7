"""One implicit step of the adjoint equation: the solution w of (1 - dt L) w = u."""

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels import stencil, threads
from fipde_cli.policies.lattice import Lattice


class Scheme:
    """The default step takes one axis after another, each by a monotone tridiagonal solve.

    Differences are central wherever that is monotone, and u is linear beyond the box. `smear` scales the
    diffusion added elsewhere, so that a run on longer steps has all its first-order errors in proportion.
    The paper's step is upwind throughout, takes the axes together, and holds u at `edge` on the boundary.
    """

    def __init__(self, lattice: Lattice, dt: float, paper: bool = False, smear: float = 1.0) -> None:
        self.lattice, self.dt, self.paper, self.smear = lattice, dt, paper, smear
        self._periodic = lattice.box.periodic
        if paper:
            inside = np.ones(lattice.shape)
            for axis in np.flatnonzero(~self._periodic):
                np.moveaxis(inside, axis, 0)[[0, -1]] = 0
            self._inside = inside.reshape(-1)

    def step(self, u: Array, drift: Array, variance: Array, shared: list[Array], edge: Array) -> Array:
        """May overwrite `u` and `variance`."""
        grid = self.lattice
        for direction in shared:
            geometry = np.array(grid.shape), self._periodic.astype(np.int64), grid.spacing
            u, before = np.empty_like(u), u
            threads.split(stencil.diffuse_along, grid.size, 60, *geometry, direction, self.dt, before, variance, u)
        if self.paper and not self._periodic.any():
            stencil.solve_unsplit(np.array(grid.strides), grid.spacing, self._inside, drift, variance, self.dt, edge, u)
            return u
        if self.paper:
            u, drift, variance = np.where(self._inside, u, edge), drift * self._inside, variance * self._inside
        for axis, (nodes, stride) in enumerate(zip(grid.shape, grid.strides)):
            solve = stencil.solve_rings if self._periodic[axis] else stencil.solve_lines
            rates = drift[axis], variance[axis], self.dt, grid.spacing[axis], self.smear, self.paper
            threads.split(solve, grid.size // nodes, nodes * (1.5 + len(u)), nodes, stride, *rates, u)
        return u

    def slopes(self, u: Array, entries: list[tuple[int, int]]) -> Array:
        grid = self.lattice
        out = np.empty((len(entries), grid.size))
        for row, (component, axis) in zip(out, entries):
            line = grid.shape[axis], grid.strides[axis], bool(self._periodic[axis]), grid.spacing[axis]
            threads.split(stencil.differentiate, grid.size, 0.5, *line, u[component], row)
        return out
