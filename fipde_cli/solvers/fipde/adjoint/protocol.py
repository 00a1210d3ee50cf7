"""What the proximal loop asks of an adjoint solver, and the measures that all solvers share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.errors import NumericalError
from fipde_cli.kernels import threads, vectors
from fipde_cli.model.runtime.law import Law, Points
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import Path
from fipde_cli.policies.field import Field, Policy

Memory = dict[str, Array]


@dataclass(frozen=True)
class Stationarity:
    """Measures of a control at sample points, each control weighted by its curvature so that units cancel."""

    gap: float  # how far a full proximal step would move it, whatever step the loop takes
    size: float
    curvature: float
    worth: float  # the integral of curvature * control^2 along the particles: a scale for what control gains
    direction: Array  # the full step itself, to compare with the next

    @property
    def residual(self) -> float:
        return self.gap / self.size if self.gap else 0.0


@dataclass(frozen=True)
class Gradient:
    """The result of one adjoint solve.

    `step(size, natural)` is the proximal step. A natural size is in units of one over the local curvature.
    """

    stationarity: Stationarity
    step: Callable[[float, bool], Array]
    adjoint: Field | None = None
    memory: Memory = field(default_factory=dict)
    nodal: tuple[Array, ...] = ()  # on a grid, the gradient and the curvature themselves


class AdjointSolver(Protocol):
    """An iterate is an array whose meaning belongs to the solver. `memory` is what the last gradient left."""

    linear: bool  # whether a mixture of iterates is the same mixture of their controls

    def start(self, policy: Policy | None) -> Array: ...

    def policy(self, iterate: Array) -> Policy: ...

    def gradient(self, psi: Array, path: Path, memory: Memory) -> Gradient: ...

    def extrapolate(self, phi: Array, previous: Array, momentum: float) -> Array: ...


def metric(problem: Problem, raw: Array, gradient: Array, control: Array, dt: float, out: Array | None = None) -> Array:
    """The curvature that scales the step of each control at each point of one time, from `Problem.curvature`.

    A quadratic cost sets its own scale. Any other may be flat in places, so it borrows more from the drift.
    """
    count, every = problem.controls, max(1, raw.shape[1] // 61)
    reach, floor = np.where(problem.quadratic, dt, max(dt, problem.horizon / 10)), np.empty(count)
    vectors.curvature_floor(every, raw, reach, gradient, control, problem.nonsmooth.widths, floor)
    out = np.empty((count, raw.shape[1])) if out is None else out
    threads.split(vectors.floored_curvature, raw.shape[1], 0.5 * count, raw, reach, floor, out)
    problem.nonsmooth.share_curvature(out)
    return out


def stationarity(problem: Problem, control: Array, target: Array, curvature: Array, particles: int) -> Stationarity:
    """Arrays are (control, time, point), and the first `particles` points at each time follow the particles."""
    typical = np.exp(np.log(curvature[:, :, ::16]).mean(axis=(1, 2)))
    weights = typical / np.exp(np.log(typical).mean())
    move, groups = target - control, (slice(particles), slice(particles, None))
    sizes = [max(_norm(control[:, :, group], weights), _norm(target[:, :, group], weights)) for group in groups]
    move *= np.sqrt(weights)[:, None, None]
    # A control is often far larger across the box than among the particles, so each counts in its own size.
    if sizes[1] > sizes[0]:
        move[:, :, groups[1]] *= max(sizes[0] / sizes[1], 0.01)
    size = max(sizes[0], 0.01 * sizes[1])
    followed = curvature[:, :, :particles] * control[:, :, :particles] ** 2
    worth = problem.horizon * float(followed.mean(axis=(1, 2)).sum())
    return Stationarity(_norm(move, np.ones_like(weights)), size, float(typical.mean()), worth, move.reshape(-1))


def _norm(values: Array, weights: Array) -> float:
    return float(np.sqrt(np.square(values).mean(axis=(1, 2)) @ weights)) if values.size else 0.0


def proximal_target(problem: Problem, control: Array, gradient: Array, tau: Array | float, t: Array | float) -> Array:
    """prox(control - tau * gradient), for arrays with the controls on the first axis. Times are a column."""
    moved, step = packed(control - tau * gradient).reshape(len(control), -1), tau * problem.nonsmooth.weight(t)
    step = (step * np.ones(control.shape)).reshape(moved.shape) if np.ndim(step) else step
    return problem.nonsmooth.prox(moved, step).reshape(control.shape)


def terminal_gradient(problem: Problem, final: Law, x: Array) -> Array:
    problem.terminal.set_multipliers(final)
    values = problem.terminal.gradient(final, problem.terminal.points(final, x))
    if not np.isfinite(values).all():
        where = problem.describe(problem.horizon, x[:, np.isfinite(values).all(axis=0).argmin()])
        raise NumericalError(f"the terminal cost's derivative is not finite {where}. Give a domain that avoids it")
    return values


def require_finite(problem: Problem, law: Law, at: Points, values: Array) -> None:
    if math.isfinite(sum(threads.split(vectors.total, values.size, 0.3, values.reshape(-1)))):
        return
    where = problem.describe(law.t, at.x[:, np.isfinite(values).all(axis=0).argmin()])
    cause = problem.culprit(law, at) or f"the adjoint is not finite {where}"
    raise NumericalError(
        f"{cause}. Give a domain, or bounds on the control, within which the model is defined; or try more --time-steps"
    )
