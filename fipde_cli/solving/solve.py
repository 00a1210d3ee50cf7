"""One job from start to finish: solve, check, solve another way if the check asks for it, and value the control."""

import math
import time
from dataclasses import replace

from fipde_cli.errors import InputError, NumericalError, Unbounded
from fipde_cli.iteration.optimality import AIM
from fipde_cli.iteration.progress import Observer, Outcome, Result, Snapshot
from fipde_cli.iteration.settings import LOOPS, NAMED_BASES, RIVALS, Settings
from fipde_cli.iteration.task import Base, Task
from fipde_cli.kernels import characteristics, heap, helpers, markov_chain, minimisation, stencil, stretched, threads
from fipde_cli.kernels.jit import Kernel
from fipde_cli.model.language.definition import GRID_STATES
from fipde_cli.model.language.incentives import incentive_warnings
from fipde_cli.model.language.parts import independent_parts
from fipde_cli.model.language.smoothness import discontinuity_warnings
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.policies.guess import first_guess
from fipde_cli.resources import memory_limit, shortages
from fipde_cli.solvers.catalog import run_method, sizing_of
from fipde_cli.solvers.riccati.method import exact_value, riccati_base
from fipde_cli.solving.automatic import beyond_the_grid, polished
from fipde_cli.solving.check import check, gap_to, helper_task, judge
from fipde_cli.solving.game import among_equilibria
from fipde_cli.solving.job import Job
from fipde_cli.solving.measure import measure
from fipde_cli.solving.parts import by_parts

_SHOWN_FALL = 12  # iterations of a problem that is known to be unbounded, which show the fall in the history


def solve_job(
    job: Job, observer: Observer, snapshot: Snapshot | None = None, thread_count: int | None = None
) -> Result:
    started = time.perf_counter()
    with threads.using(thread_count), heap.reusing_memory(), shortages() as refused:
        observer.stage("Compiling the model")
        helpers.compile_ahead(_large_kernels(job))
        problem = Problem(job.model)
        outcome, reference = _solved(job.settings, job.base, problem, observer, snapshot)
        heap.return_freed_memory()
        if outcome.gap is None or outcome.gap.check == "local":  # Only a best response sees a jump.
            outcome.warnings[:0] = discontinuity_warnings(job.model)
        outcome.warnings[:0] = [*job.model.remarks, *job.settings.warnings]
        result = Result(outcome, reference=reference, memory_wanted=min(refused, default=None))
        if refused:
            _blame_memory(outcome, min(refused))
        if outcome.policy is not None:
            observer.stage("Valuing the control on fresh noise")
            measure(result, problem, outcome.policy, job.settings.seed)
        result.seconds = time.perf_counter() - started
        return result


def _large_kernels(job: Job) -> list[Kernel]:
    """Those that a job on a grid will probably need, with the largest first and then from the last to be needed."""
    if job.settings.on_cells:
        return [minimisation.minimise, markov_chain.slopes, minimisation.newton, markov_chain.step]
    if len(job.model.states) > GRID_STATES:
        return []
    checks = not job.model.linear_quadratic or job.settings.method == "hjb"
    surfaces = stretched.linear, stretched.spline_coefficients, stretched.cubic
    response = [minimisation.minimise, characteristics.q_value, characteristics.diffuse, *surfaces, minimisation.newton]
    return response * checks + [stencil.solve_lines] * (job.settings.solver == "grid" and not job.settings.paper)


def _solved(
    s: Settings, base: Base | None, problem: Problem, observer: Observer, snapshot: Snapshot | None = None
) -> tuple[Outcome, float | None]:
    """With the exact value, if the Riccati equations give it."""
    reference, unbounded = exact_value(problem)
    if unbounded:
        return _unbounded(s, problem, observer, f"The problem is unbounded below: {unbounded}."), reference
    hard = s.automatic and problem.states > GRID_STATES and reference is None and not s.fixes_work
    if hard and (parts := independent_parts(problem.model)):

        def solve_part(part: Problem) -> Outcome:
            return _solved(s.for_part(part.model), None, part, observer.stages_only())[0]

        return by_parts(problem.model, parts, solve_part, observer, s.seed), None
    return _Solve(s, base, problem, observer, reference is not None).checked(snapshot), reference


def _blame_memory(outcome: Outcome, wanted: float) -> None:
    text = (
        f"Memory stopped the refinement: it needed about {wanted / 2**20:.0f} MB, and the limit is "
        f"{memory_limit() / 2**20:.0f} MB. Run it again with more memory."
    )
    if outcome.status == "not_converged":
        outcome.failure = f"{text} {outcome.failure}"
    else:
        outcome.warnings.append(text)


def find_control(job: Job, problem: Problem, observer: Observer, assess: bool = True) -> Outcome:
    """The job's own method, with no check but any of its own."""
    return _Solve(job.settings, job.base, problem, observer, exact=False).unchecked(assess)


def _unbounded(s: Settings, problem: Problem, observer: Observer, reason: str) -> Outcome:
    history = []
    if s.method in LOOPS:
        brief = replace(s, max_iterations=min(s.max_iterations or _SHOWN_FALL, _SHOWN_FALL), base="none")
        history = _Solve(brief, None, problem, observer, exact=False).unchecked().history
    return Outcome("diverged", history, failure=str(Unbounded(reason, advise=True)), method=s.method)


class _Solve:
    def __init__(self, s: Settings, stored: Base | None, problem: Problem, observer: Observer, exact: bool) -> None:
        self.settings, self.stored, self.problem, self.observer, self.exact = s, stored, problem, observer, exact
        self.warnings: list[str] = []
        self.response: Outcome | None = None  # by best responses, if another method starts from them
        self.latest = Outcome("diverged", [], method=s.method)

    def unchecked(self, assess: bool = True) -> Outcome:
        outcome = self.method(self.base(), None, assess)
        judge(outcome, self.settings)
        return outcome

    def checked(self, snapshot: Snapshot | None) -> Outcome:
        try:
            outcome, s = self._best(snapshot), self.settings
            if self.problem.game and not (self.exact or s.on_cells or s.fixes_work or s.method in RIVALS):
                outcome = among_equilibria(self.problem, s, self.observer, outcome, self._from)
        except Unbounded as error:
            return Outcome("diverged", self.latest.history, failure=str(error), method=self.latest.method)
        if outcome.gap and outcome.gap.check == "local" and any(discontinuity_warnings(self.problem.model)):
            outcome.gap = replace(outcome.gap, amount=math.inf)
        judge(outcome, self.settings)
        outcome.warnings[:0] = [*incentive_warnings(self.problem.model), *self.warnings]
        return outcome

    def _best(self, snapshot: Snapshot | None) -> Outcome:
        s, on_grid = self.settings, self.problem.states <= GRID_STATES
        if s.on_cells:
            return self.method(self.stored if s.base in NAMED_BASES else self.base(), snapshot)
        if s.automatic and self.exact and self.problem.game:
            return run_method(helper_task("riccati", self.problem, s, self.observer))
        if s.automatic and not (on_grid or self.exact or s.fixes_work):
            return beyond_the_grid(Task(self.problem, s, sizing_of(s), self.observer), self.base, snapshot)
        outcome = self.method(self.base(), snapshot)
        if s.automatic and s.method == "hjb" and outcome.gap:
            return polished(self.problem, s, self.observer, outcome)
        better = None if self.response else check(self.problem, s, outcome, self.observer, self.exact)
        succeeded = outcome.policy is not None and outcome.gap is not None and outcome.gap.small
        takes_over = s.automatic and not succeeded and not (s.fixes_work and outcome.failure is None)
        if takes_over and not on_grid:
            return self._better(outcome, run_method(helper_task("shooting", self.problem, s, self.observer)))
        if outcome.policy is None and not (on_grid or s.paper) and s.method in LOOPS:
            outcome.failure = f"{outcome.failure} For unstable or stiff dynamics, use --method shooting."
        if succeeded or not on_grid or s.method in ("hjb", "shooting"):
            return outcome
        if takes_over:
            start = better or outcome.policy
            return self._better(outcome, self._respond(Base(start) if start else None))
        # The loop could not leave its first guess, where the cost is infinite or flat. That is no fault of the user's.
        if s.method in LOOPS and s.base is None and not s.paper and s.iterations != 0 and not outcome.history[1:]:
            self.response = self._respond(None)
            if self.response.policy is not None:
                outcome = self.method(Base(self.response.policy), None)
        return self._against_response(outcome) if self.response else outcome

    def base(self) -> Base | None:
        s = self.settings
        if s.base == "hjb" and s.method != "hjb":
            self.response = self._respond(None)
            if self.response.policy is None:
                self.warnings.append(f"{self.response.failure} Starting from no control.")
            return Base(self.response.policy) if self.response.policy else None
        if s.base is None and self.stored is None and (guess := first_guess(self.problem.model)):
            return Base(guess)
        if s.base == "riccati" or (s.base is None and s.solver in ("linear", "adam") and self.stored is None):
            try:
                return riccati_base(self.problem, s)
            except (InputError, NumericalError) as error:
                self.warnings += [f"{str(error).rstrip('.')}. Starting from no control."] if s.base else []
        return self.stored

    def method(self, base: Base | None, snapshot: Snapshot | None, assess: bool = True) -> Outcome:
        s = self.settings
        self.latest = run_method(Task(self.problem, s, sizing_of(s), self.observer, base, assess), snapshot)
        return self.latest

    def _from(self, base: Base) -> Outcome:
        if self.problem.states <= GRID_STATES:
            return self._respond(base)
        outcome = self.method(base, None)
        check(self.problem, self.settings, outcome, self.observer, self.exact)
        return outcome

    def _respond(self, base: Base | None) -> Outcome:
        return run_method(helper_task("hjb", self.problem, self.settings, self.observer, base))

    def _better(self, first: Outcome, second: Outcome) -> Outcome:
        if first.gap is None or second.gap is None:
            return second if second.policy or not first.policy else first
        return second if second.gap.amount <= first.gap.amount else first

    def _against_response(self, outcome: Outcome) -> Outcome:
        """A method that started from the best response is checked against it, and may not leave it worse."""
        s, response = self.settings, self.response
        if response is None or response.policy is None or response.gap is None or self.problem.game:
            check(self.problem, s, outcome, self.observer, self.exact)
            return outcome
        if outcome.policy is not None:
            loss = gap_to(self.problem, outcome, response.policy, s.seed).amount
            outcome.gap = replace(response.gap, amount=max(response.gap.amount + loss, 0.0))
            if loss <= AIM * response.gap.scale or s.iterations is not None or s.method not in LOOPS:
                return outcome
        self.warnings.append(f"The method {s.method} did not improve on the best response, so that is the result.")
        return response
