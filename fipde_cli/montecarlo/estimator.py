"""The costs of several controls on the same noise, so that their differences are known far better than they are."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import zero_control
from fipde_cli.montecarlo.sample import Stream, draw, generator, subdivided
from fipde_cli.montecarlo.valuation import extrapolated_cost
from fipde_cli.policies.field import Feedback

# Euler steps to a step of the best response. A single path is cheap, and has no noise to hide their error.
_PARTS, _PARTS_WITHOUT_NOISE, _MOST_PARTS = 2, 4, 32
EXPLODED = 1e6  # times the size of a sound control's cost. A stiff penalty on a coarse grid stays well below it.
_IDLE_PARTICLES, _ROUGH = 256, 0.01


@dataclass(frozen=True)
class Estimate:
    cost: float = math.inf
    error: float = math.inf  # from the time step
    noise: float = 0.0  # the standard error, where a value function serves as a control variate
    size: float = math.inf  # the cost with no cancellation between its terms

    def exploded(self, usual_size: float, model: Definition) -> bool:
        return model.bounded_below and self.size > EXPLODED * usual_size > 0

    def beside(self, usual_size: float, model: Definition) -> "Estimate":
        """Return the plain mean instead, if a cost that is bounded below has exploded.

        A few paths then decide the control variate and the extrapolation, which may even turn the sign.
        """
        return replace(self, cost=self.size) if self.exploded(usual_size, model) else self


class CostEstimator:
    def __init__(
        self, problem: Problem, times: Array, particles: int, seed: int, value_function: Feedback | None = None
    ) -> None:
        self.problem, self.times, self.seed = problem, problem.model.timeline.with_breaks(times), seed
        self.particles = 1 if problem.model.deterministic else particles
        self.value_function = value_function if problem.model.brownians else None
        parts = _PARTS if problem.model.brownians and not problem.model.timeline.switches else _PARTS_WITHOUT_NOISE
        while parts * (len(self.times) - 1) % 4:  # Extrapolation halves the steps twice.
            parts *= 2
        self._draw(parts)

    def __call__(self, feedback: Feedback | None) -> Estimate:
        if feedback is not None:
            phase = 0.5 if self.problem.model.timeline.switches else 0.0
            with suppress(NumericalError):
                found = extrapolated_cost(self.problem, feedback, self.sample, self.value_function, phase)
                if math.isfinite(found.value):
                    # Particles come in pairs, and extrapolating doubles their noise at worst.
                    noise = 0.0 if self.problem.mean_field else 2 * found.path.scatter / math.sqrt(self.particles / 2)
                    return Estimate(found.value, abs(found.correction), noise, found.path.cost_size)
        return Estimate()

    def refined(self, feedback: Feedback, tolerance: float) -> Estimate:
        """The measure on steps short enough for this error, which later measures then use too."""
        while (found := self(feedback)).error > max(tolerance, found.noise) and self.parts < self._most_parts:
            self._draw(2 * self.parts)
        return found

    @property
    def _most_parts(self) -> int:
        return _MOST_PARTS if self.particles == 1 else _MOST_PARTS // 4

    def _draw(self, parts: int) -> None:
        times, random = subdivided(self.times, parts), generator(self.seed, Stream.CHECK)
        self.parts, self.sample = parts, draw(self.problem.model, self.particles, times, random)


def uncontrolled_cost(problem: Problem, times: Array, seed: int) -> float:
    """The cost of no control, roughly. It is infinite if these steps cannot tell it."""
    found = CostEstimator(problem, times, _IDLE_PARTICLES, seed)(zero_control(problem))
    return found.cost + found.error if found.error < _ROUGH * found.size else math.inf
