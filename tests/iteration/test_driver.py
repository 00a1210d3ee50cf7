"""The driver and the fixed-point iteration, on problems that have nothing to do with control."""

import time
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import MINIMAL, problem_of

from fipde_cli.errors import NumericalError
from fipde_cli.interrupts import OutOfTime
from fipde_cli.iteration.anderson import DescentUpdate, EquilibriumUpdate
from fipde_cli.iteration.certificate import Certificate
from fipde_cli.iteration.driver import Solver, iterate
from fipde_cli.iteration.fixed_point import fixed_point
from fipde_cli.iteration.journal import Journal
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Row
from fipde_cli.iteration.settings import Settings
from fipde_cli.iteration.task import Task
from fipde_cli.iteration.time_limit import TimeLimit
from fipde_cli.schemes.scheme import BestResponse, Residual
from fipde_cli.solvers.hjb.spec import SEMI_LAGRANGIAN


@dataclass
class Halving(Solver):
    """Its state is the iteration, and its residual halves with each step."""

    task: Task
    blocked_at: int = 99
    breaks_at: int = 99
    pause: float = 0.0

    def init(self):
        return -1

    def step(self, state):
        time.sleep(self.pause)
        if state + 1 == self.breaks_at:
            raise NumericalError("it overflowed")
        return state + 1

    def row(self, state):
        return Row(state, 1.0, 0.5**state)

    def done(self, state):
        return state >= 4

    def cannot_continue(self, state):
        return "there is no room" if state >= self.blocked_at else None

    def finish(self, state):
        return Outcome("a policy" if state >= 0 else None, control_error=0.1)

    def explain(self, error, history):
        return f"After {len(history)} rows, {error}."


def run(options=None, **settings):
    return iterate(Halving(Task(problem_of(MINIMAL), Settings("hjb", **settings), SEMI_LAGRANGIAN), **(options or {})))


@pytest.mark.parametrize(
    ("settings", "last"), [({}, 4), ({"iterations": 0}, 0), ({"iterations": 9}, 9), ({"max_iterations": 2}, 2)]
)
def test_limits_on_the_iterations(settings, last):
    outcome = run(**settings)
    assert [row.iteration for row in outcome.history] == list(range(last + 1))
    assert outcome.ended_well and outcome.fixed_work == ("iterations" in settings)


def test_iterations_that_cannot_be_made_are_named():
    assert run({"blocked_at": 2}, iterations=9).warnings == ["Only 2 of 9 iterations were made: there is no room."]
    assert run({"blocked_at": 2}).warnings == []


def test_the_users_tolerance_and_accuracy_bind():
    assert run(tolerance=0.1).failure is None and "--tolerance" in run(tolerance=0.01).failure
    assert run(accuracy=0.2).failure is None and "--accuracy" in run(accuracy=0.05).failure


def test_a_numerical_error_leaves_the_history_and_no_control():
    outcome = run({"breaks_at": 3})
    assert (outcome.policy, len(outcome.history), outcome.failure) == (None, 3, "After 3 rows, it overflowed.")


def test_a_deadline_returns_the_last_control_or_raises_without_one():
    limit = TimeLimit(0.5)
    with limit.searching():
        outcome = run({"pause": 0.05, "blocked_at": 10**9, "breaks_at": 10**9}, iterations=10**6)
    assert outcome.out_of_time and outcome.policy and limit.reached
    with pytest.raises(OutOfTime), TimeLimit(0.0).searching():
        run()


def test_a_journal_restores_values_and_their_types():
    journal = Journal()
    entry = [Row(3, -np.inf, 0.1), Certificate(np.float64(0.1) / 3, 2.0, "exact"), {"a": (1, None, "text")}]
    journal.within("attempt").put("state", [*entry, np.arange(6).reshape(2, 3)])
    *restored, array = Journal(journal.snapshot(3)).within("attempt").get("state")
    assert repr(restored) == repr(entry) and array.tolist() == [[0, 1, 2], [3, 4, 5]]
    assert Journal(journal.snapshot(3)).get("state") is None


def test_a_journal_builds_no_class_but_a_solvers_record():
    snapshot = {"description": np.array('["dataclass", ["subprocess", "Popen", ["dict", {"args": "true"}]]]')}
    with pytest.raises(ValueError, match="not a solver's record"):
        Journal(snapshot)


class Quadratic:
    """The cost is a.Qa/2 - b.a, and the best response is a Jacobi step, which overshoots and diverges by itself."""

    matrix, target = np.eye(4) + 0.9 * (1 - np.eye(4)) + np.diag([0, 0.1, 0.2, 0.3]), np.arange(1.0, 5.0)

    def start(self, controls):
        return self.forward(controls)

    def forward(self, a):
        return SimpleNamespace(controls=a, cost=a @ self.matrix @ a / 2 - self.target @ a)

    def best_response(self, flow):
        change = (self.target - self.matrix @ flow.controls) / np.diag(self.matrix)
        return BestResponse(flow.controls + change, np.empty(0), change**2 @ np.diag(self.matrix) / 2)

    def residual(self, flow, response):
        return Residual(response.controls - flow.controls)


@pytest.mark.parametrize("kind", ["equilibrium", "descent"])
def test_the_fixed_point_is_found_where_plain_best_responses_diverge(kind):
    scheme, start = Quadratic(), np.zeros(4)
    assert np.abs(np.linalg.eigvals(np.eye(4) - scheme.matrix / np.diag(scheme.matrix)[:, None])).max() > 2
    if kind == "descent":
        update = DescentUpdate(scheme, start)
    else:
        update = EquilibriumUpdate(scheme, start, lambda response, residual: response.exploitability)
    progress = fixed_point(update, lambda so_far: so_far.best.exploitability < 1e-12, 40)
    assert progress.best.flow.controls == pytest.approx(np.linalg.solve(scheme.matrix, scheme.target), abs=1e-4)


def test_a_map_without_a_fixed_point_stalls():
    scheme = Quadratic()
    scheme.best_response = lambda flow: replace(Quadratic().best_response(flow), controls=flow.controls + 1)
    update = EquilibriumUpdate(scheme, np.zeros(4), lambda response, residual: 1.0)
    assert fixed_point(update, lambda so_far: False, 1000).count < 100
