"""A tracker's network, trained on the exact gradient of the simulated cost."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.kernels import processes
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.sample import Sample, draw
from fipde_cli.policies.field import Policy
from fipde_cli.policies.tracker import TrackerField
from fipde_cli.solvers.shooting import tuning
from fipde_cli.solvers.shooting.rollout import gradient_of
from fipde_cli.solvers.shooting.scores import branches, can_score
from fipde_cli.solvers.shooting.soap import Optimiser

_BATCH_SECONDS = 1e-3  # about, to draw one. This decides only when to use another process.


@dataclass(frozen=True)
class TrainingStage:
    steps: int
    batch: int
    rate: float
    times: Array
    noise_boost: float = 1.0  # The noise starts this many times too strong.
    rotate: bool = True
    scored: bool = False  # whether the adjoint is blended with its likelihood-ratio estimate

    @property
    def copies(self) -> int:
        """The number of paths from each start that the likelihood-ratio estimate takes, or 0 without it."""
        return tuning.COPIES if self.scored else 0


def train(problem: Problem, policy: Policy, stage: TrainingStage, random: np.random.Generator) -> Policy:
    *_, trained = progress(problem, policy, stage, random, stage.steps)
    return trained


def progress(
    problem: Problem, policy: Policy, stage: TrainingStage, random: np.random.Generator, every: int
) -> Iterator[Policy]:
    """The policy at the start, after every `every` steps, and at the end.

    The rate rises, and then falls to nothing. A step that leaves the finite numbers is taken back.
    """
    field = policy.field
    assert isinstance(field, TrackerField)
    optimiser, safe, setbacks = Optimiser(field.weights, stage.rotate), field.weights, 0
    drawn = (_batch(problem, stage, random) for _ in count())
    with closing(processes.ahead(drawn, stage.steps * _BATCH_SECONDS)) as batches:
        sample = next(batches)
        for step in range(stage.steps):
            interrupts.advance(step + 1, stage.steps)
            if step % every == 0:
                yield replace(policy, field=field.with_weights([weight.copy() for weight in optimiser.weights]))
            boost = stage.noise_boost ** max(1 - step / (tuning.COOLING * stage.steps), 0)
            current = replace(policy, field=field.with_weights(optimiser.weights))
            try:
                gradients = gradient_of(
                    problem, current, replace(sample, increments=boost * sample.increments), stage.copies
                )
            except NumericalError:
                optimiser, setbacks = Optimiser(safe, stage.rotate), setbacks + 1
                if setbacks > tuning.SETBACKS:
                    break
                continue
            finally:  # This lets the other process draw during the optimiser's step, which uses one core.
                sample = next(batches)
            if step % tuning.WARM_UP == 0:
                safe = [weight.copy() for weight in optimiser.weights]
            ramp = min((optimiser.steps + 1) / tuning.WARM_UP, 1 - step / stage.steps)
            optimiser.step(gradients, stage.rate * tuning.SETBACK_FACTOR**setbacks * ramp)
    yield replace(policy, field=field.with_weights(optimiser.weights))


def scores_help(problem: Problem, policy: Policy, stage: TrainingStage, random: np.random.Generator) -> bool:
    """Tell whether the gradient has less variance with the likelihood-ratio estimate of the adjoint."""

    def scatter(scored: bool) -> float:
        own = replace(stage, scored=scored)
        try:
            tries = [
                gradient_of(problem, policy, _batch(problem, own, random), own.copies)
                for _ in range(tuning.SCATTER_TRIES)
            ]
        except NumericalError:
            return math.inf
        return float(sum(np.var(layer, axis=0).sum() for layer in zip(*tries)))

    return can_score(problem) and scatter(True) < scatter(False)


def _batch(problem: Problem, stage: TrainingStage, random: np.random.Generator) -> Sample:
    times, copies = _shifted(stage.times, random), stage.copies
    if not copies:
        return draw(problem.model, 1 if problem.model.deterministic else stage.batch, times, random)
    starts = draw(problem.model, 2 * (distinct := max(stage.batch // copies, 1)), 1, random).start[:, :distinct]
    return branches(problem, starts, copies, times, random)


def _shifted(times: Array, random: np.random.Generator) -> Array:
    """Return as many steps, at other times. On fixed ones the network would learn to exploit the rule's errors."""
    steps = len(times) - 1
    places: Array = np.r_[0, np.arange(1, steps) + random.uniform(-0.5, 0.5), steps]
    return np.interp(places, np.arange(steps + 1), times)
