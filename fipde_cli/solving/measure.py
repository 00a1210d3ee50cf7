"""What is measured of the final control: its value, and a few paths to draw."""

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.particles.euler import idle, simulate
from fipde_cli.particles.sample import Stream, draw, generator, subdivided
from fipde_cli.particles.valuation import value_control
from fipde_cli.policies.field import Policy
from fipde_cli.tasks.progress import Result

_SHOWN_PARTICLES, _SHOWN_TIMES = 512, 17


def measure(result: Result, problem: Problem, policy: Policy, seed: int) -> None:
    outcome, steps = result.outcome, result.outcome.used["time_steps"]
    try:
        result.valuation = found = value_control(problem, policy, steps, seed)
        result.particles = _shown_particles(problem, policy, steps, seed)
    except NumericalError as error:
        outcome.status, outcome.failure = "diverged", f"While valuing the control, {error}."
        outcome.policy = outcome.adjoint = outcome.gap = result.valuation = None
        return
    if found.error > max(0.05 * abs(found.value), 0.01 * found.size):
        outcome.warnings.append(
            f"The cost is known only to within {found.error:.2g}. It may have heavy tails, or change too fast."
        )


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
