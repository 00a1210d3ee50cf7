"""Where the cells and the time steps lie: over the crowd's range, closer where it is dense, and on every boundary."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError, NumericalError, Unbounded
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import open_loop
from fipde_cli.montecarlo.coverage import size_of
from fipde_cli.montecarlo.sample import subdivided
from fipde_cli.montecarlo.time_grid import schedule
from fipde_cli.schemes.markov_chain.cells import Cells, Occupancy
from fipde_cli.schemes.markov_chain.domain import Domain
from fipde_cli.schemes.markov_chain.forward import Flow, MarkovChain

ZOOMS, FILLED = 4, 0.3  # the most layouts that close in on a crowd, until it fills this share of the cells
_TABLE = 2049
_UNREACHED = 1e-5  # the mass beyond a side of the crowd's range, at any time
_MARGIN, _GROWTH = 0.12, 0.6  # of that range, and of a grid that turns out too small
_OVERSIZED = 1.4
_FOLLOWING, _AT_CORNERS = 0.4, 0.2  # shares of the cells: where the crowd is, and where boundaries meet
_FOLLOWING_WITHOUT_NOISE = 0.7  # Nothing then smooths the density, or carries an error in from where nobody is.
_CORNER = 0.01  # of the grid's width
_BLUR = 1.5  # cells, over which their width may change
_CELLS_PER_STEP = 1.2  # that the crowd crosses, in the mean
_JUMPS_PER_STEP = 4  # by the noise, beyond which two substeps are too few
# Cut cells need central differences, and so a cell Peclet number of at most 1 after the two halvings that are always
# made. With upwind differences, agents who keep to the obstacle would move too fast.
_DIFFUSIVE = 4
_LAYER = 4  # A singular final layer gets at most half of the steps, since all else in `following` adds up to this.
_TIMES_PER_STEP = 16  # at which the steps' density is tabulated
_MOST_STEPS = 16  # times the usual number
_MOST_PARTS = {1: 32, 2: 32, 3: 8}
_PROBE_CELLS = {1: 4096, 2: 512, 3: 64}
_OUTWARD = np.array([[-1.0], [1.0]])


@dataclass(frozen=True)
class Layout:
    """The coarsest of a sequence of grids, each of which halves the cells and the steps of the one before."""

    sides: Array  # (least or greatest, state)
    crowding: Array  # (state, place): the cells' density at even places between the sides
    cells: int
    times: Array
    parts: int = 2
    cut_cells: bool = False  # whether a curved obstacle cuts cells, and is no staircase

    @classmethod
    def even(cls, problem: Problem, sides: Array, cells: int, steps: int) -> "Layout":
        times = schedule(problem.model, max(steps, problem.model.timeline.steps_beside_breaks // 2), problem.horizon)
        return cls(sides, np.ones((problem.states, _TABLE)), cells, times)

    def chain(self, problem: Problem, domain: Domain, level: int) -> MarkovChain:
        # With noise, the substep follows the square of the cell, as the time to diffuse across one does.
        parts = min(self.parts * 2**level if problem.model.brownians else self.parts, _MOST_PARTS[problem.states])
        times = subdivided(self.times, 2**level)
        if problem.model.exit is not None:
            # Where the terminal cost differs from the exit's, the control is singular at the horizon. Steps that
            # shorten quadratically keep the second order.
            remaining = (self.times[-1] - self.times[-2]) * np.linspace(1, 0, 2**level + 1) ** 2
            times[-len(remaining) :] = times[-1] - remaining
        return MarkovChain(problem, self.cells_at(domain, level), times, parts)

    def cells_at(self, domain: Domain, level: int) -> Cells:
        edges = np.array([self._edges(domain, axis, 2**level) for axis in range(len(self.crowding))])
        return Cells(domain, edges, self.cut_cells)

    def _edges(self, domain: Domain, axis: int, parts: int) -> Array:
        (low, high), density = self.sides[:, axis], self.crowding[axis] / self.crowding[axis].mean()
        line, breakpoints = np.linspace(low, high, _TABLE), domain.breakpoints(axis, low, high)
        if breakpoints.size and len(self.crowding) > 1:  # The solution is singular where two boundaries meet.
            peaks = ((np.abs(line[:, None] - breakpoints) / (high - low) + _CORNER) ** -1).sum(axis=1)
            density = (1 - _AT_CORNERS) * density + _AT_CORNERS * peaks / peaks.mean()
        shares = np.r_[0, np.cumsum(density[1:] + density[:-1])]
        joints = np.array(np.interp(np.r_[low, breakpoints, high], line, shares))
        counts: Array = np.ones(len(joints) - 1, int)
        for _ in range(self.cells - len(counts)):
            counts[np.argmax(np.diff(joints) / (counts + 0.5))] += 1
        steps = np.arange(self.cells * parts + 1) / parts
        return np.interp(np.interp(steps, np.r_[0, np.cumsum(counts)], joints), shares, line)

    def resolving(self, domain: Domain, most_cells: int) -> "Layout":
        """Return the layout with enough cells for every boundary and gap. Raise if `most_cells` are too few."""
        breakpoints = max(len(domain.breakpoints(axis, *ends)) for axis, ends in enumerate(self.sides.T))
        layout = replace(self, cells=max(self.cells, 3 * (breakpoints + 1) // 2))
        if domain.curved and layout.cells <= most_cells:
            pieces = _pieces(replace(layout, cells=_PROBE_CELLS[len(self.crowding)]).cells_at(domain, 0))
            while layout.cells <= most_cells and any(_pieces(layout.cells_at(domain, i)) != pieces for i in (0, 1)):
                layout = replace(layout, cells=layout.cells * 5 // 4)
        if layout.cells > max(most_cells, self.cells):
            raise InputError(
                "The obstacle or the exit has a gap, a door or a part that is narrower than the cells of the finest "
                "grid. Widen it, bound it by conditions on one state each, or give more --nodes."
            )
        return layout

    def moved(self, chain: MarkovChain, flow: Flow, shrinks: bool = True) -> Array | None:
        """Return other sides if the population reaches an open side, or fills too little of the grid."""
        reached, limits = occupied(chain, flow), _limits(chain.problem, chain.cells.domain)
        cramped = (reached == self.sides) & (self.sides != limits)
        if cramped.any():
            return np.clip(self.sides + _OUTWARD * _GROWTH * np.ptp(self.sides, axis=0) * cramped, *limits)
        fitted = sides_around(chain.problem, chain.cells.domain, reached)
        return fitted if shrinks and (np.ptp(self.sides, axis=0) > _OVERSIZED * np.ptp(fitted, axis=0)).any() else None

    def following(self, chain: MarkovChain, flow: Flow, steps: int | None, usual_steps: int) -> "Layout":
        """Return a layout with closer cells where the flow is dense, and shorter steps while it changes fast."""
        cells, dt = chain.cells, np.diff(chain.times)
        roots = np.sqrt(_marginals(chain, flow) / cells.widths)
        profile = (roots / np.maximum((roots * cells.widths).sum(axis=2, keepdims=True), 1e-300)).mean(axis=0)
        crowding = np.empty_like(self.crowding)
        share = _FOLLOWING if chain.problem.model.brownians else _FOLLOWING_WITHOUT_NOISE
        for axis, (low, high) in enumerate(self.sides.T):
            distances = (np.linspace(low, high, _TABLE)[:, None] - cells.centres[axis]) / (_BLUR * cells.widths[axis])
            kernel = np.exp(-(distances**2) / 2) + 1e-300
            dense = kernel @ profile[axis] / kernel.sum(axis=1) + 1e-300
            crowding[axis] = 1 if cells.domain.periodic[axis] else 1 - share + share * dense / dense.mean()
        crossed, turned = dt * _speeds(chain, flow), _turning(flow)
        before = np.interp(chain.times, self.times, np.linspace(0, 1, len(self.times)))
        progress = 2 * before + sum(np.r_[0, np.cumsum(part)] / max(part.sum(), 1.0) for part in (crossed, turned))
        longer = 2 if chain.problem.model.terminal_density_only else 1  # The substeps then do more of the work.
        needed = crossed.sum() * self.cells / cells.n / _CELLS_PER_STEP / longer
        least = max(usual_steps, chain.problem.model.timeline.steps_beside_breaks // 2)
        count = steps or round(np.clip(needed, least, _MOST_STEPS * least))
        jumps = _diffusion(chain, flow) * chain.times[-1] / count
        table = subdivided(chain.times, _TIMES_PER_STEP)
        layer = _final_layer(chain, flow) * (1 - np.sqrt(1 - table / table[-1]))
        progress = np.interp(table, chain.times, progress) + layer
        times = np.interp(np.linspace(0, progress[-1], count + 1), progress, table)
        return replace(
            self,
            parts=2 if jumps < _JUMPS_PER_STEP and longer == 1 else 4,
            crowding=crowding,
            times=times if steps else chain.problem.model.timeline.with_breaks(times),
            cut_cells=cells.domain.curved_obstacle and _peclet(chain, flow) * cells.n / self.cells <= _DIFFUSIVE,
        )


def first_sides(problem: Problem, domain: Domain, seed: int) -> Array:
    """Return the walls, or on an open side the reach of the best open-loop controls under a Dirac law."""
    limits, reach = _limits(problem, domain), problem.model.support
    if np.isfinite(limits).all():
        return limits
    with suppress(NumericalError, Unbounded):  # It ignores the boundaries, which may be what makes the problem sound.
        hull = open_loop.survey(Problem(problem.model.with_dirac_law()), 32, seed).hull
        reach = np.array([np.minimum(reach[0], hull[0]), np.maximum(reach[1], hull[1])])
    reach, size = np.clip(reach, *limits), size_of(*np.clip(reach, *limits))
    reach = reach + _OUTWARD * (size - np.ptp(reach, axis=0)) / 2
    # An exit that nobody stumbles on may still be worth the way.
    for axis, (low, high) in enumerate(np.clip(reach + _OUTWARD * 10 * size, *limits).T):
        breakpoints = domain.breakpoints(axis, low, high)
        reach[:, axis] = breakpoints.min(initial=reach[0, axis]), breakpoints.max(initial=reach[1, axis])
    return sides_around(problem, domain, reach)


def sides_around(problem: Problem, domain: Domain, reach: Array) -> Array:
    sides = reach + _OUTWARD * _MARGIN * np.ptp(reach, axis=0)
    for axis, state in enumerate(problem.model.states):
        if state.domain is not None:
            sides[:, axis] = min(sides[0, axis], state.domain[0]), max(sides[1, axis], state.domain[1])
    return np.clip(sides, *_limits(problem, domain))


def occupied(chain: MarkovChain, flow: Flow) -> Array:
    """The crowd's range over all times, out to the edges of cells."""
    masses, edges = _marginals(chain, flow), chain.cells.edges
    below, above = ((np.cumsum(m, axis=2).max(axis=0) > _UNREACHED).argmax(axis=1) for m in (masses, masses[..., ::-1]))
    return np.array([edges[np.arange(len(edges)), below], edges[np.arange(len(edges)), -1 - above]])


def cells_filled(chain: MarkovChain, flow: Flow) -> float:
    """Return how many cells the bulk of the population passes through, along the axis where they are fewest."""
    masses = _marginals(chain, flow).mean(axis=0)
    return float((np.sqrt(masses).sum(axis=1) ** 2 / masses.sum(axis=1)).min())


def _limits(problem: Problem, domain: Domain) -> Array:
    """Return the walls, the ends of a period, and the levels that the dynamics cannot cross."""
    limits = np.clip(problem.barriers.walls(), *domain.walls)
    for axis, state in enumerate(problem.model.states):
        if state.periodic or math.isfinite(np.ptp(state.walls)):
            limits[:, axis] = state.domain
    return limits


def _marginals(chain: MarkovChain, flow: Flow) -> Array:
    """Return the masses along each state, as (time, state, place)."""
    assert flow.final.masses is not None
    return np.array(
        [Occupancy(chain.cells, m).marginals() for m in (np.add(*chain.start), *flow.masses, flow.final.masses.weights)]
    )


def _speeds(chain: MarkovChain, flow: Flow) -> Array:
    """Return the population's mean speed in each step, in cells per unit of time."""
    drifts = (np.nan_to_num(chain.problem.coefficients(law, law.cloud)[0]) for law in flow.laws)
    return np.array([(np.abs(b) * chain.cells.links[:, -1]).max(axis=0) @ m for b, m in zip(drifts, flow.masses)])


def _diffusion(chain: MarkovChain, flow: Flow) -> float:
    """Return the rate at which the noise moves an agent to a neighbouring cell along one axis."""
    law, states = flow.laws[len(flow.laws) // 2], [state for state, _ in chain.problem.noise_entries]
    rates = np.nan_to_num(chain.problem.coefficients(law, law.cloud)[1] * chain.cells.links[states, -1]) ** 2
    return float((rates @ flow.masses[0]).max(initial=0))


def _peclet(chain: MarkovChain, flow: Flow) -> float:
    """Return the population's mean of |drift| width / variance, along the axis where it is greatest."""
    total = 0.0
    for law, masses, dt in zip(flow.laws, flow.masses, np.diff(chain.times)):
        drift, noise = map(np.nan_to_num, chain.problem.coefficients(law, law.cloud))
        spread = chain.problem.by_state(noise**2) * chain.cells.links[:, -1]
        total += dt * masses @ (np.abs(drift) / (spread + 1e-100)).max(axis=0)
    return float(total / max(np.diff(chain.times) @ flow.masses.sum(axis=1), 1e-300))


def _final_layer(chain: MarkovChain, flow: Flow) -> float:
    """Return the weight of steps that shorten quadratically towards the horizon.

    Where the terminal cost differs from the exit's, the control is singular there, and even steps are of first order.
    The weight grows with what that difference costs the agents who remain.
    """
    cells = chain.cells
    if not cells.exit_cells.size:
        return 0.0
    staying = chain.problem.terminal.costs(flow.final, flow.final.cloud)[cells.exit_cells]
    jump = np.nan_to_num(np.abs(staying - cells.domain.exit_cost(cells.exit_points, chain.times[-1]))).mean()
    return _LAYER * math.sqrt(min(max(jump * flow.masses[-1].sum(), 0.0) / (flow.size + 1e-300), 1.0))


def _turning(flow: Flow) -> Array:
    """Return the control's relative change around each step."""
    a, m = flow.controls, flow.masses[:, None]
    size = np.sqrt((a**2 * m).sum(axis=2).mean(axis=0)) + 1e-300
    changes = (np.sqrt((np.diff(a, axis=0) ** 2 * m[1:]).sum(axis=2)) / size).max(axis=1)
    return np.convolve(np.pad(changes, 1, "edge"), [0.5, 0.5], "valid")


def _pieces(cells: Cells) -> list[int]:
    """Count the connected parts of the interior, the obstacle and the exit, as these cells see them."""
    from scipy import ndimage, sparse

    linked = cells.links[:, 1] > 0
    pairs = np.nonzero(linked)[1], cells.beside[1::2][linked]
    graph = sparse.coo_array((np.ones(len(pairs[0])), pairs), shape=(cells.size,) * 2)
    rooms = np.unique(sparse.csgraph.connected_components(graph, directed=False)[1][linked.any(axis=0)])
    exit_points, solid = cells.absorbed.copy(), ~(cells.interior | cells.absorbed)
    exit_points[cells.exit_cells] = True
    touching = np.ones((3,) * cells.states)
    return [len(rooms), *(ndimage.label(m.reshape(cells.shape), touching)[1] for m in (solid | cells.cut, exit_points))]
