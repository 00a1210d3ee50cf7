"""What the stages of a solve ask of each kind of adjoint solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from fipde_cli.iteration.progress import Outcome
from fipde_cli.iteration.task import Task
from fipde_cli.montecarlo.sample import Sample
from fipde_cli.policies.field import Policy
from fipde_cli.solvers.fipde.adjoint.protocol import AdjointSolver
from fipde_cli.solvers.fipde.course import Course
from fipde_cli.solvers.fipde.descent import Descent, Point
from fipde_cli.solvers.fipde.resolution import Resolution


@dataclass(frozen=True)
class Move:
    """Go on along another course, from this control."""

    course: Course
    policy: Policy


class Discretisation(ABC):
    def __init__(self, task: Task) -> None:
        self.task, self.problem, self.settings = task, task.problem, task.settings

    @abstractmethod
    def solver(self, level: Resolution, sample: Sample) -> AdjointSolver: ...

    def assess(self, outcome: Outcome, descent: Descent, point: Point, course: Course, may_move: bool) -> Move | None:
        """Estimate the errors of a finished descent into `outcome`, and say how to refine it if they are too large."""
        return None
