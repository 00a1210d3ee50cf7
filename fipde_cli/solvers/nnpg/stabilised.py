"""NNPG for one agent with many states, whose paths may blow up without control.

To be a fair rival it gets shooting's first control, network and time steps. Only the training is its own: plain Adam.
"""

import math
from dataclasses import dataclass, replace

from fipde_cli.errors import NumericalError
from fipde_cli.iteration.driver import Solver
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Row
from fipde_cli.iteration.task import Task
from fipde_cli.model.language.features import GRID_STATES
from fipde_cli.montecarlo.sample import Stream, generator
from fipde_cli.policies.field import Policy
from fipde_cli.solvers.shooting.setup import Setup
from fipde_cli.solvers.shooting.training import TrainingStage, progress


def suits(task: Task) -> bool:
    """The paper's perceptron stays for crowds, few states, and anyone who asks for its parts."""
    problem, given = task.problem, task.given
    return problem.states > GRID_STATES and not (
        problem.mean_field or given.paper or given.activation or given.schedule
    )


@dataclass(frozen=True)
class StabilisedState:
    best: Policy
    starts: dict[str, int]
    lowest_cost: float = math.inf
    iteration: int = -1
    cost: float = math.nan
    stopped: bool = False


class StabilisedNnpg(Solver[StabilisedState]):
    resumable = False  # One schedule of the learning rate spans all iterations, inside a generator.

    def init(self) -> StabilisedState:
        s, self._setup = self.settings, Setup(self.task)
        candidates, starts = self._setup.candidates()
        stage = TrainingStage(s.iterations * s.adam_steps, s.batch, s.learning_rate, self._setup.times, rotate=False)
        random = generator(s.seed, Stream.BATCH)
        self._policies = progress(self.problem, candidates[0].policy, stage, random, s.adam_steps)
        return StabilisedState(candidates[0].policy, starts)

    def step(self, state: StabilisedState) -> StabilisedState:
        policy = next(self._policies, None)
        if policy is None:
            return replace(state, stopped=True)
        cost = self._setup.cost(policy, halvings=1)
        state = replace(state, iteration=state.iteration + 1, cost=cost)
        return replace(state, best=policy, lowest_cost=cost) if cost < state.lowest_cost else state

    def row(self, state: StabilisedState) -> Row:
        return Row(state.iteration, state.cost, math.nan)

    def done(self, state: StabilisedState) -> bool:
        return False

    def cannot_continue(self, state: StabilisedState) -> str | None:
        return "the training kept leaving the finite numbers" if state.stopped else None

    def finish(self, state: StabilisedState) -> Outcome:
        used = {"time_steps": len(self._setup.times) - 1, "particles": self._setup.particles}
        return Outcome(self._setup.boxed(state.best), used=used, starts=state.starts)

    def explain(self, error: NumericalError, history: list[Row]) -> str:
        return f"After iteration {history[-1].iteration}, {error}." if history else f"At the first guess, {error}."
