"""NNPG (Carmona and Lauriere), the paper's rival: minimise the Euler cost over the weights of a perceptron a(t, x; w).

An iteration is a set number of Adam steps, each on fresh paths. There is no stopping rule, so the number of iterations
is always fixed. The residual is the norm of the gradient in w, relative to the cost of no control.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.iteration.driver import Solver
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Row
from fipde_cli.iteration.task import Task
from fipde_cli.montecarlo import coverage
from fipde_cli.montecarlo.euler import simulate, zero_control
from fipde_cli.montecarlo.sample import Sample, Stream, draw, generator
from fipde_cli.policies.box import Box
from fipde_cli.policies.inputs import Inputs
from fipde_cli.policies.perceptron import Perceptron
from fipde_cli.solvers.fipde.adjoint.network.optimiser import Adam
from fipde_cli.solvers.nnpg import stabilised
from fipde_cli.solvers.nnpg.training import PolicyGradient, output_scales

_HARM = 0.02  # A cost that is this share above that of no control is more than the noise of training.
_FIRST_WEIGHTS = 0.1  # The output layer starts this small, so that the first policy is near no control.


def solver(task: Task) -> Solver[Any]:
    return stabilised.StabilisedNnpg(task) if stabilised.suits(task) else Nnpg(task)


@dataclass(frozen=True)
class NnpgState:
    adam: Array  # the weights, with Adam's averages
    row: Row | None = None
    first_cost: float = math.nan


@dataclass(frozen=True)
class _Setup:
    gradient: PolicyGradient
    adam: Adam
    sample: Sample
    uncontrolled_cost: float
    cost_size: float


class Nnpg(Solver[NnpgState]):
    @cached_property
    def _setup(self) -> _Setup:
        problem, s, refine = self.problem, self.settings, self.task.given.time_steps is None
        path = coverage.first_path(problem, zero_control(problem), s.time_steps, s.particles, s.seed, refine)
        sample = draw(problem.model, s.particles, len(path.laws) - 1, generator(s.seed, Stream.SOLVE))
        box = coverage.fit_box(problem, path, coverage.default_margin(problem))
        box = replace(box, spread=np.maximum(box.spread, np.ptp(coverage.extent(path), 0) / 4))
        network = Perceptron.of(1 + len(Inputs(box).origin), problem.controls, s.depth, s.width, s.activation, s.paper)
        gradient = PolicyGradient(problem, box, network, *output_scales(problem, path, sample, box))
        adam = Adam(s.learning_rate, s.iterations * s.adam_steps, s.schedule)
        return _Setup(gradient, adam, sample, path.cost, path.cost_size)

    def init(self) -> NnpgState:
        weights = self._setup.gradient.network.initial(generator(self.settings.seed, Stream.NETWORK), _FIRST_WEIGHTS)
        return NnpgState(self._setup.adam.start(weights))

    def step(self, state: NnpgState) -> NnpgState:
        setup, s, iteration = self._setup, self.settings, 0
        if state.row is not None:
            iteration = state.row.iteration + 1
            random = generator(s.seed, Stream.BATCH, iteration)
            objective = partial(_on_fresh_batch, setup.gradient, s.batch, setup.sample.steps, random)
            adam = setup.adam.run(state.adam, setup.gradient.network.size, objective, s.adam_steps)
            state = replace(state, adam=adam)
        cost, gradient = setup.gradient.cost_and_gradient(self._weights(state), setup.sample)
        residual = math.sqrt(gradient @ gradient) / (setup.cost_size or 1)
        row = Row(iteration, cost, residual, setup.adam.rate_at(state.adam))
        return replace(state, row=row, first_cost=state.first_cost if iteration else cost)

    def row(self, state: NnpgState) -> Row:
        assert state.row is not None
        return state.row

    def done(self, state: NnpgState) -> bool:
        return False

    def finish(self, state: NnpgState) -> Outcome:
        problem, setup, weights = self.problem, self._setup, self._weights(state)
        # The box only limits where the policy is applied, so it must hold the particles that the policy produces.
        box = setup.gradient.box
        everywhere = _merged(box, replace(box, low=box.low - 1e9 * box.width, high=box.high + 1e9 * box.width))
        path = simulate(problem, setup.gradient.policy(weights, everywhere), setup.sample)
        reach = coverage.fit_box(problem, path, coverage.default_margin(problem))
        used = {"time_steps": setup.sample.steps, "particles": self.settings.particles}
        outcome = Outcome(setup.gradient.policy(weights, _merged(box, reach)), used=used)
        allowed = min(state.first_cost, setup.uncontrolled_cost) + _HARM * setup.cost_size
        if not problem.game and state.row and state.row.value > allowed:
            outcome.unmet_rule = "Training left the cost above that of no control. Try a lower --learning-rate."
        return outcome

    def explain(self, error: NumericalError, history: list[Row]) -> str:
        return f"After iteration {len(history)}, {error}."

    def _weights(self, state: NnpgState) -> Array:
        return state.adam[0, : self._setup.gradient.network.size].copy()


def _on_fresh_batch(
    gradient: PolicyGradient, paths: int, steps: int, random: np.random.Generator, weights: Array
) -> tuple[float, Array]:
    return gradient.cost_and_gradient(weights, draw(gradient.problem.model, paths, steps, random))


def _merged(box: Box, other: Box) -> Box:
    """Return the first box, grown to hold the second."""
    low, high = np.minimum(box.low, other.low), np.maximum(box.high, other.high)
    return replace(box, low=np.where(box.periodic, box.low, low), high=np.where(box.periodic, box.high, high))
