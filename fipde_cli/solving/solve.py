"""One job from start to finish: the chosen method, the exact answer if there is one, and the valuation."""

import time
from dataclasses import replace

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError, NumericalError
from fipde_cli.kernels import heap, threads
from fipde_cli.methods.catalog import run_method, sizing_of
from fipde_cli.methods.fipde.verdicts import UNBOUNDED_ADVICE
from fipde_cli.methods.riccati.method import exact_value, riccati_base
from fipde_cli.model.language.smoothness import jump_warnings
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.particles.euler import idle, simulate
from fipde_cli.particles.sample import Stream, draw, generator
from fipde_cli.particles.valuation import value_control
from fipde_cli.policies.field import Policy
from fipde_cli.solving.job import Job
from fipde_cli.tasks.progress import FINISHED, Observer, Outcome, Result, Snapshot
from fipde_cli.tasks.task import Task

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
    s, base, warnings = job.settings, job.base, []
    if s.base == "riccati" or (s.base is None and s.solver in ("linear", "adam") and base is None):
        try:
            base = riccati_base(problem, s)
        except (InputError, NumericalError) as error:
            warnings = [f"{str(error).rstrip('.')}. Starting from no control."] if s.base else []
    outcome = run_method(Task(problem, s, sizing_of(s), observer, base, assess), snapshot)
    outcome.warnings[:0] = warnings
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
