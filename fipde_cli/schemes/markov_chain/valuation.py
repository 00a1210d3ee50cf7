"""Richardson extrapolation of costs on ever finer cells, and the policy that a control on cells defines."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.errors import NumericalError
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.valuation import Valuation
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Feedback, Policy
from fipde_cli.policies.stretched import StretchedField
from fipde_cli.schemes.markov_chain.domain import Domain
from fipde_cli.schemes.markov_chain.forward import Flow, MarkovChain, solve_forward
from fipde_cli.schemes.markov_chain.initial_law import allowed_starts
from fipde_cli.schemes.markov_chain.layout import FILLED, ZOOMS, Layout, cells_filled, occupied, sides_around

# Halving the cells divides the error by 4 where the solution is smooth, and by 2 at a corner or a kink.
_SMOOTH, _ROUGH = 4.0, 2.0
LEVELS = 3  # the fewest that tell which it is
MOST_MOVES = 12


@dataclass(frozen=True)
class FlowSummary:
    """The figures of one flow that are extrapolated. The time to leave is the mean over those who do."""

    cost: float
    size: float
    share_left: float
    time_to_leave: float

    @classmethod
    def of(cls, chain: MarkovChain, found: Flow) -> "FlowSummary":
        share = float(found.left.sum())
        return cls(found.cost, found.size, share, float(found.left[1:] @ chain.middles) / share if share else np.nan)


def richardson_correction(values: Sequence[float]) -> tuple[float, float]:
    """Return what further halvings would add to the last of these values, and a bound on the error of that."""
    *_, earlier, last = np.r_[np.inf, np.diff(values)].tolist()
    ratio = earlier / last if last else _SMOOTH
    steady = _ROUGH / 1.2 <= ratio <= 2 * _SMOOTH
    correction = last / (float(np.clip(ratio, _ROUGH, _SMOOTH)) - 1)
    if steady:
        return correction, abs(correction)
    # An irregular sequence may close in slowly, or stand still by chance. So the change before counts too.
    return 0.0, max(2 * abs(last), abs(earlier) / _SMOOTH if np.isfinite(earlier) else 0.0)


def extrapolated(levels: Sequence[FlowSummary], exits: bool, doubt: float = 0.0, outside: float = 0.0) -> Valuation:
    cost, size, share, time = ([getattr(level, name) for level in levels] for name in vars(levels[0]))
    correction, error = richardson_correction(cost)
    found = Valuation(cost[-1] + correction, error + doubt + 1e-9 * size[-1], cost[-1], size[-1], outside)
    if not exits:
        return found
    left = float(np.clip(share[-1] + richardson_correction(share)[0], 0, 1))
    return replace(found, exit_share=left, exit_time=time[-1] + richardson_correction(time)[0] if left else None)


def layout_for(problem: Problem, domain: Domain, policy: Policy, cells: int, steps: int) -> Layout:
    """Return a layout that holds the population under a given control."""
    box = policy.field.box
    reach = np.array([np.minimum(box.low, problem.model.support[0]), np.maximum(box.high, problem.model.support[1])])
    sides: Array | None = sides_around(problem, domain, reach)
    for _ in range(MOST_MOVES):
        assert sides is not None
        layout = Layout.even(problem, sides, cells, steps).resolving(domain, 4 * cells)
        chain = layout.chain(problem, domain, 1)
        found = solve_forward(chain, held(chain, policy))
        if (sides := layout.moved(chain, found)) is None:
            break
    for _ in range(ZOOMS):
        layout = layout.following(chain, found, None, steps)
        if cells_filled(chain, found) > FILLED * chain.cells.n:
            break
        chain = layout.chain(problem, domain, 1)
        found = solve_forward(chain, held(chain, policy))
    return layout


def held(chain: MarkovChain, policy: Feedback) -> Array:
    """Return the policy on the grid, projected onto this model's constraints, which may differ from its own."""
    return chain.sampled(lambda t, x: chain.problem.nonsmooth.prox(policy(t, x), 0.0))


def value_on_cells(problem: Problem, policy: Policy, cells: int, steps: int) -> Valuation:
    """Value a control on three grids, of which the finest has about these sizes."""
    domain, coarser = Domain(problem.model), 2 ** (LEVELS - 1)
    starts = allowed_starts(domain, 1024, np.random.default_rng(0))[0]
    layout = layout_for(problem, domain, policy, max(cells // coarser, 4), max(steps // coarser, 2))
    chains = (layout.chain(problem, domain, level) for level in range(LEVELS))
    levels = [FlowSummary.of(chain, solve_forward(chain, held(chain, policy))) for chain in chains]
    if not np.isfinite([level.cost for level in levels]).all():
        raise NumericalError("the cost of this control is not finite")
    return extrapolated(levels, problem.model.exit is not None, outside=float(policy.outside(starts).mean()))


def as_policy(chain: MarkovChain, found: Flow, values: Array) -> Policy:
    """Return the flow's control, linear between the middles of the cells and steps, and continued to their ends."""
    cells, periodic = chain.cells, chain.cells.domain.periodic
    times = np.r_[0, chain.middles, chain.times[-1]]
    axes = np.hstack([cells.edges[:, :1], cells.centres, cells.edges[:, -1:]])
    controls = _to_ends(cells.filled(found.controls), 0, times, False)
    fields = []
    for table in (controls, np.where(cells.absorbed, cells.domain.exit_cost(cells.x), cells.filled(values))[:, None]):
        table = table.reshape(*table.shape[:2], *cells.shape)
        for axis in range(cells.states):
            table = _to_ends(table, 2 + axis, axes[axis], periodic[axis])
        fields.append(packed(table.reshape(*table.shape[:2], -1)))
    masses = found.masses.sum(axis=0) + sum(chain.start)
    centre, sides = cells.x @ masses / masses.sum(), cells.edges[:, [0, -1]].T
    box = Box(sides[0], sides[1], periodic, centre, np.ptp(sides, axis=0) / 6)
    grid = StretchedField(box, times, np.tile(axes, (len(times), 1, 1)), fields[0])
    field = _discontinuous(grid, chain.times[chain.problem.model.timeline.is_break(chain.times)])
    # An open side of the grid reflects, and the true problem does not. So the box stops at the crowd's range.
    low, high = occupied(chain, found)
    for axis, state in enumerate(chain.problem.model.states):
        if state.domain is not None:
            low[axis], high[axis] = np.clip(
                [min(low[axis], state.domain[0]), max(high[axis], state.domain[1])], *sides[:, axis]
            )
    trusted = None if np.array_equal([low, high], sides) else replace(box, low=low, high=high)
    return Policy(field, chain.problem.nonsmooth, trusted=trusted, cost_to_go=grid.with_values(fields[1]))


def _discontinuous(field: StretchedField, breaks: Array) -> StretchedField:
    """Return the field with the values on either side of each break continued up to it."""
    if not breaks.size:
        return field
    after = np.searchsorted(field.times, breaks)
    places, rows = after.repeat(2), np.column_stack([after - 1, after]).ravel()
    axes, values = (np.insert(table, places, table[rows], axis=0) for table in (field.axes, field.values))
    return StretchedField(field.box, np.insert(field.times, places, breaks.repeat(2)), axes, values)


def _to_ends(table: Array, axis: int, places: Array, periodic: bool) -> Array:
    """Extrapolate to each end of an axis, with a slope that is limited by the one before it."""
    rows, ends = np.moveaxis(table, axis, 0), []
    for way in (1, -1):
        (first, second, third), gaps = rows[::way][:3], np.abs(np.diff(places[::way][:4]))
        near, far = (first - second) / gaps[1], (second - third) / gaps[2]
        ends.append(first + gaps[0] * np.clip(near, np.minimum(2 * far, 0), np.maximum(2 * far, 0)))
    ends = [(rows[0] + rows[-1]) / 2] * 2 if periodic else ends
    return np.moveaxis(np.concatenate([ends[0][None], rows, ends[1][None]]), 0, axis)
