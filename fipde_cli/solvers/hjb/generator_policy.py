"""The control that the last grids of the generator scheme predict."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.runtime.agent import Agent
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Policy
from fipde_cli.policies.guard import guarded
from fipde_cli.policies.on_generator import GeneratorField, Strategy
from fipde_cli.schemes.generator.extrapolation import extrapolated
from fipde_cli.schemes.generator.transfer import on_grid
from fipde_cli.solvers.hjb.generator_levels import Measured

_BOX_TAIL = 1e-4  # The box leaves out this share of the population at each open end.


def extrapolated_policy(agent: Agent, strategies: Sequence[Strategy], last: Measured) -> Policy:
    strategies = [_continued(agent, strategy) for strategy in strategies]
    model, finest = agent.model, strategies[-1]
    best = _extrapolated_strategy(agent, strategies, last.occupancy) if len(strategies) > 2 else finest
    grid, weights = finest.grid, (last.occupancy + last.start) / 2
    sides = np.array(
        [[axis[0], axis[0] + period if period else axis[-1]] for axis, period in zip(grid.axes, grid.periods)]
    ).T
    centre = grid.x @ weights
    box = Box(sides[0], sides[1], model.periodic, centre, np.sqrt(np.square(grid.x - centre[:, None]) @ weights))
    # An open end restricts the control near it, so the box stops where the population does.
    trusted = sides.copy()
    for i in (i for i in model.continuous if not grid.periods[i]):
        axis, below = grid.axes[i], np.cumsum(grid.marginal(i, weights))
        ends = np.searchsorted(below, [_BOX_TAIL, 1 - _BOX_TAIL]) + np.array([-1, 1]) * max(len(axis) // 16, 1)
        reach = axis[np.clip(ends, 0, len(axis) - 1)]
        domain = model.states[i].domain or reach
        closed = (sides[:, i] == model.bounds[:, i]) | (sides[:, i] == agent.walls[:, i])
        trusted[:, i] = np.where(
            closed, sides[:, i], np.clip([min(reach[0], domain[0]), max(reach[1], domain[1])], *sides[:, i])
        )
    breaks = model.timeline.breaks if model.horizon < math.inf else np.empty(0)
    field = GeneratorField(box, best, strategies, breaks)
    return guarded(Policy(field, model.nonsmooth, trusted=replace(box, low=trusted[0], high=trusted[1])), model)


def _continued(agent: Agent, strategy: Strategy) -> Strategy:
    """Give each node within the exit the control of a neighbour outside it, since the last cell interpolates both."""
    grid = strategy.grid
    if not (out := agent.exit.holds(grid.x)).any():
        return strategy
    nodes, source = np.arange(grid.size), np.arange(grid.size)
    for i in agent.model.continuous:
        for way in (-1, 1):
            there = (grid.places[i] + way >= 0) & (grid.places[i] + way < len(grid.axes[i]))
            beside = np.where(there, nodes + way * grid.strides[i], nodes)
            source = np.where(out & ~out[beside], beside, source)
    return replace(strategy, controls=strategy.controls.take(source, axis=-1))


def _extrapolated_strategy(agent: Agent, strategies: Sequence[Strategy], weights: Array) -> Strategy:
    """Add the next change of the control that the last two predict, where they agree and no limit holds it."""
    coarse, middle, fine = strategies[-3:]
    changes = []
    for before, after in ((coarse, middle), (middle, fine)):
        held = on_grid(after, before.grid, before.times)
        own = replace(before, controls=held.controls - before.controls, scalars=held.scalars - before.scalars)
        changes.append(on_grid(own, fine.grid, fine.times))

    def predicted(pair: Array, norms: Array) -> Array:
        earlier, later = pair
        ratio = math.sqrt(norms[0] / (norms[1] or math.inf))
        limited = np.where(earlier * later > 0, np.copysign(np.minimum(np.abs(earlier), np.abs(later)), later), 0.0)
        return limited / (min(max(ratio, 2.0), 4.0) - 1) if ratio > 1.5 else 0 * limited

    controls, scalars = fine.controls.copy(), fine.scalars.copy()
    for j, (low, high) in enumerate(agent.nonsmooth.bounds.T):
        pair, a = np.array([change.controls[:, j] for change in changes]), controls[:, j]
        a += predicted(pair, np.square(pair).mean(axis=1) @ weights) * ((a != 0) & (a > low) & (a < high))
    for j in range(scalars.shape[1]):
        pair = np.array([change.scalars[:, j] for change in changes])
        scalars[:, j] += predicted(pair, np.square(pair).mean(axis=1))
        if fine.endless:
            scalars[-1, j] = extrapolated([strategy.scalars[-1, j] for strategy in strategies])[0]
    return replace(fine, controls=controls, scalars=scalars)
