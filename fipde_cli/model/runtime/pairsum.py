"""Sums of a kernel over all pairs: on a mesh or through knots where that is accurate and cheaper, else directly."""

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.kernels import mesh, scattered, threads
from fipde_cli.model.compiler.pairs import PairProgram

MESH_AXES = 2
_TOLERANCE = 2e-4
_PROBES = 8
_CHECK_EVERY = 16
_PAIRS_PER_ENTRY = 1  # what an entry of an interpolation table costs


class PairKernel:
    """`out[row, target]` is the mean over the sources of a core, or one of its slopes, times a charge."""

    def __init__(self, program: PairProgram) -> None:
        self.program, self.rows = program, program.rows

    def direct(self, c: Array, targets: Array, sources: Array, charges: Array) -> Array:
        return self._total(c, targets, sources, charges) / sources.shape[1]

    def on_mesh(self, c: Array, targets: Array, sources: Array, charges: Array, nodes: int) -> Array:
        (far, far_nodes), count = mesh.cover(sources, nodes), sources.shape[1]
        pieces = threads.split(mesh.deposit, count, 4 ** len(sources) * len(charges) / 3, far, sources, charges)
        charges = sum(pieces[1:], pieces[0]) / count
        if targets.shape[1] <= 2 * nodes ** len(targets):  # So few targets need no mesh of their own.
            return self._total(c, targets, far_nodes, charges)
        near, near_nodes = mesh.cover(targets, nodes)
        potentials = self._total(c, near_nodes, far_nodes, charges)
        out = np.empty((self.rows, targets.shape[1]))
        threads.split(mesh.gather, out.shape[1], 4 ** len(near[0]) * self.rows / 4, near, potentials, targets, out)
        return out

    def through_knots(self, c: Array, targets: Array, sources: Array, charges: Array, count: int) -> Array:
        return self._total(c, targets, *scattered.gathered(sources, charges, count)) / sources.shape[1]

    def _total(self, c: Array, targets: Array, sources: Array, charges: Array) -> Array:
        out = np.empty((self.rows, targets.shape[1]))
        arrays = self.program.numbers, c, targets, sources, charges, out
        threads.split(self.program.kernel, out.shape[1], self.program.nanoseconds * sources.shape[1], *arrays)
        return out


class PairSummer:
    """Chooses each kernel's nodes along one pass through time, by checking against direct sums at a few targets."""

    def __init__(self) -> None:
        self._state: dict[tuple[PairKernel, int], tuple[int, int]] = {}
        self._knots = 64  # that served last. A core's slopes need at least as many as its values.

    def __call__(self, kernel: PairKernel, c: Array, targets: Array, sources: Array, charges: Array) -> Array:
        axes = max(len(targets), len(sources))
        key = kernel, targets.shape[1]
        # These sizes and their successors fill whole vector registers.
        meshed, pairs = axes <= MESH_AXES, targets.shape[1] * sources.shape[1]
        nodes, calls = self._state.get(key, ((16 if axes == MESH_AXES else 64) if meshed else self._knots, 0))
        while (3 * nodes ** (len(targets) + len(sources)) if meshed else _knot_work(nodes, targets, sources)) < pairs:
            out = (kernel.on_mesh if meshed else kernel.through_knots)(c, targets, sources, charges, nodes)
            # Early calls are all checked, since a cloud that starts as a point spreads fast.
            if (calls > 1 and calls % _CHECK_EVERY) or _agrees(kernel, c, targets, sources, charges, out):
                self._state[key], self._knots = (nodes, calls + 1), self._knots if meshed else nodes
                return out
            nodes = nodes * 4 // 3 if nodes % 3 == 0 else nodes * 3 // 2
        self._state[key] = nodes, 0
        return kernel.direct(c, targets, sources, charges)


def _knot_work(count: int, targets: Array, sources: Array) -> float:
    """In pairs of a direct sum."""
    return count * (targets.shape[1] + _PAIRS_PER_ENTRY * sources.shape[1]) + count**3 / 30


def _agrees(kernel: PairKernel, c: Array, targets: Array, sources: Array, charges: Array, out: Array) -> bool:
    chosen = (np.arange(1, _PROBES + 1) * 0.618034 % 1 * targets.shape[1]).astype(int)
    probes = packed(targets[:, chosen])
    exact, uncancelled = (kernel.direct(c, probes, sources, q) for q in (charges, np.abs(charges)))
    # A row that cancels to nearly nothing is judged against the size of its charges.
    size = (
        np.abs(np.hstack([out[:, :: max(1, out.shape[1] // 256)], uncancelled])).max(axis=1).reshape(-1, len(charges))
    )
    charge = np.abs(charges[:, :: max(1, charges.shape[1] // 256)]).mean(axis=1) + 1e-300
    scale = ((size / charge).max(axis=1, keepdims=True) * charge).reshape(-1, 1)
    return bool(np.isfinite(out).all() and (np.abs(out[:, chosen] - exact) <= _TOLERANCE * scale).all())
