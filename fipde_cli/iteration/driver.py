"""The outer loop of every method.

A solver states the mathematics: a first state, a step from one state to the next, and a stopping rule. The driver
does the rest in the same way for all of them:

- `--iterations N` gives the rows 0 to N, whatever the stopping rule says. `--max-iterations N` gives at most those.
- `--tolerance` bounds the last row's residual, and `--accuracy` the control's estimated error.
- Each state is recorded in the task's journal, from which an interrupted run resumes.
- When the time limit is reached, the control of the last whole step is returned.
"""

import time
from abc import ABC, abstractmethod
from functools import partial
from typing import ClassVar, Generic, TypeVar

from fipde_cli import interrupts
from fipde_cli.errors import NumericalError
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Row
from fipde_cli.iteration.task import Task

State = TypeVar("State")


class Solver(ABC, Generic[State]):
    """A state is a frozen dataclass that holds all that later steps read. A solver's own attributes are only caches."""

    resumable: ClassVar[bool] = True  # Otherwise an interrupted run starts again.

    def __init__(self, task: Task) -> None:
        self.task, self.problem, self.settings = task, task.problem, task.settings

    @abstractmethod
    def init(self) -> State:
        """Return the state from which the first step starts."""

    @abstractmethod
    def step(self, state: State) -> State:
        """Return the next state."""

    @abstractmethod
    def row(self, state: State) -> Row:
        """Return the row for a state that `step` made. It replaces any rows from the same iteration on."""

    @abstractmethod
    def done(self, state: State) -> bool:
        """Tell whether the stopping rule is met, or a further step is not worth its work."""

    def cannot_continue(self, state: State) -> str | None:
        """Return the reason why no further step is possible, if there is one."""
        return None

    @abstractmethod
    def finish(self, state: State) -> Outcome:
        """Return the control with what is known of it. The driver adds the history."""

    def provisional(self, state: State) -> Outcome:
        """Return the best control so far, with little work. The state may be that of `init`."""
        return self.finish(state)

    @abstractmethod
    def explain(self, error: NumericalError, history: list[Row]) -> str:
        """Return the message for a computation that left the finite numbers."""


def iterate(solver: Solver[State]) -> Outcome:
    """Run the solver to its end. This raises `OutOfTime` only if there is no control yet."""
    run = _Run(solver)
    try:
        outcome = run.to_the_end()
    except NumericalError as error:
        outcome = Outcome(failure=solver.explain(error, run.history))
    task = solver.task
    outcome.history, outcome.method = run.history, task.given.method
    outcome.fixed_work = outcome.fixed_work or task.fixed_iterations
    if outcome.ended_well:
        outcome.failure = _unmet_demand(task, outcome)
    return outcome


def final_state(solver: Solver[State]) -> State:
    """Run a solver that serves as a check, and return its last state. Errors are the caller's to report."""
    run = _Run(solver)
    run.begin()
    try:
        run.steps()
    except interrupts.OutOfTime:
        if not run.history:
            raise
    return run.state


class _Run(Generic[State]):
    state: State

    def __init__(self, solver: Solver[State]) -> None:
        self.solver, self.task, self.history = solver, solver.task, list[Row]()
        self._started = time.perf_counter()

    def begin(self) -> None:
        if recorded := self.task.journal.get("iteration"):
            self.history, self.state = recorded
            self._started -= self.history[-1].seconds
        else:
            self.state = self.solver.init()

    def to_the_end(self) -> Outcome:
        self.begin()
        try:
            warnings = self.steps()
            outcome = self.solver.finish(self.state)
        except interrupts.OutOfTime:
            with interrupts.deadline(float("inf"), lambda: None):
                outcome = self.solver.provisional(self.state)
            if outcome.policy is None:
                raise
            outcome.out_of_time = True
            return outcome
        if outcome.ended_well:
            outcome.warnings += warnings
        return outcome

    def steps(self) -> list[str]:
        """Step until something ends the iteration. Return a warning if that was before the number asked for."""
        solver, fixed, last = self.solver, self.task.fixed_iterations, self.task.last_iteration
        while True:
            if self.history:
                iteration = self.history[-1].iteration
                if iteration >= last or (not fixed and solver.done(self.state)):
                    return []
                if reason := solver.cannot_continue(self.state):
                    return [f"Only {iteration} of {last} iterations were made: {reason}."] if fixed else []
            interrupts.check()
            self.state = solver.step(self.state)
            self._record(solver.row(self.state)._replace(seconds=time.perf_counter() - self._started))

    def _record(self, row: Row) -> None:
        self.history = [*self.history[: row.iteration], row]
        if self.solver.resumable:
            self.task.journal.put("iteration", (self.history, self.state))
        self.task.observer.iteration(self.history, partial(self.task.journal.snapshot, row.iteration))


def _unmet_demand(task: Task, outcome: Outcome) -> str | None:
    """Return a failure if the user's own tolerance or accuracy was not reached."""
    given, error = task.given, outcome.control_error
    if given.accuracy and "accuracy" in task.spec.reads and (error is None or error > given.accuracy):
        reached = "could not be estimated" if error is None else f"is estimated at {error:.2g}"
        return f"The control's error {reached}, and finer settings are past the limit. Try a larger --accuracy."
    if given.tolerance and "tolerance" in task.spec.reads and not outcome.fixed_work:
        residual = outcome.history[-1].residual if outcome.history else float("inf")
        if not residual <= given.tolerance:
            return f"The residual ended at {residual:.2g}, above {given.tolerance:.2g}. Try a larger --tolerance."
    return None
