"""The cost of a control on cells, by following it in the true dynamics.

Along a state without noise the chain diffuses, and its agents may miss a narrow exit that true ones meet, or the
reverse. So the chain's own cost is no evidence there. The agents here follow Euler's scheme on two time steps, with
Richardson extrapolation. An exit is located to within half a step. Any mean field is that of the chain's flow.
"""

import math
from dataclasses import replace

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.language.definition import Definition
from fipde_cli.montecarlo.sample import Stream, generator
from fipde_cli.montecarlo.valuation import Valuation
from fipde_cli.policies.field import Feedback
from fipde_cli.schemes.markov_chain.forward import Flow, MarkovChain
from fipde_cli.schemes.markov_chain.paths import walk

_AGENTS = 4096
_STEPS = 512  # on the coarser of the two simulations. Half a step of the finer is then a tenth of the tolerance.
_DEVIATIONS = 3  # The error bar has this many standard errors, so that noise alone rarely contradicts the chain.


def needs_simulation(model: Definition) -> bool:
    """Tell whether a state has no noise. A density is known only on cells, so no simulation can replace them."""
    uses_density = any("density" in node.uses for node in (*model.dynamics, model.running, model.terminal))
    return not uses_density and not all(state.noise for state in model.states)


def simulated_value(chain: MarkovChain, flow: Flow, feedback: Feedback, seed: int) -> Valuation:
    parts = math.ceil(_STEPS / len(chain.middles))
    rough, fine = (_followed(chain, flow, feedback, each, seed) for each in (parts, 2 * parts))
    costs, sizes, last_steps, exit_times = fine
    correction, left = float(np.mean(costs - rough[0])), np.isfinite(exit_times)
    sampling = _DEVIATIONS * np.std(2 * costs - rough[0]) / math.sqrt(len(costs))
    error = float(abs(correction) + sampling + last_steps.mean() / math.sqrt(len(costs)))
    value = Valuation(float(costs.mean()) + correction, error, flow.cost, float(sizes.mean()), 0.0)
    if chain.problem.model.exit is None:
        return value
    exit_time = float(exit_times[left].mean()) if left.any() else None
    return replace(value, exit_share=float(left.mean()), exit_time=exit_time)


def _followed(chain: MarkovChain, flow: Flow, feedback: Feedback, parts: int, seed: int) -> Array:
    """Return rows of each agent's cost, its size, the cost of the step in which it left, and the time of that."""
    problem, count = chain.problem, 1 if chain.problem.model.deterministic else _AGENTS
    steps = walk(chain, flow, feedback, count, parts, generator(seed, Stream.VALUE))
    law, at, there = next(steps)
    costs = np.where(there, 0.0, chain.cells.domain.exit_cost(at.x))
    sizes, last_steps, exit_times = np.abs(costs), np.zeros(count), np.where(there, np.inf, 0.0)
    for later, moved, remain in steps:
        dt, leave = later.t - law.t, there & ~remain
        paid = np.where(there, dt * (problem.running.costs(law, at) + problem.nonsmooth.costs(at.a, law.t)), 0.0)
        if leave.any():
            last_steps[leave], exit_times[leave] = np.abs(paid[leave]), law.t + dt / 2
            middle = (at.x + moved.x)[:, leave] / 2
            paid[leave] = paid[leave] / 2 + chain.cells.domain.exit_cost(middle, law.t + dt / 2)
        costs, sizes = costs + paid, sizes + np.abs(paid)
        law, at, there = later, moved, remain
        if not there.any():
            break
    final = np.where(there, problem.terminal.costs(flow.final, problem.terminal.points(flow.final, at.x)), 0.0)
    return np.array([costs + final, sizes + np.abs(final), last_steps, exit_times])
