"""NNPG for one agent with many states, whose paths may blow up without control.

To be a fair rival it gets shooting's first control, network and time steps. Only the training is its own: plain Adam.
"""

import math
import time

import numpy as np

from fipde_cli.errors import NumericalError
from fipde_cli.iteration.progress import Outcome, Row
from fipde_cli.iteration.task import Task
from fipde_cli.model.language.definition import GRID_STATES
from fipde_cli.montecarlo.sample import Stream, generator
from fipde_cli.solvers.shooting.course import Course
from fipde_cli.solvers.shooting.training import TrainingStage, progress


def suits(task: Task) -> bool:
    """The paper's perceptron stays for crowds, few states, and anyone who asks for its parts."""
    problem, given = task.problem, task.given
    return problem.states > GRID_STATES and not (
        problem.mean_field or given.paper or given.activation or given.schedule
    )


def solve(task: Task) -> Outcome:
    """An interrupted run starts again, and so reaches the same numbers."""
    s, clock = task.settings, time.perf_counter()
    try:
        course = Course(task)
        candidates, tried = course.candidates()
    except NumericalError as error:
        return Outcome("diverged", [], failure=f"At the first guess, {error}.")
    stage = TrainingStage(s.iterations * s.adam_steps, s.batch, s.learning_rate, course.times, rotate=False)
    history: list[Row] = []
    best, lowest = candidates[0].policy, math.inf
    for policy in progress(task.problem, best, stage, generator(s.seed, Stream.BATCH), s.adam_steps):
        cost = course.cost(policy, halvings=1)
        best, lowest = (policy, cost) if cost < lowest else (best, lowest)
        history.append(Row(len(history), cost, math.nan, math.nan, time.perf_counter() - clock))
        task.observer.iteration(history, {"history": np.array(history, float)}.copy)
    used = {"time_steps": len(course.times) - 1, "particles": course.particles}
    return Outcome("completed", history, course.boxed(best), used=used, starts=tried)
