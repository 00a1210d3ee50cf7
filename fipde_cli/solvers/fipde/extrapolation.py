"""Richardson extrapolation of a converged grid solution, and an estimate of its error.

The scheme's errors are first order. A solve on half the time steps with twice the numerical diffusion has all of them
doubled, so 2 a_fine - a_half is of second order. The same pair on a grid half as fine, and that grid's response to
other noise and to a wider box, measure what is left. After a refinement, the answer before it serves instead, if that
shows the error to be small enough.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.iteration.certificate import TOLERANCE
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import coverage
from fipde_cli.montecarlo.coverage import difference
from fipde_cli.montecarlo.euler import simulate
from fipde_cli.montecarlo.sample import Sample, Stream, draw, generator
from fipde_cli.policies.field import Feedback, Policy
from fipde_cli.policies.in_time import between
from fipde_cli.policies.lattice import GridField, Lattice
from fipde_cli.solvers.fipde import tuning
from fipde_cli.solvers.fipde.adjoint import protocol
from fipde_cli.solvers.fipde.adjoint.grid.solver import GridSolver
from fipde_cli.solvers.fipde.descent import Descent, Point, State
from fipde_cli.solvers.fipde.stage import Stage
from fipde_cli.solvers.fipde.step_rule import StepRule

_ORDER = math.log2(tuning.EXPECTED_FALL)


@dataclass(frozen=True)
class Errors:
    """Relative L2 errors of the control where the particles are."""

    discretisation: float
    space: float  # the part of that which comes from the grid
    sampling: float
    boundary: float
    iteration: float

    @property
    def total(self) -> float:
        return math.hypot(self.discretisation, self.sampling, self.boundary, self.iteration)


@dataclass(frozen=True)
class _Solved:
    solver: GridSolver
    sample: Sample
    cost: float
    phi: Array
    gradient: Array
    curvature: Array

    @property
    def policy(self) -> Policy:
        return self.solver.policy(self.phi)


def extrapolate(
    descent: Descent, point: Point, seed: int, target: float | None, stage: Stage
) -> tuple[Policy, Errors | None]:
    """Return the extrapolated control and its errors. `target` is the error that would need no refinement.

    Without a target no errors are estimated. If a coarser problem cannot be solved, whatever needs it is left out.
    """
    assert isinstance(descent.solver, GridSolver)
    problem, lattice = descent.problem, descent.solver.lattice
    fine = _Solved(descent.solver, descent.sample, point.path.cost, point.state.phi, *point.gradient.nodal)
    steps = StepRule().restarted(tuning.NATURAL_STEP if point.state.steps.fixed else point.state.steps.ceiling)
    stop = replace(point.state.stop.restarted(), tightest=point.state.stop.tolerance)

    def solve(grid: Lattice, sample: Sample, smear: float, start: Feedback) -> _Solved:
        solver = GridSolver(problem, grid, sample.steps, smear=smear)
        for reached in Descent(problem, solver, sample, plain_end=False).points(
            State(solver.start(start), steps, stop)
        ):
            state = reached.state
            if (
                reached.residual <= state.stop.demand
                or reached.stalled
                or state.iteration >= tuning.MOST_COMPANION_ITERATIONS
            ):
                break
        if not reached.acceptable:
            raise NumericalError("a coarser solve did not converge")
        control = state.phi if state.psi is None else state.psi
        return _Solved(solver, sample, reached.path.cost, control, *reached.gradient.nodal)

    def redrawn(steps: int, stream: Stream) -> Sample:
        return draw(problem.model, fine.sample.start.shape[1], steps, generator(seed, stream))

    def companion(solved: _Solved, limit: Policy | None) -> _Solved:
        """It lies twice as far from the `limit` of short steps, so a guess at that is a good start."""
        steps = solved.sample.steps
        if steps < 2:
            raise NumericalError("one time step cannot be halved")
        sample = redrawn(steps // 2, Stream.SOLVE) if steps % 2 else solved.sample.halved()
        own = solved.policy
        start = own if limit is None else lambda t, x: problem.nonsmooth.prox(2 * own(t, x) - limit(t, x), 0.0)
        return solve(solved.solver.lattice, sample, steps / sample.steps, start)

    policy = fine.policy
    try:
        half = companion(fine, stage.coarser)
        policy = _unless_harmful(_combined(fine, half), fine, half, point.path.cost_size)
        if target is None:
            return policy, None
        iteration = iteration_error(problem, point)
        if stage.coarser and (growth := _growth(stage.coarser, policy)) > 1:
            left = difference(stage.coarser, policy, point.path) / (growth**_ORDER - 1)
            if (errors := Errors(left, left, stage.sampling_error, stage.boundary_error, iteration)).total <= target:
                return policy, errors
        coarse_grid = Lattice(lattice.box, tuple(max((nodes + 1) // 2, 4) for nodes in lattice.shape))
        coarse = solve(coarse_grid, half.sample, 1.0, half.policy)
        coarsest = companion(coarse, policy)
        smear, start = coarsest.solver.scheme.smear, coarsest.policy
        boundary, sampling = stage.boundary_error, stage.sampling_error if problem.mean_field else 0.0
        if math.isnan(boundary):
            box = coverage.widened(
                problem, lattice.box, np.round(np.array(coarse_grid.shape) / 5) * coarse_grid.spacing
            )
            wide = Lattice(box, tuple(int(cells) + 1 for cells in np.round(box.width / coarse_grid.spacing)))
            boundary = difference(solve(wide, coarsest.sample, smear, start).policy, start, point.path)
        if math.isnan(sampling):
            other = solve(coarse_grid, redrawn(coarsest.sample.steps, Stream.CHECK), smear, start).policy
            sampling = difference(other, start, point.path)
    except NumericalError:
        return policy, None
    return policy, Errors(
        discretisation=difference(_combined(coarse, coarsest), policy, point.path) / (2**_ORDER - 1),
        space=difference(coarse.policy, half.policy, point.path) / (2**_ORDER - 1),
        sampling=sampling,
        boundary=boundary,
        iteration=iteration,
    )


def iteration_error(problem: Problem, point: Point) -> float:
    """Estimate how far the control is from the limit of the iteration."""
    return 2 * point.residual * (point.state.stop.flatness if problem.quadratic.all() else 1)


def time_step_error(descent: Descent, policy: Policy, point: Point) -> float:
    """Estimate the control's error from Euler's error in the particles' mean, which a flat cost amplifies."""
    path = point.path
    if descent.sample.steps % 2 or not descent.problem.mean_field:
        return 0.0
    try:
        laws = simulate(descent.problem, policy, descent.sample.halved()).laws
    except NumericalError:
        return math.inf
    errors = np.array([(rough.cloud.x - law.cloud.x).mean(axis=1) for rough, law in zip(laws, path.laws[::2])])
    times, shifts = np.array([law.t for law in laws]), (errors * ~policy.field.box.periodic)[:, :, None]
    return point.state.stop.flatness * difference(lambda t, x: policy(t, x + between(times, shifts, t)), policy, path)


def _unless_harmful(extrapolated: Policy, fine: _Solved, half: _Solved, size: float) -> Policy:
    """Raise `NumericalError` if it raises the cost by more than the time step's own error could explain."""
    rise = simulate(fine.solver.problem, extrapolated, fine.sample, keep=False).cost - fine.cost
    if not rise <= np.clip(2 * abs(fine.cost - half.cost), TOLERANCE * size, tuning.GREATEST_RISE * size):
        raise NumericalError("the two solves are too far apart to extrapolate")
    return extrapolated


def _growth(coarser: Policy, finer: Policy) -> float:
    """Return the lesser of the factors by which the cells and the steps have shrunk."""
    old, new = coarser.field, finer.field
    assert isinstance(old, GridField) and isinstance(new, GridField)
    return float(min(old.times[1] / new.times[1], *(old.lattice.spacing / new.lattice.spacing)))


def _combined(fine: _Solved, half: _Solved) -> Policy:
    """The extrapolation is of the proximal map's argument, so zeros and constraints stay exact."""
    problem, times = fine.solver.problem, fine.solver.times
    weight = half.sample.steps / (fine.sample.steps - half.sample.steps)
    change = np.empty_like(half.phi)
    for j, t in enumerate(half.solver.times):
        phi, gradient, curvature = (between(times, v, t) for v in (fine.phi, fine.gradient, fine.curvature))
        change[j] = weight * (phi - half.phi[j] - (gradient - half.gradient[j]) / curvature)
    values = np.empty_like(fine.phi)
    for j, t in enumerate(times):
        # The final time has no step after it, so its error is unlike its neighbours'.
        moved = fine.phi[j] + (change[-1] if t == times[-1] else between(half.solver.times[:-1], change[:-1], t))
        values[j] = protocol.proximal_target(problem, moved, fine.gradient[j], 1 / fine.curvature[j], t)
    return fine.solver.policy(values)
