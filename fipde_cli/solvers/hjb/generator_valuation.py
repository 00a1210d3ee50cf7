"""The cost of a given control, and what one agent gains by leaving it, by the generator scheme."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from fipde_cli.errors import IllPosed, InputError, NumericalError
from fipde_cli.model.runtime.agent import Agent
from fipde_cli.montecarlo.valuation import Valuation
from fipde_cli.policies.field import Policy
from fipde_cli.schemes.generator.backward import given_at, given_at_end, solve_backward, solve_stationary
from fipde_cli.schemes.generator.extrapolation import extrapolated
from fipde_cli.schemes.generator.hamiltonian import Minimiser
from fipde_cli.solvers.hjb import tuning
from fipde_cli.solvers.hjb.generator_equilibrium import GridProblem, GridSolution
from fipde_cli.solvers.hjb.generator_layout import GeneratorLayoutSearch
from fipde_cli.solvers.hjb.generator_levels import Measured, control_loss, measured, with_exits
from fipde_cli.solvers.hjb.generator_policy import extrapolated_policy
from fipde_cli.solvers.hjb.spec import coarsest_gaps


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
    try:
        (*_, problem), (*_, found), measures = zip(*_followed(agent, policy, used))
    except IllPosed as finding:  # That is a finding about this control, and not about the problem.
        raise NumericalError(
            f"under this control, {str(finding)[0].lower()}{str(finding)[1:].partition('. ')[0]}"
        ) from None
    levels = [measure.level for measure in measures]
    if found.residual > tuning.UNSOLVED:
        raise NumericalError("the law under this control has no fixed point")
    value, error = extrapolated([level.cost for level in levels])
    if error > min(level.size for level in levels) > 0:
        raise NumericalError("the grids do not agree on the cost of this control, which may be infinite")
    valuation = Valuation(
        float(value), error + (found.residual + 1e-9) * found.flow.size, found.flow.cost, found.flow.size, 0.0
    )
    if agent.model.leaves:
        valuation = with_exits(valuation, levels)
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
    return control_loss(problem, replace(found, values=values), strategy.controls, response.controls)
