"""One job from start to finish: the chosen method, the exact answer if there is one, and the valuation."""

import math
import time
from dataclasses import replace

import numpy as np

from fipde_cli.adjoint.box import Box
from fipde_cli.adjoint.field import Policy
from fipde_cli.arrays import Array
from fipde_cli.errors import InputError, NumericalError
from fipde_cli.kernels import threads
from fipde_cli.methods import heap, nnpg, region
from fipde_cli.methods.job import Base, Job
from fipde_cli.methods.progress import FINISHED, Observer, Outcome, Result, Row, Snapshot
from fipde_cli.methods.riccati import NoSolution, Riccati
from fipde_cli.methods.search import Search
from fipde_cli.methods.valuation import value_control
from fipde_cli.methods.verdicts import UNBOUNDED_ADVICE
from fipde_cli.model.problem import Problem
from fipde_cli.model.smoothness import jump_warnings
from fipde_cli.particles.euler import Path, idle, simulate
from fipde_cli.particles.sample import Stream, draw, generator

_SHOWN_PARTICLES, _SHOWN_TIMES = 512, 17


def solve_job(
    job: Job, observer: Observer, snapshot: Snapshot | None = None, thread_count: int | None = None
) -> Result:
    heap.keep_freed_memory()
    started = time.perf_counter()
    with threads.using(thread_count):
        observer.stage("Compiling the model")
        problem = Problem(job.model)
        reference, unbounded = exact_value(problem)
        if unbounded and job.settings.iterations is None:  # A few iterations show the fall in the history.
            job = replace(
                job, settings=replace(job.settings, max_iterations=min(job.settings.max_iterations or 12, 12))
            )
        outcome = find_control(job, problem, observer, snapshot)
        heap.return_freed_memory()
        if unbounded:
            failure = f"The problem is unbounded below: {unbounded}. {UNBOUNDED_ADVICE}"
            outcome = Outcome("diverged", outcome.history, failure=failure)
        outcome.warnings[:0] = jump_warnings(job.model)
        result = Result(outcome, reference=reference)
        if outcome.policy is not None:
            observer.stage("Valuing the control on fresh noise")
            _value(result, problem, outcome.policy, job.settings.seed)
        result.seconds = time.perf_counter() - started
        return result


def find_control(
    job: Job, problem: Problem, observer: Observer, snapshot: Snapshot | None = None, assess: bool = True
) -> Outcome:
    s = job.settings
    if s.method == "nnpg":
        return nnpg.train(job, problem, observer, snapshot)
    if s.method == "riccati":
        return _riccati_outcome(job, problem)
    base, warnings = job.base, []
    if s.base == "riccati" or (s.base is None and s.adjoint == "network" and base is None):
        try:
            base = riccati_base(job, problem)
        except (InputError, NumericalError) as error:
            warnings = [f"{str(error).rstrip('.')}. Starting from no control."] if s.base else []
    outcome = Search(job, problem, base, observer, assess).run(snapshot)
    outcome.warnings[:0] = warnings
    return outcome


def exact_value(problem: Problem) -> tuple[float | None, str | None]:
    """The optimal cost of a linear-quadratic model, or else the reason why it is unbounded below, if it is."""
    if not problem.model.linear_quadratic:
        return None, None
    try:
        return Riccati(problem).value, None
    except NoSolution as error:
        return None, str(error) if error.unbounded else None


def riccati_base(job: Job, problem: Problem) -> Base:
    """The exact solution of a linear-quadratic model, or that of any other model's linear-quadratic fit."""
    if any(state.periodic for state in job.model.states):
        raise InputError("A model with a periodic state has no linear-quadratic approximation.")
    box, path = _box_under(None, job, problem)
    try:
        riccati = Riccati(problem, None if job.model.linear_quadratic else box)
        policy = riccati.solution(box).policy
    except NoSolution as error:
        raise InputError(f"The method riccati cannot serve this model: {error}.") from None
    box, controlled = _box_under(policy, job, problem)
    if job.settings.method != "riccati" and not job.model.linear_quadratic and controlled.cost > path.cost:
        raise InputError("The linear-quadratic approximation does worse than no control.")
    return riccati.solution(box)


def _box_under(policy: Policy | None, job: Job, problem: Problem) -> tuple[Box, Path]:
    path = region.first_path(problem, policy or idle(problem), 64, 512, job.settings.seed, refine=True)
    return region.fit_box(problem, path, region.default_margin(problem)), path


def _riccati_outcome(job: Job, problem: Problem) -> Outcome:
    s, started = job.sized(problem.pair_axes), time.perf_counter()
    assert s.time_steps and s.particles
    try:
        base = riccati_base(job, problem)
        path = region.first_path(
            problem, base.policy, s.time_steps, s.particles, s.seed, job.settings.time_steps is None
        )
    except NumericalError as error:
        return Outcome("diverged", [], failure=f"In the linear-quadratic solution, {error}.")
    except InputError as error:
        if exact_value(problem)[1] is None:
            raise
        return Outcome("diverged", [], failure=str(error))
    exact = job.model.linear_quadratic
    history = [Row(0, path.cost, 0.0 if exact else math.nan, math.nan, time.perf_counter() - started)]
    outcome = Outcome("converged" if exact else "completed", history, base.policy, base.adjoint)
    outcome.used = {"time_steps": len(path.laws) - 1, "particles": s.particles}
    if not exact:
        outcome.warnings.append(
            "The model is not linear-quadratic, so this control is only an approximation: it solves a linear-quadratic "
            "fit to the model. The value is its true cost."
        )
    return outcome


def _value(result: Result, problem: Problem, policy: Policy, seed: int) -> None:
    outcome, steps = result.outcome, result.outcome.used["time_steps"]
    try:
        result.valuation = found = value_control(problem, policy, steps, seed)
        result.particles = _shown_particles(problem, policy, steps, seed)
    except NumericalError as error:
        outcome.status, outcome.failure = "diverged", f"While valuing the control, {error}."
        outcome.policy = outcome.adjoint = result.valuation = None
        return
    if found.error > max(0.05 * abs(found.value), 0.01 * found.size):
        outcome.warnings.append(
            f"The cost is known only to within {found.error:.2g}. It may have heavy tails, or change too fast."
        )
    exact = result.reference
    if (
        exact is not None
        and outcome.status in FINISHED
        and found.value - exact > 2 * found.error + 0.01 * abs(exact) + 1e-20
    ):
        outcome.warnings.append(
            f"The cost is {found.value - exact:.2g} above the exact optimum of this model, {exact:.6g}."
        )


def _shown_particles(problem: Problem, policy: Policy, steps: int, seed: int) -> dict[str, Array]:
    # The second half of a sample mirrors the first, which would show.
    sample = draw(problem.model, 2 * _SHOWN_PARTICLES, steps, generator(seed, Stream.CHECK, 1))
    chosen = np.unique(np.linspace(0, steps, _SHOWN_TIMES).round().astype(int))
    laws = simulate(problem, policy, sample).laws
    shown = {
        "times": chosen * problem.horizon / steps,
        "controlled": np.array([laws[j].cloud.x[:, :_SHOWN_PARTICLES] for j in chosen]),
    }
    try:
        laws = simulate(problem, idle(problem), sample).laws
    except NumericalError:  # Without its control, the model may well explode.
        return shown
    return shown | {"uncontrolled": np.array([laws[j].cloud.x[:, :_SHOWN_PARTICLES] for j in chosen])}
