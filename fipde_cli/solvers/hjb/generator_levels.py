"""The figures of each grid of the generator scheme, which are extrapolated and compared."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fipde_cli.arrays import Array, finite_or_zero
from fipde_cli.montecarlo.valuation import Valuation
from fipde_cli.policies.on_generator import Strategy
from fipde_cli.schemes.generator.backward import given_at, hamiltonian_loss
from fipde_cli.schemes.generator.extrapolation import extrapolated
from fipde_cli.schemes.generator.leaving import share_and_time
from fipde_cli.schemes.generator.times import relaxation_times
from fipde_cli.schemes.generator.transfer import on_grid
from fipde_cli.solvers.hjb.generator_equilibrium import GridProblem, GridSolution

_SAMPLED_STEPS = 12  # at which the loss of the previous control is measured
_SHOWN = 0.02  # On an infinite horizon, results are shown until this share of the law's way is left.
_JUMPS_IN_A_STEP = 10.0  # A rate of jumps limits the step this many times less than a slope of the drift does.
STEPS = 64  # of the rougher simulation with chance. Without it, steps are cheap and four times as many.


@dataclass(frozen=True)
class Level:
    """The figures of one grid. `means` has the states' means and the prices, at the coarsest grid's times."""

    cost: float
    size: float
    means: Array
    spreads: Array
    breaches: Array
    leaving: tuple[float, float]  # the share that exits or stops, and its mean time
    residual: float
    loss: float
    control_error: float


@dataclass(frozen=True)
class Measured:
    """The last grid's figures, with what the control and its check need of it."""

    level: Level
    values: Array
    occupancy: Array
    start: Array
    clock: dict[str, float]  # on an infinite horizon, the `span` of time that results show
    work: int  # of each node


def measured(
    problem: GridProblem, found: GridSolution, previous: Strategy, level: int, before: Measured | None
) -> Measured:
    chain, strategy, flow, agent = problem.chain, found.strategy, found.flow, problem.agent
    occupancy, every = flow.occupancy / (flow.occupancy.sum() or 1.0), 2**level
    laws = flow.masses[::every] if len(flow.masses) > 1 else occupancy[None]
    means, mixed = laws @ chain.x.T, (occupancy + laws[0]) / 2
    spreads = np.sqrt(np.square(chain.x - (chain.x @ mixed)[:, None]) @ mixed) + np.abs(means).max(axis=0) / 10 + 1e-300
    means = means * ~agent.model.periodic
    steps = len(strategy.times) - 1
    scalars = (
        strategy.scalars[:steps].reshape(steps // every, every, -1).mean(axis=1)
        if strategy.scalars.size and steps
        else strategy.scalars[:0]
    )
    prices = np.vstack([scalars, strategy.scalars[steps:]])[:, : len(agent.model.prices)]
    sizes = np.r_[np.tile(spreads, len(means)), np.tile(np.abs(prices).max(axis=0, initial=1e-300), len(prices))]
    coarser = on_grid(previous, chain.grid, strategy.times).controls
    changes = np.square(strategy.controls - coarser).mean(axis=0) @ occupancy
    squares = np.square(strategy.controls).mean(axis=0) @ occupancy
    error = (
        math.sqrt(np.mean(changes / np.maximum(squares, 1e-4 * squares.max() + 1e-300))) / 2 if len(squares) else 0.0
    )
    loss = control_loss(problem, found, coarser, strategy.controls) if level else math.inf
    leaving = share_and_time(chain, strategy, flow, found.stationary) if agent.model.leaves else (0.0, 0.0)
    own = Level(
        flow.cost,
        flow.size,
        np.r_[means.ravel(), prices.ravel()],
        sizes,
        flow.breaches,
        leaving,
        found.residual,
        loss,
        error,
    )
    return Measured(
        own,
        found.values,
        occupancy,
        flow.masses[0],
        before.clock if before else _clock(problem, found),
        1 + sum(rule.work for rule in chain.jumps),
    )


def with_exits(valuation: Valuation, levels: Sequence[Level]) -> Valuation:
    """Add the extrapolated share of the agents who exit or stop, and their mean time."""
    share, time = (float(extrapolated([level.leaving[i] for level in levels])[0]) for i in (0, 1))
    known = share > 0 and math.isfinite(time)
    return replace(valuation, exit_share=min(max(share, 0.0), 1.0), exit_time=time if known else None)


def control_loss(problem: GridProblem, found: GridSolution, worse: Array, best: Array) -> float:
    """Return what one control loses against another along the flow, by the Hamiltonian at a few steps."""
    chain, strategy, flow = problem.chain, found.strategy, found.flow
    if not worse.shape[1]:
        return 0.0
    steps = len(strategy.times) - 1
    chosen = np.unique(np.linspace(0, steps - 1, _SAMPLED_STEPS).round().astype(int)) if steps else np.zeros(1, int)
    rates = []
    for n in chosen.tolist():
        given = given_at(chain.agent, strategy, n, strategy.middles[n])
        losses = hamiltonian_loss(chain, given, found.values[n], worse[n], best[n])
        masses = flow.masses[n + 1] if steps else flow.occupancy
        rates.append(abs(finite_or_zero(losses) @ masses) * math.exp(-chain.agent.discount * given.scalars[0]))
    if not steps or chain.agent.model.averaged:
        return float(rates[-1])
    return float(np.interp(np.arange(steps), chosen, rates) @ np.diff(strategy.times))


def _clock(problem: GridProblem, found: GridSolution) -> dict[str, float]:
    """Return the span, and the time step that a simulation needs to follow the closed loop."""
    if found.stationary is None:
        return {}
    chain, agent, generator = problem.chain, problem.agent, found.stationary.generator
    start, settled = problem.start, found.flow.masses[0]
    if agent.model.stationary:  # Its start is only a guess, so the time is that in which half of the law spreads out.
        x = chain.x[np.argmax([len(axis) for axis in chain.grid.axes])]
        start = settled * (x >= x @ settled - 1e-9 * np.ptp(x))
    span = relaxation_times(chain, found.stationary, start / start.sum(), _SHOWN)[1]
    span = min(span, 5 / agent.discount) if agent.discount else span
    given = given_at(agent, found.strategy, -1, 0.0)
    drift, jumps = agent.running(("drift", "rates"), given, chain.x, found.stationary.controls)
    rates = np.nan_to_num(jumps).clip(0).sum(axis=0) / _JUMPS_IN_A_STEP
    for row, i in enumerate(chain.links.axes):
        beside = chain.links.neighbours[row]
        rates += np.nan_to_num(
            np.abs(np.diff(drift[i][beside], axis=0) / chain.links.gaps[row].sum(axis=0))[0], posinf=0
        )
    order, weights = np.argsort(rates), found.flow.occupancy / found.flow.occupancy.sum() * ~generator.solid
    typical = rates[order][min(np.searchsorted(np.cumsum(weights[order]), 0.7 * weights.sum()), len(order) - 1)]
    return {"span": float(f"{span:.2g}"), "step": float(min(span / STEPS, 0.3 / (typical or 1e-300)))}
