"""What shooting starts from: its time steps, its first controls, and the sample on which controls are compared."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.iteration.certificate import cost_scale
from fipde_cli.iteration.task import Task
from fipde_cli.model.compiler.calculus import partials
from fipde_cli.model.compiler.layers import AGENT
from fipde_cli.model.compiler.terms import symbol
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import coverage, open_loop
from fipde_cli.montecarlo.estimator import uncontrolled_cost
from fipde_cli.montecarlo.euler import Path, simulate
from fipde_cli.montecarlo.sample import Sample, Stream, draw, generator, subdivided
from fipde_cli.montecarlo.time_grid import final_layer, schedule
from fipde_cli.policies.field import Feedback, Policy
from fipde_cli.policies.guess import first_guess
from fipde_cli.policies.tracker import TrackerField
from fipde_cli.solvers.shooting import tuning
from fipde_cli.solvers.shooting.branching import risk_matters
from fipde_cli.solvers.shooting.initial_policy import boxed, first_policy, has_outgrown, linearised
from fipde_cli.solvers.shooting.paths import Paths, controlled_noise
from fipde_cli.solvers.shooting.rollout import cost_of
from fipde_cli.solvers.shooting.starts import Start, natural_sizes, optimal_paths


@dataclass(frozen=True)
class InitialPolicy:
    tracks: int  # how many optimal paths of the model without noise. With none it starts as no control.
    policy: Policy
    cost: float
    unit: float  # what a correction of unit size by its network would cost
    refitted: bool = False  # to the population, since the cost is stiff in the law


class Setup:
    def __init__(self, task: Task) -> None:
        problem, s = self.problem, self.settings = task.problem, task.settings
        self.particles = 1 if problem.model.deterministic else s.particles
        self.hidden = [s.width] * (s.depth - 1)
        self.open_loop_result, self.open_loop_path, times = self._open_loop_search()
        self.uncontrolled_cost = uncontrolled_cost(problem, times, s.seed)
        rate = coverage.fastest_rate(problem, None, self.open_loop_path) * problem.horizon
        needed = min(round(tuning.STEPS_PER_RATE * rate), coverage.MOST_STEPS)
        self.steps, self.layer = task.given.time_steps or max(s.time_steps, needed), self._layer(self.open_loop_path)
        self.times: Array = np.empty(0)
        self.use(schedule(problem.model, self.steps, self.layer))

    def _open_loop_search(self) -> tuple[open_loop.OpenLoopResult, Path, Array]:
        """Return the search's result, the particles under its best control, and their times.

        Where only a feedback keeps the dynamics finite, the search is made for one agent without noise.
        """
        seed = self.settings.seed

        def search(problem: Problem) -> tuple[open_loop.OpenLoopResult, Path, Array]:
            found, times = open_loop.search(problem, seed)
            count = 1 if problem.model.deterministic else min(self.particles, tuning.FEW_PARTICLES)
            few = draw(problem.model, count, times, generator(seed, Stream.SOLVE))
            return found, simulate(problem, found.best, few), times

        try:
            return search(self.problem)
        except NumericalError as error:
            if (model := self.problem.model).mean_field:  # One agent's law would not stand in for the population's.
                raise
            centre = draw(model, self.particles, 1, generator(seed, Stream.SOLVE)).start.mean(axis=1)
            try:
                return search(Problem(model.deterministic_from(centre)))
            except NumericalError:
                raise error from None

    @cached_property
    def agents_choose(self) -> bool:
        """Tell whether agents may part ways. They do not if their problem is linear-quadratic given the law."""
        problem, derivation = self.problem, self.problem.compiled.derivation
        slopes = [*derivation.running.gradient, *derivation.terminal.gradient]
        variables = [symbol(kind, i) for kind, n in (("x", problem.states), ("a", problem.controls)) for i in range(n)]
        if not problem.mean_field or problem.pair_axes:
            return True
        return any(second.has(AGENT + "yz") for slope in slopes for second in partials(slope, variables))

    def _layer(self, path: Path) -> float:
        sizes = natural_sizes(self.problem, path, self.open_loop_result.sizes)
        scale = max(abs(path.cost), 0.1 * path.cost_size) or 1.0
        return final_layer(self.problem, path, sizes, scale, discontinuities=False)

    def use(self, times: Array) -> None:
        """Train on these times from now on, and draw the comparison sample for them."""
        if times is self.times:
            return
        self.times, random = times, generator(self.settings.seed, Stream.CHECK)
        self.sample = draw(
            self.problem.model, 1 if self.particles == 1 else 2 * self.particles, subdivided(times, 2), random
        )

    def cost(self, policy: Policy, halvings: int = 0) -> float:
        """Return the policy's cost on the comparison sample, with twice the training's steps halved so many times."""
        sample = self.sample
        for _ in range(halvings):
            sample = sample.halved()
        with suppress(NumericalError):
            return cost_of(self.problem, policy, sample).cost
        return math.inf

    def scale(self, cost: float, size: float) -> float:
        return cost_scale(self.problem.model, cost, size, self.uncontrolled_cost)

    def within_reach(self, cost: float) -> float:
        """Return the most that a first control may cost, if it is to catch up with one of this cost."""
        return cost + tuning.CONTENDER * self.scale(cost, abs(cost))

    def is_risky(self, policy: Policy) -> bool:
        """Tell whether the noise gives some control much of its curvature, along this policy's paths."""
        if not controlled_noise(self.problem):
            return False
        try:
            paths = Paths.of(self.problem, policy, self.sample.halved())
            paths.backward()
            return risk_matters(paths)
        except NumericalError:
            return True

    def rescaled(self, leader: InitialPolicy, random: np.random.Generator) -> InitialPolicy:
        """Return a new first control near this one, if its particles have outgrown its network. It has no cost yet.

        Controls that scale the noise set the spread, so a first control cannot foresee it.
        """
        with suppress(NumericalError):
            times = cast(TrackerField, leader.policy.field).times
            sample = draw(self.problem.model, self.particles, times, random)
            paths = Paths.of(self.problem, leader.policy, sample)
            if leader.tracks < 2 and has_outgrown(paths):
                policy, unit = linearised(paths, self.hidden, random)
                return replace(leader, policy=policy, cost=math.nan, unit=unit)
        return leader

    def boxed(self, policy: Policy) -> Policy:
        return boxed(self.problem, policy, Paths.of(self.problem, policy, self.sample.halved()))

    def candidates(self) -> tuple[list[InitialPolicy], dict[str, int]]:
        """Return the first controls with the best first, and how many starts of each origin were tried."""
        found, tried = self._candidates()
        with suppress(NumericalError):  # Where the best of them ends, the terminal cost may be far stiffer.
            if (layer := self._layer(simulate(self.problem, found[0].policy, self.sample))) < self.layer / 2:
                self.use(schedule(self.problem.model, self.steps, layer))
                return self._candidates()
        return found, tried

    def _candidates(self) -> tuple[list[InitialPolicy], dict[str, int]]:
        problem = self.problem
        lone = Problem(problem.model.with_dirac_law()) if problem.mean_field else problem
        random = generator(self.settings.seed, Stream.NETWORK)
        sizes = natural_sizes(problem, self.open_loop_path, self.open_loop_result.sizes)
        guess, centre = first_guess(problem.model) or self.open_loop_result.best, self.sample.start.mean(axis=1)
        paths, tried = optimal_paths(lone, self.times, guess, sizes, centre, random)
        choices = [paths] if len(paths) > 1 and not problem.model.deterministic and self.agents_choose else []
        sample, found = draw(problem.model, self.particles, self.times, random), []
        # Level 0 is the exact path, and the others have ever more smoothing.
        levels = list(range(1 + len(paths[0].smoothed))) if paths else []
        for starts in [*([path] for path in paths[: tuning.TRACKED_PATHS]), *choices]:
            built = {}
            for level in levels:
                if candidate := self._initial_policy([(s, *s.smoothed)[level] for s in starts], sample, random):
                    built[level] = candidate
            if built:  # The smoothing that suits the best path serves for the others.
                levels = [min(built, key=lambda level: built[level].cost)]
                found.append(built[levels[0]])
        # If a control scales the noise, the paths without noise ignore its risk, and may not even exist.
        best, untracked = self.open_loop_result.best, [self._initial_policy([], sample, random)]
        needs_best = not found
        if controlled_noise(problem):
            straight = self._initial_policy([], sample, random, _straightened(problem, best, self.times))
            untracked.append(straight)
            needs_best = not (straight and math.isfinite(straight.cost))
        if needs_best:
            untracked.append(self._initial_policy([], sample, random, best))
        found += filter(None, untracked)
        if not (finite := [candidate for candidate in found if math.isfinite(candidate.cost)]):
            raise NumericalError("no first control has a finite cost")
        return sorted(finite, key=lambda candidate: candidate.cost), tried

    def _initial_policy(
        self, starts: list[Start], sample: Sample, random: np.random.Generator, open_loop: Feedback | None = None
    ) -> InitialPolicy | None:
        """Return None if its particles leave the finite numbers, or if all take the same one of several paths."""
        share = tuning.GAIN_BESIDE_TRACKING if starts or open_loop else 1.0
        try:
            policy, unit = first_policy(self.problem, starts, sample, share, self.hidden, random, open_loop)
        except NumericalError:
            return None
        tracks = cast(TrackerField, policy.field).reference.path.shape[1] if starts else 0
        return InitialPolicy(tracks, policy, self.cost(policy), unit) if tracks > 1 or len(starts) < 2 else None


def _straightened(problem: Problem, open_loop: Feedback, times: Array) -> Feedback:
    """Return the straight line in time that is nearest to this control. A network could hardly undo its jumps."""
    values = np.array([open_loop(t, np.empty((problem.states, 1)))[:, 0] for t in times])
    slope, first = np.polyfit(times, values, 1)[:, :, None]
    return lambda t, x: np.repeat(problem.nonsmooth.prox(first + t * slope, 0.0), x.shape[1], axis=1)
