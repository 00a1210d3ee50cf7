"""Sums of a kernel over all pairs: on a mesh or through knots where that is accurate and cheaper, else directly."""

import numpy as np

from fipde_cli.arrays import Array, golden, packed
from fipde_cli.kernels import mesh, scattered, threads
from fipde_cli.model.compiler.pairs import PairProgram

MESH_AXES = 2
_TOLERANCE = 2e-4
_PROBES = golden(8, 1)  # shares of the way through the targets
_CHECK_EVERY = 16
_PAIRS_PER_ENTRY = 1  # what an entry of an interpolation table costs


class Sources:
    """Points with their charges, which keep the meshes that they have been put on."""

    def __init__(self, points: Array, charges: Array) -> None:
        self.points, self.charges, self.count = points, charges, points.shape[1]
        self._meshes: dict[int, tuple[Array, Array]] = {}

    def on_mesh(self, nodes: int) -> tuple[Array, Array]:
        """Its nodes, and their shares of the mean charge."""
        if nodes not in self._meshes:
            (frame, places), cost = mesh.cover(self.points, nodes), 4 ** len(self.points) * len(self.charges) / 3
            first, *rest = threads.split(mesh.deposit, self.count, cost, frame, self.points, self.charges)
            self._meshes[nodes] = places, sum(rest, first) / self.count
        return self._meshes[nodes]


class PairKernel:
    """`out[row, target]` is the mean over the sources of a core, or one of its slopes, times a charge."""

    def __init__(self, program: PairProgram) -> None:
        self.program, self.rows = program, program.rows

    def direct(self, c: Array, targets: Array, sources: Sources) -> Array:
        return self._total(c, targets, sources.points, sources.charges) / sources.count

    def on_mesh(self, c: Array, targets: Array, sources: Sources, nodes: int) -> Array:
        if targets.shape[1] <= 2 * nodes ** len(targets):  # So few targets need no mesh of their own.
            return self._total(c, targets, *sources.on_mesh(nodes))
        (frame, places), out = mesh.cover(targets, nodes), np.empty((self.rows, targets.shape[1]))
        potentials = self._total(c, places, *sources.on_mesh(nodes))
        threads.split(mesh.gather, out.shape[1], 4 ** len(targets) * self.rows / 4, frame, potentials, targets, out)
        return out

    def through_knots(self, c: Array, targets: Array, sources: Sources, count: int) -> Array:
        return self._total(c, targets, *scattered.gathered(sources.points, sources.charges, count)) / sources.count

    def _total(self, c: Array, targets: Array, sources: Array, charges: Array) -> Array:
        out = np.empty((self.rows, targets.shape[1]))
        arrays = c, targets, sources, charges, out
        threads.split(self.program.run, out.shape[1], self.program.nanoseconds * sources.shape[1], *arrays)
        return out


class PairSummer:
    """Chooses each kernel's nodes along one pass through time, by checking against direct sums at a few targets."""

    def __init__(self) -> None:
        self._state: dict[tuple[PairKernel, int], tuple[int, int]] = {}
        self._knots = 64  # that served last. A core's slopes need at least as many as its values.

    def copy(self) -> "PairSummer":
        other = PairSummer()
        other._state, other._knots = dict(self._state), self._knots
        return other

    def __call__(self, kernel: PairKernel, c: Array, targets: Array, sources: Sources) -> Array:
        (axes, count), other_axes = targets.shape, len(sources.points)
        meshed, key = max(axes, other_axes) <= MESH_AXES, (kernel, count)
        # These sizes and their successors fill whole vector registers.
        first = (16 if MESH_AXES in (axes, other_axes) else 64) if meshed else self._knots
        nodes, calls = self._state.get(key, (first, 0))
        direct_work = count * sources.count
        while (3 * nodes ** (axes + other_axes) if meshed else _knot_work(nodes, count, sources)) < direct_work:
            out = (kernel.on_mesh if meshed else kernel.through_knots)(c, targets, sources, nodes)
            # Early calls are all checked, since a cloud that starts as a point spreads fast.
            if (calls > 1 and calls % _CHECK_EVERY) or _agrees(kernel, c, targets, sources, out):
                self._state[key], self._knots = (nodes, calls + 1), self._knots if meshed else nodes
                return out
            nodes = nodes * 4 // 3 if nodes % 3 == 0 else nodes * 3 // 2
        self._state[key] = nodes, 0
        return kernel.direct(c, targets, sources)


def _knot_work(knots: int, targets: int, sources: Sources) -> float:
    """In pairs of a direct sum."""
    return knots * (targets + _PAIRS_PER_ENTRY * sources.count) + knots**3 / 30


def _agrees(kernel: PairKernel, c: Array, targets: Array, sources: Sources, out: Array) -> bool:
    chosen = (_PROBES * targets.shape[1]).astype(int)
    probes, charges = packed(targets[:, chosen]), np.abs(sources.charges)
    errors = np.abs(out[:, chosen] - kernel.direct(c, probes, sources))
    charge = charges[:, :: max(1, sources.count // 256)].mean(axis=1) + 1e-300

    def within(sums: Array) -> bool:
        """A row that cancels to nearly nothing is judged against the size of its charges."""
        sizes = np.abs(sums).max(axis=1).reshape(-1, len(charge)) / charge
        return bool((errors <= _TOLERANCE * (sizes.max(axis=1, keepdims=True) * charge).reshape(-1, 1)).all())

    return bool(np.isfinite(out.sum())) and (
        within(out[:, :: max(1, out.shape[1] // 256)])
        or within(kernel.direct(c, probes, Sources(sources.points, charges)))
    )
