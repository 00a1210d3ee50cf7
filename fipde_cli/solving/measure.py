"""What is measured of the final control: its value, and a few paths to draw."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.particles.euler import idle, simulate
from fipde_cli.particles.sample import Stream, draw, generator, subdivided
from fipde_cli.particles.valuation import Valuation, value_control
from fipde_cli.policies.field import Policy
from fipde_cli.tasks.progress import Result

_SHOWN_PARTICLES, _SHOWN_TIMES = 512, 17


def measure(result: Result, problem: Problem, policy: Policy, seed: int) -> None:
    outcome, steps = result.outcome, result.outcome.used["time_steps"]
    try:
        result.valuation = found = outcome.valuation or value_control(problem, policy, steps, seed)
        result.particles = outcome.portrait or _shown_particles(problem, policy, steps, seed)
    except NumericalError as error:
        outcome.status, outcome.failure = "diverged", f"While valuing the control, {error}."
        outcome.policy = outcome.adjoint = outcome.gap = result.valuation = None
        return
    if found.error > max(0.05 * abs(found.value), 0.01 * found.size):
        cause = "The cells are coarse for it." if outcome.valuation else "It may have heavy tails, or change too fast."
        outcome.warnings.append(f"The cost is known only to within {found.error:.2g}. {cause}")


def value_of(problem: Problem, policy: Policy, used: Mapping[str, Any], **work: int) -> Valuation:
    """Of any control. `used` has the seed and the sizes that it was found with, and `work` fixes the particles'."""
    if problem.model.needs_cells:
        from fipde_cli.crowd.valuation import value_on_cells

        return value_on_cells(problem, policy, used["nodes"], used["time_steps"])
    return value_control(problem, policy, used["time_steps"], used["seed"], **work)


def _shown_particles(problem: Problem, policy: Policy, steps: int, seed: int) -> dict[str, Array]:
    # The second half of a sample mirrors the first, which would show.
    times = np.linspace(0, problem.horizon, steps + 1) if policy.times is None else subdivided(policy.times, 4)
    sample = draw(
        problem.model, 2 * _SHOWN_PARTICLES, steps if policy.times is None else times, generator(seed, Stream.CHECK, 1)
    )
    chosen = np.unique(np.abs(times - np.linspace(0, problem.horizon, _SHOWN_TIMES)[:, None]).argmin(axis=1))
    laws = simulate(problem, policy, sample).laws
    shown = {
        "times": times[chosen],
        "controlled": np.array([laws[j].cloud.x[:, :_SHOWN_PARTICLES] for j in chosen]),
    }
    try:
        laws = simulate(problem, idle(problem), sample).laws
    except NumericalError:  # Without its control, the model may well explode.
        return shown
    return shown | {"uncontrolled": np.array([laws[j].cloud.x[:, :_SHOWN_PARTICLES] for j in chosen])}
