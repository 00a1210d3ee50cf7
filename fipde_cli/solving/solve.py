"""One job from start to finish: plan, solve, check, value, and judge."""

import math
import time
from contextlib import suppress
from dataclasses import replace

from fipde_cli.errors import Unbounded
from fipde_cli.interrupts import OutOfTime
from fipde_cli.iteration.journal import Journal
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Observer, Snapshot
from fipde_cli.iteration.settings import PROXIMAL_METHODS
from fipde_cli.iteration.time_limit import TimeLimit
from fipde_cli.kernels import (
    heap,
    helpers,
    threads,
)
from fipde_cli.model.language.parts import independent_parts
from fipde_cli.model.language.smoothness import discontinuity_warnings
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.resources import memory_limit, shortages
from fipde_cli.solvers.catalog import run_method
from fipde_cli.solvers.collocation.spec import COLLOCATION
from fipde_cli.solvers.riccati.solver import exact_value
from fipde_cli.solvers.riccati.spec import LONG_RUN
from fipde_cli.solving.attempts import Attempts, Context
from fipde_cli.solving.certify import is_smooth
from fipde_cli.solving.job import Job
from fipde_cli.solving.likely_kernels import likely_kernels
from fipde_cli.solving.measure import describe_outcome, value_outcome
from fipde_cli.solving.parts import by_parts
from fipde_cli.solving.plan import Profile, may_split
from fipde_cli.solving.result import Result
from fipde_cli.solving.status import judge

_SHOWN_FALL = 12  # A problem that is known to be unbounded gets this many iterations, which show the fall of its cost.
_NO_TIME = 1e-3  # A share of a study's time may be zero, and a stored limit must still count as one.


def solve_job(
    job: Job,
    observer: Observer,
    snapshot: Snapshot | None = None,
    thread_count: int | None = None,
    limit: TimeLimit | None = None,
) -> Result:
    started, seed, limit, journal = time.perf_counter(), job.settings.seed, limit or TimeLimit(), Journal(snapshot)
    with threads.using(thread_count), heap.reusing_memory(), shortages() as refused:
        # A run that resumes does not repeat the refinements that were refused, and must still report them.
        refused += journal.get("shortages") or []
        journal.put("shortages", refused)
        observer.stage("Compiling the model")
        helpers.compile_ahead(likely_kernels(job))
        problem = Problem(job.model)
        outcome, reference = _solved(Context(problem, job.settings, observer, job.base, journal, limit))
        heap.return_freed_memory()
        if (outcome.certificate is None and not job.model.extended) or (
            outcome.certificate and outcome.certificate.scope == "local"
        ):  # A best response would see these.
            outcome.warnings[:0] = discontinuity_warnings(job.model)
        outcome.warnings[:0] = [*job.model.remarks, *job.warnings]
        if outcome.policy is not None:
            observer.stage("Valuing the control")
        value_outcome(problem, outcome, seed, limit)
        statistics, particles = describe_outcome(problem, outcome, seed, limit)
    memory_wanted = min(refused, default=None)
    return Result(
        outcome=outcome,
        verdict=judge(outcome, job.settings, job.spec.rival, _limits_met(memory_wanted, limit)),
        reference=reference,
        statistics=statistics,
        particles=particles,
        memory_wanted=memory_wanted,
        time_limit=max(limit.seconds or 0, _NO_TIME) if limit.reached else None,
        seconds=time.perf_counter() - started,
    )


def find_control(job: Job, problem: Problem, observer: Observer, assess: bool = True) -> Outcome:
    """Run the job's own method, with no check but any of its own."""
    return _unchecked(Context(problem, job.settings, observer, job.base), assess)


def _solved(context: Context) -> tuple[Outcome, float | None]:
    """Return the outcome, with the exact value if the Riccati equations give it."""
    problem, s, reference = context.problem, context.settings, None
    try:
        model = problem.model
        by_paths = model.features <= COLLOCATION.features and not COLLOCATION.lacking(model)
        if model.extended:
            profile = Profile(
                model.features,
                problem.states,
                exact=model.features <= LONG_RUN.features and not LONG_RUN.lacking(model),
                by_paths=by_paths,
                exact_end=any(c.final and c.equality and not c.on_law for c in model.constraints),
                must_exit=model.horizon == math.inf and not model.nonsmooth.discount,
            )
            outcome = Attempts(context, profile).run()
            return outcome, outcome.reference
        with context.limit.searching():
            reference, unbounded = exact_value(problem)
            if unbounded:
                return _unbounded(context, f"The problem is unbounded below: {unbounded}."), reference
        profile = Profile(
            problem.model.features,
            problem.states,
            exact=reference is not None,
            continuous=not any(discontinuity_warnings(problem.model)),
            smooth=problem.noisy and is_smooth(problem),
            by_paths=by_paths,
            linear=bool(problem.linear.all()),
            norms=any(any(penalty.l1) or penalty.l2 for penalty in model.nonsmooth.penalties),
        )
        if may_split(profile, s) and (parts := independent_parts(problem.model)):
            return by_parts(context, parts, lambda part: _solved(part)[0]), None
        return Attempts(context, profile).run(), reference
    except OutOfTime:
        return Outcome(failure="No control had been found by then.", out_of_time=True, method=s.method), reference


def _unchecked(context: Context, assess: bool = True) -> Outcome:
    return run_method(replace(context.task(context.settings, context.given_start()[0]), assess=assess))


def _unbounded(context: Context, reason: str) -> Outcome:
    s, history = context.settings, []
    if s.method in PROXIMAL_METHODS:
        brief = replace(s, max_iterations=min(s.max_iterations or _SHOWN_FALL, _SHOWN_FALL), base="none")
        with suppress(OutOfTime):
            history = _unchecked(replace(context, settings=brief, stored=None)).history
    return Outcome(history=history, failure=str(Unbounded(reason, advise=True)), method=s.method)


def _limits_met(memory_wanted: float | None, limit: TimeLimit) -> str | None:
    texts = []
    if memory_wanted is not None:
        texts.append(
            f"Memory stopped the refinement: it needed about {memory_wanted / 2**20:.0f} MB, and the limit is "
            f"{memory_limit() / 2**20:.0f} MB. Run it again with more memory."
        )
    if limit.reached:
        texts.append("The time limit ended the work early. Repeat the run with a larger --time-limit to go on.")
    return " ".join(texts) or None
