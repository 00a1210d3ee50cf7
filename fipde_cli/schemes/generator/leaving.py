"""The share of the agents who exit or stop, and the mean time at which they do."""

import math

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.policies.on_generator import Strategy
from fipde_cli.policies.tensor import TensorGrid
from fipde_cli.schemes.generator.backward import Stationary, given_at, least_shift
from fipde_cli.schemes.generator.chain import Chain
from fipde_cli.schemes.generator.forward import Flow
from fipde_cli.schemes.generator.linear import LinearSystem

_FARTHER = 4  # A single axis is continued by this many times its nodes beyond each open end.
_LARGEST = 1e40  # times the axis's own length, which no such continuation passes
_SETTLED = 0.05  # A mean time that the continuation changes by more than this share is infinite.


def share_and_time(chain: Chain, strategy: Strategy, flow: Flow, solved: Stationary | None) -> tuple[float, float]:
    if solved is None:
        shares, stopped = np.diff(flow.left), strategy.stops[0] > 0 if strategy.stops.size else False
        at_once = flow.masses[0] @ (chain.links.absorbed | stopped)
        shares[0] = max(shares[0] - at_once, 0)
        return float(flow.left[-1]), float(shares @ strategy.middles / flow.left[-1]) if flow.left[-1] > 0 else math.nan
    share, time = _ever(chain, strategy, solved.controls, solved.stops, flow.masses[0])
    if len(chain.links.axes) != 1 or chain.grid.periods.any():
        return share, time
    # With a discount, the grid need not reach as far as agents do who come back only after a long time.
    longer, grid = _continued(chain), chain.grid
    a = np.ascontiguousarray(grid.interpolate(solved.controls, longer.x))
    stops = (grid.interpolate(solved.stops, longer.x) > 0.5).astype(np.int8) if solved.stops.size else solved.stops
    nodes, weights = longer.grid.corners(enumerate(grid.x))
    start = np.bincount(nodes.ravel(), (weights * flow.masses[0]).ravel(), longer.grid.size)
    share, longer_time = _ever(longer, strategy, a, stops, start)
    nearer_time = _ever(longer, strategy, a, stops, start, inset=len(longer.grid.axes[chain.links.axes[0]]) // 8)[1]
    return share, longer_time if abs(nearer_time - longer_time) <= _SETTLED * longer_time else math.inf


def _ever(
    chain: Chain, strategy: Strategy, a: Array, stops: Array, start: Array, inset: int = 0
) -> tuple[float, float]:
    """Agents who come within `inset` nodes of an open end count as never leaving."""
    agent, grid = chain.agent, chain.grid
    generator = chain.generator(given_at(agent, strategy, -1, 0.0), a)
    shift, lost = least_shift(generator), np.zeros(grid.size, bool)
    for i in (i for i in chain.links.axes if not grid.periods[i]):
        for side, near in enumerate((grid.places[i] <= inset, grid.places[i] >= len(grid.axes[i]) - 1 - inset)):
            end, row = grid.axes[i][-side], chain.links.axes.index(i)
            closed = (
                end in (*agent.walls[:, i], *agent.model.bounds[:, i])
                or not chain.links.at_edge[row, side][chain.links.interior].any()
            )
            lost |= near & (not closed) & (start == 0)
    leaving = generator.leaving + generator.stopping(stops, shift)
    diagonal = 1e-6 * shift + generator.rates.sum(axis=0) + leaving
    system = LinearSystem(generator.targets, generator.rates * ~lost, diagonal, iterative=False)
    occupancy = system.solve(start, transposed=True)
    share = float(occupancy @ leaving)
    return share, float(system.solve(occupancy, transposed=True) @ leaving) / share if share > 0 else math.nan


def _continued(chain: Chain) -> Chain:
    """Return the chain with more nodes beyond each open end, whose gaps go on changing by their last ratio."""
    grid, (i,), agent = chain.grid, chain.links.axes, chain.agent
    axis, ends = grid.axes[i], []
    for side, way in ((0, 1), (1, -1)):
        first, second, third = axis[::way][:3]
        ratio = (first - second) / (second - third)
        more = first + (first - second) * np.cumsum(ratio ** np.arange(1.0, _FARTHER * len(axis)))
        closed = first in (*agent.walls[:, i], *agent.model.bounds[:, i]) or not chain.links.at_edge[0, side].any()
        ends.append(more[:0] if closed or ratio < 1 else more[np.abs(more - first) < _LARGEST * np.ptp(axis)])
    axes = tuple(np.r_[ends[0][::-1], axis, ends[1]] if j == i else own for j, own in enumerate(grid.axes))
    return Chain(
        chain.minimiser, TensorGrid(axes, grid.periods, grid.discrete), np.r_[chain.penalties, chain.final_penalties], 0
    )
