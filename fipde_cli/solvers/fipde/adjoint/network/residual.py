"""The adjoint equation applied to any field, by finite differences that share no code with the trainers."""

import numpy as np

from fipde_cli.arrays import NO_ROWS, Array, rms
from fipde_cli.model.runtime.law import Law, Points
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import Path
from fipde_cli.policies.field import Feedback, Field
from fipde_cli.solvers.fipde.adjoint.network.collocation import knots, scatter


def held_out_residual(
    problem: Problem, u: Field, policy: Feedback, path: Path, random: np.random.Generator
) -> tuple[float, float]:
    """The residual at fresh times and points, relative to the equation's terms: over the box, and near particles."""
    residuals, terms = [], []
    solved_at = knots(len(path.laws) - 1)
    halfway = (solved_at[1:] + solved_at[:-1]) // 2
    if (even := np.diff(solved_at) % 2 == 0).any():  # Only there is a time step exactly between two knots.
        halfway = halfway[even]
    for index in halfway[:: max(1, len(halfway) // 7)]:
        law = path.laws[index]
        x = scatter(u.box, law.cloud.x, random.random((problem.states + 1, 300)))
        at = problem.running.points(law, x, policy(law.t, x))
        set_multipliers_from(problem, u, law)
        source = problem.running.gradient(law, at, *adjoint_at(problem, u, law, at)[:2])[: problem.states]
        residuals.append(transport(problem, u, law, at) + source)
        terms.append([source, u(law.t, x) / problem.horizon])

    def relative(points: slice) -> float:
        size = sum(rms(np.array(part)[..., points]) for part in zip(*terms))
        return rms(np.array(residuals)[..., points]) / size if size else 0.0

    return relative(slice(None)), relative(slice(100))


def set_multipliers_from(problem: Problem, u: Feedback, law: Law) -> None:
    if not problem.running.reads_adjoint:
        problem.running.set_multipliers(law)
    elif problem.z_entries:
        problem.running.set_multipliers(law, *adjoint_at(problem, u, law, law.cloud)[:2])
    else:
        problem.running.set_multipliers(law, u(law.t, law.cloud.x), NO_ROWS)


def adjoint_at(problem: Problem, u: Feedback, law: Law, at: Points) -> tuple[Array, Array, Array]:
    """The field's values, its z and its slopes."""
    slopes, scale = np.empty((len(problem.slope_entries), at.x.shape[1])), 1e-4 * _extent(at.x)
    for axis in {axis for _, axis in problem.slope_entries}:
        shift = np.zeros((problem.states, 1))
        shift[axis] = scale[axis]
        change = (u(law.t, at.x + shift) - u(law.t, at.x - shift)) / (2 * scale[axis])
        for row, (component, along) in enumerate(problem.slope_entries):
            if along == axis:
                slopes[row] = change[component]
    return u(law.t, at.x), problem.z(law, at, slopes), slopes


def transport(problem: Problem, u: Feedback, law: Law, at: Points) -> Array:
    """du/dt + L u."""
    t, x, dt = law.t, at.x, 1e-3 * problem.horizon
    drift, noise = problem.coefficients(law, at)
    before, after = max(t - dt, 0.0), min(t + dt, problem.horizon)
    total = (u(after, x + (after - t) * drift) - u(before, x + (before - t) * drift)) / (after - before)
    value = u(t, x)
    for direction in problem.noise_matrix(noise).swapaxes(0, 1):
        total += (u(t, x + dt**0.5 * direction) + u(t, x - dt**0.5 * direction) - 2 * value) / (2 * dt)
    return total


def _extent(x: Array) -> Array:
    width = np.ptp(x, axis=1)
    return np.where(width > 0, width, np.maximum(np.abs(x[:, 0]), 1))
