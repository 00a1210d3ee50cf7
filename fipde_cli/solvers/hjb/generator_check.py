"""The check of the generator scheme's control, by single agents in the true dynamics."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.model.language.features import VIOLATION_TOLERANCE
from fipde_cli.model.runtime.agent import Agent
from fipde_cli.montecarlo.agents import Simulation, Surroundings
from fipde_cli.montecarlo.sample import Stream, generator, subdivided
from fipde_cli.montecarlo.trial import allowed_sample, infeasible, run_trial, simulated_valuation
from fipde_cli.policies.on_generator import GeneratorField
from fipde_cli.solvers.hjb.generator_levels import STEPS, Level, Measured

_AGENTS, _FEW_AGENTS = 1024, 128  # of the simulation, with and without chance
_PERSISTS = 0.75  # A breach that is only numerical diffusion falls below this share of itself on the next grid.
_SETTLED_STEPS = 16  # A stationary start has agents everywhere at once, so a brief simulation tries every state.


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
    steps = _SETTLED_STEPS if model.stationary else STEPS if chance else 4 * STEPS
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
        duration = times[-1] if model.averaged else 1
        excess = abs(found.value) / duration - found.error / duration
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
    return len(breaches) > 2 and breaches[-1] > _PERSISTS * breaches[-2] > 0
