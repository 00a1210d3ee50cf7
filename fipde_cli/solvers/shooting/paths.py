"""Paths under a feedback by Heun's rule, and the exact gradient of their cost.

With b and f taken under the feedback, a step of length h has a predictor and a corrector:

    X* = X + h b(t, X) + sigma dW,    X' = X* + h/2 (b(t + h, X*) - b(t, X)),    cost += h/2 (f(t, X) + f(t + h, X*)).

With G(X, Y) the total derivative of f + b . Y in X, through the feedback too, the discrete adjoint is

    P = h/2 G(X*, Y'),    Y* = Y' + P,    Y = Y* + h/2 G(X, Y* + P) + D sigma^T Y* dW,    Y(T) = Dg.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.model.runtime.law import Law
from fipde_cli.model.runtime.pairsum import PairSummer
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import heun_corrector
from fipde_cli.montecarlo.sample import Sample
from fipde_cli.policies.field import Policy
from fipde_cli.policies.in_time import between
from fipde_cli.policies.tracker import TrackerField
from fipde_cli.solvers.shooting.scores import Scores


def controlled_noise(problem: Problem) -> list[int]:
    """Return the states whose noise depends on a control."""
    return sorted({state for state, _, sigma in problem.compiled.derivation.noise if sigma.has("a")})


@dataclass
class Stage:
    """One reading of the policy. `slope` is that of the cost in the controls, per unit of time, once it is known."""

    law: Law
    weight: float
    raw: Array  # before the proximal map
    population: Law | None = None  # if the particles are single agents within this law
    slope: Any = None
    adjoint: Any = None  # at the start of a step
    cotangent: Any = None  # the derivative of the whole cost in `raw`


class Paths:
    """A tracker's feedback counts in the gradient. Any other policy's controls are held as they are.

    The particles are the population, unless they are single agents `within` other paths. Those must end with the same
    steps, and have had their backward pass, since their mean-field terms and multipliers are frozen.
    """

    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        x: Array,
        times: Array,
        increments: Array,
        keep: bool = True,
        within: "Paths | None" = None,
    ) -> None:
        self.problem, self.policy, self.increments, self.keep = problem, policy, increments, keep
        self.field = policy.field if isinstance(policy.field, TrackerField) else None
        self.stages: list[Stage] = []
        self._summer = PairSummer()
        self._populations = iter([stage.law for stage in within.stages[-2 * len(increments) :]] if within else ())
        self._final_population = within.final if within else None
        self.cost = self.size = 0.0
        x = problem.wrap(x.copy())
        for t, later, noise in zip(times.tolist(), times[1:].tolist(), increments):
            interrupts.check()
            x = self._step(x, t, later, noise)
        if within:
            self.final: Law = replace(within.final, cloud=problem.terminal.points(within.final, x))
        else:
            self.final = problem.terminal.law(problem.horizon, x)
        terminal = problem.terminal.mean_cost(self.final)
        self.cost, self.size = self.cost + terminal, self.size + abs(terminal)
        if not math.isfinite(self.cost):
            raise NumericalError("the cost of the paths is not finite")

    @classmethod
    def of(
        cls, problem: Problem, policy: Policy, sample: Sample, keep: bool = True, within: "Paths | None" = None
    ) -> "Paths":
        assert sample.times is not None
        return cls(problem, policy, sample.start, sample.times, sample.increments, keep, within)

    @property
    def at_times(self) -> list[Stage]:
        """A stage for each of the times: the first of every step, and then the last of all."""
        return [*self.stages[::2], self.stages[-1]]

    def _step(self, x: Array, t: float, later: float, noise: Array) -> Array:
        # A coefficient that is discontinuous at an end of the step is read within it.
        dt, inward = later - t, (later - t) / 2 if self.problem.model.timeline.switches else 0.0
        first = self._read(t + inward, x, dt / 2)
        predictor, running = self.problem.advance(first.law, noise, dt)
        moved, more = heun_corrector(self.problem, first.law, self._read(later - inward, predictor, dt / 2).law, dt)
        variate = self.policy.control_variate(first.law.t, first.raw, noise)
        self.cost += dt / 2 * (running + more) - float(variate.mean())
        self.size += dt / 2 * abs(running + more)
        return moved

    def _read(self, t: float, x: Array, weight: float) -> Stage:
        raw = self.policy.field.nearest(t, x)
        a = self.policy.from_raw(t, raw.copy()) if self.problem.nonsmooth.present else raw
        if population := next(self._populations, None):
            law = replace(population, cloud=self.problem.running.points(population, x, a))
        else:
            law = self.problem.running.law(t, x, a, self._summer)
        stage = Stage(law, weight, raw, population)
        if self.keep:
            self.stages.append(stage)
        return stage

    def backward(self, copies: int = 0) -> tuple[Array, Array]:
        """Fill in each stage's slope, and return each particle's adjoint at the start and the z of the first step.

        If the paths are so many `scores.branches` of each start, the adjoint is blended with their likelihood-ratio
        estimate.
        """
        problem, scores = self.problem, Scores.of(self.problem, self.own_costs(), copies) if copies else None
        if self._final_population is None:
            problem.terminal.set_multipliers(self.final)
        y = problem.terminal.gradient(self._final_population or self.final, self.final.cloud)
        no_z = np.zeros((len(problem.z_entries), y.shape[1]))
        for first, second, noise in zip(self.stages[-2::-2], self.stages[::-2], self.increments[::-1]):
            interrupts.check()
            corrector = self._total_derivative(second, y, no_z, None)
            at_predictor = y + corrector
            if scores:
                variate_slopes = self.policy.variate_slopes(first.law.t, first.raw)
                at_predictor = scores.blended(at_predictor, first.law, noise, 2 * first.weight, variate_slopes)
            z = np.array([at_predictor[i] * noise[k] / first.weight for i, k in problem.z_entries]).reshape(no_z.shape)
            first.adjoint = y = at_predictor + self._total_derivative(first, at_predictor + corrector, z, noise)
        return y, z / 2  # The stage has half of the step's weight, and all of its noise.

    def weight_gradient(self, held: bool = False) -> list[Array]:
        """Return the gradient of the particles' total cost in the weights. Call `backward` first.

        Where the proximal map holds a control, the exact gradient is 0. So this one ignores the map, and can free it.

        In Heun's rule the first control of a step bears all of its noise, and the second earns half of its drift
        without any. A network would exploit that, above all at the horizon. So if controls scale the noise, the
        gradient should be that for a change which is `held` over each step.
        """
        field, read, unit = self.field, self.stages, 1 / (self.size or 1.0)
        assert field is not None
        if held:
            read = [replace(first, slope=first.slope + second.slope) for first, second in zip(read[::2], read[1::2])]
        parts = (field.weight_gradient(s.law.t, s.law.cloud.x, s.weight * s.slope, unit) for s in read)
        return field.unpacked(reduce(np.add, parts))

    def own_costs(self) -> Array:
        """Return each particle's cost, less its control variate."""
        problem, costs = self.problem, self.problem.terminal.costs(self.final, self.final.cloud)
        for stage in self.stages:
            law = stage.law
            costs += stage.weight * problem.running.costs(law, law.cloud)
            costs += stage.weight * problem.nonsmooth.costs(law.cloud.a, law.t) if problem.nonsmooth.present else 0
        for stage, noise in zip(self.stages[::2], self.increments):
            costs -= self.policy.control_variate(stage.law.t, stage.raw, noise)
        return costs

    def _total_derivative(self, stage: Stage, y: Array, z: Array, noise: Array | None) -> Array:
        """Return h/2 G(X, y) at a stage, and store the slope in its controls."""
        problem, law = self.problem, stage.law
        if stage.population is None:
            problem.running.set_multipliers(law, y, z)
        derivatives = problem.running.gradient(stage.population or law, law.cloud, y, z)
        in_states, stage.slope = stage.weight * derivatives[: problem.states], derivatives[problem.states :]
        if self.field is None:
            return in_states
        nonsmooth, tau = problem.nonsmooth, self.policy.tau(law.t)
        if nonsmooth.present and self.policy.thresholds is not None:  # (raw - a) / tau is a subgradient of l.
            stage.slope = stage.slope + (stage.raw - law.cloud.a) / tau
        cotangent = stage.weight * stage.slope
        if nonsmooth.present:
            sizes = between(self.field.times, self.field.reference.size, law.t)
            cotangent = nonsmooth.pull_back(stage.raw, tau, cotangent, sizes, law.t)
        if noise is not None and self.policy.variate_coefficients is not None:
            # Near the optimum the control variate cancels the noise in the adjoint, as it does in the cost.
            cotangent += between(self.field.times, self.policy.variate_coefficients, law.t) @ noise
        stage.cotangent = cotangent
        return in_states + self.field.pull_back(law.t, law.cloud.x, cotangent, 1 / (self.size or 1.0))
