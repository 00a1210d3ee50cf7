"""What the generator's grids give: figures to extrapolate, the control, and its check in the true dynamics."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import IllPosed, InputError, NumericalError
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.model.language.features import VIOLATION_TOLERANCE
from fipde_cli.model.runtime.agent import Agent
from fipde_cli.montecarlo.agents import Simulation, Surroundings
from fipde_cli.montecarlo.sample import Stream, generator, subdivided
from fipde_cli.montecarlo.trial import (
    allowed_sample,
    infeasible,
    run_trial,
    simulated_valuation,
)
from fipde_cli.montecarlo.valuation import Valuation
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Policy
from fipde_cli.policies.guard import guarded
from fipde_cli.policies.on_generator import GeneratorField, Strategy
from fipde_cli.schemes.generator.backward import (
    given_at,
    given_at_end,
    hamiltonian_loss,
    solve_backward,
    solve_stationary,
)
from fipde_cli.schemes.generator.extrapolation import extrapolated
from fipde_cli.schemes.generator.hamiltonian import Minimiser
from fipde_cli.schemes.generator.leaving import share_and_time
from fipde_cli.schemes.generator.times import relaxation_times
from fipde_cli.schemes.generator.transfer import on_grid
from fipde_cli.solvers.hjb import tuning
from fipde_cli.solvers.hjb.generator_equilibrium import GridProblem, GridSolution
from fipde_cli.solvers.hjb.generator_layout import GeneratorLayoutSearch
from fipde_cli.solvers.hjb.spec import coarsest_gaps

_SAMPLED_STEPS = 12  # at which the loss of the previous control is measured
_BOX_TAIL = 1e-4  # The box leaves out this share of the population at each open end.
_SHOWN = 0.02  # On an infinite horizon, results are shown until this share of the law's way is left.
_AGENTS, _FEW_AGENTS = 1024, 128  # of the simulation, with and without chance
_JUMPS_IN_A_STEP = 10.0  # A rate of jumps limits the step this many times less than a slope of the drift does.
_SETTLED_STEPS = 16  # A stationary start has agents everywhere at once, so a brief simulation tries every state.
_STEPS = 64  # of the rougher simulation with chance. Without it, steps are cheap and four times as many.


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
    loss = _loss(problem, found, coarser, strategy.controls) if level else math.inf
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


def _loss(problem: GridProblem, found: GridSolution, worse: Array, best: Array) -> float:
    """Return what one control loses against another along the flow, by the Hamiltonian at a few steps."""
    chain, strategy, flow = problem.chain, found.strategy, found.flow
    if not worse.shape[1]:
        return 0.0
    steps = len(strategy.times) - 1
    chosen = np.unique(np.linspace(0, steps - 1, _SAMPLED_STEPS).round().astype(int)) if steps else np.zeros(1, int)
    rates = []
    for n in chosen.tolist():
        given = given_at(chain.agent, strategy, n, strategy.middles[n])
        losses, masses = (
            hamiltonian_loss(chain, given, found.values[n], worse[n], best[n]),
            flow.masses[n + 1] if steps else flow.occupancy,
        )
        rates.append(
            abs(np.nan_to_num(losses, posinf=0, neginf=0) @ masses) * math.exp(-chain.agent.discount * given.scalars[0])
        )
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
    return {"span": float(f"{span:.2g}"), "step": float(min(span / _STEPS, 0.3 / (typical or 1e-300)))}


def extrapolated_policy(agent: Agent, strategies: Sequence[Strategy], last: Measured) -> Policy:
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


def checked_in_simulation(agent: Agent, outcome: Outcome, last: Measured, levels: Sequence[Level], seed: int) -> None:
    """Follow the control with single agents. On an infinite horizon they do so for a while, and then pay V."""
    assert (
        outcome.policy
        and outcome.certificate
        and outcome.valuation
        and isinstance(outcome.policy.field, GeneratorField)
    )
    model, policy, field, believed = agent.model, outcome.policy, outcome.policy.field, outcome.valuation
    grid, random, chance = field.best.grid, generator(seed, Stream.VALUE), bool(model.brownians or model.jumps)
    steps = _SETTLED_STEPS if model.stationary else _STEPS if chance else 4 * _STEPS
    if model.horizon < math.inf or len(field.best.times) > 1:
        times = field.levels[0].times if len(field.levels[0].times) > steps / 2 else field.best.times
        times = subdivided(times, math.ceil(steps / len(times)))
    else:
        times = np.linspace(0, min(outcome.used["span"], steps * outcome.used["step"]), steps + 1)
    count = 1 if model.deterministic else model.timeline.particles(_AGENTS if chance else _FEW_AGENTS)
    sample = allowed_sample(agent, count, subdivided(times, 2), random)
    if model.stationary:
        sample = replace(sample, start=grid.sampled(last.start, count, random, paired=bool(model.brownians)))
    planner = agent.coupled and not model.game  # Its V has the payments for the effect on others, which are no costs.

    def values(t: float, x: Array) -> Array:
        return grid.interpolate(last.values[min(int(np.searchsorted(field.best.times, t)), len(last.values) - 1)], x)

    def variate(t: float, x: Array, shock: Array) -> Array:
        return (values(t, agent.wrap(x + shock)) - values(t, agent.wrap(x - shock))) / 2

    simulation = Simulation(agent, policy, Surroundings(agent, policy, frozen=True), variate)
    try:
        trials = [
            run_trial(simulation, noise, random, lambda x: values(math.inf, x)) for noise in (sample, sample.halved())
        ]
    except NumericalError as error:
        outcome.warnings.append(f"The control could not be followed in the true dynamics: {error}.")
        outcome.certificate = replace(outcome.certificate, gap=math.inf)
        return
    # The cost is compared with V at each start, which takes the starts' own scatter out of it.
    at_start = values(0.0, sample.start)
    trials = [
        replace(trial, costs=trial.costs - at_start - (believed.discrete * times[-1] if model.averaged else 0))
        for trial in trials
    ]
    found = simulated_valuation(model, trials[0], trials[1])
    gap = outcome.certificate.gap
    if model.horizon < math.inf:
        found = replace(found, value=found.value + float(last.values[0] @ last.start), discrete=believed.discrete)
        excess = abs(found.value - believed.value) - found.error
    else:  # The last grid's V pays for the rest of time, so its error may show.
        excess = abs(found.value) / (times[-1] if model.averaged else 1) - found.error / (
            times[-1] if model.averaged else 1
        )
        excess = 0.0 if planner else excess - 2 * abs(believed.value - believed.discrete)
    gap = max(gap, excess)
    if model.horizon < math.inf and (excess > believed.error or found.error < believed.error):
        believed = replace(found, size=believed.size)
    outcome.valuation = replace(believed, violation=found.violation, violated=found.violated)
    outcome.certificate = replace(outcome.certificate, gap=gap, violation=found.violation, violated=found.violated)
    if (
        found.violated
        and (found.violation or 0) > VIOLATION_TOLERANCE
        and _breach_persists(agent, levels, found.violated)
    ):
        raise infeasible(model, found.violated, sample.start, trials[0].breaches[found.violated] > VIOLATION_TOLERANCE)


def _breach_persists(agent: Agent, levels: Sequence[Level], text: str) -> bool:
    """Tell whether the chain's own breach of this constraint does not vanish with the grid's numerical diffusion."""
    constraints = [*agent.running.terms.own_constraints, *agent.terminal.terms.own_constraints]
    own = np.array([constraint.text == text for constraint in constraints], bool)[: len(levels[-1].breaches)]
    breaches = [float(level.breaches @ own) for level in levels]
    return len(breaches) > 2 and breaches[-1] > 0.75 * breaches[-2] > 0


def _followed(
    agent: Agent, policy: Policy, used: Mapping[str, Any]
) -> Iterator[tuple[GridProblem, GridSolution, Measured]]:
    """Follow a given control on three grids, the last of about these sizes."""
    minimiser, coarser = Minimiser(agent), 2 ** (tuning.VALUATION_LEVELS - 1)
    gaps, steps = (max(used.get(name, 0) // coarser, tuning.FEWEST_CELLS) for name in ("nodes", "time_steps"))
    search = GeneratorLayoutSearch(minimiser, gaps, max(steps, tuning.COARSEST_STEPS), policy)
    (layout, found), last = search.run(), None
    for level in range(tuning.VALUATION_LEVELS):
        problem, previous = GridProblem(layout.chain(minimiser, level), policy), found.strategy
        found = problem.solve(layout.times_at(agent.model, level), previous, found.memories)
        last = measured(problem, found, found.strategy, level, last)
        yield problem, found, last


def tabulated(agent: Agent, policy: Policy, used: Mapping[str, Any]) -> tuple[Policy, dict[str, Any]]:
    """Return another method's control as one of the generator scheme, with the sizes that go with it."""
    gaps = coarsest_gaps(agent.model)
    sizes = {"nodes": 4 * gaps + 1, "gaps": gaps}
    try:
        _, solutions, (*_, last) = zip(*_followed(agent, policy, sizes))
    except (NumericalError, IllPosed):
        raise InputError("No grid holds the population under this control. Use `simulate`, or solve by hjb.") from None
    return extrapolated_policy(agent, [found.strategy for found in solutions], last), {**used, **sizes, **last.clock}


def value_on_generator(agent: Agent, policy: Policy, used: Mapping[str, Any]) -> tuple[Valuation, float]:
    """Value a given control on grids of about these sizes. Return also what one agent gains by leaving it."""
    (*_, problem), (*_, found), measures = zip(*_followed(agent, policy, used))
    levels = [measure.level for measure in measures]
    if found.residual > tuning.UNSOLVED:
        raise NumericalError("the law under this control has no fixed point")
    value, error = extrapolated([level.cost for level in levels])
    valuation = Valuation(
        float(value), error + (found.residual + 1e-9) * found.flow.size, found.flow.cost, found.flow.size, 0.0
    )
    if agent.model.leaves:
        share, time = (float(extrapolated([level.leaving[i] for level in levels])[0]) for i in (0, 1))
        valuation = replace(
            valuation,
            exit_share=min(max(share, 0.0), 1.0),
            exit_time=time if share > 0 and math.isfinite(time) else None,
        )
    return valuation, _exploitability(problem, found) if agent.model.game else 0.0


def _exploitability(problem: GridProblem, found: GridSolution) -> float:
    chain, strategy = problem.chain, found.strategy
    if found.stationary:
        best = solve_stationary(
            chain, given_at(chain.agent, strategy, -1, 0.0), found.stationary.controls, found.stationary.stops, False
        )
        response, values = replace(strategy, controls=best.controls[None]), best.values[None]
    if len(strategy.times) > 1:
        last = values[0] if found.stationary else chain.final_costs(given_at_end(chain.agent, strategy))[0]
        response, values = solve_backward(chain, strategy, last, cold=False)
    return _loss(problem, replace(found, values=values), strategy.controls, response.controls)
