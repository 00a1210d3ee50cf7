"""What shooting starts from: its time steps, its first controls, and the sample on which controls are compared."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import cast

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.iteration.certificate import cost_scale
from fipde_cli.iteration.task import Task
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import coverage, open_loop
from fipde_cli.montecarlo.estimator import uncontrolled_cost
from fipde_cli.montecarlo.euler import Feedback, Path, simulate
from fipde_cli.montecarlo.sample import Sample, Stream, draw, generator, subdivided
from fipde_cli.montecarlo.time_grid import final_layer, schedule
from fipde_cli.policies.field import Policy
from fipde_cli.policies.guess import first_guess
from fipde_cli.policies.tracker import TrackerField
from fipde_cli.solvers.shooting import tuning
from fipde_cli.solvers.shooting.initial_policy import boxed, first_policy
from fipde_cli.solvers.shooting.paths import Paths
from fipde_cli.solvers.shooting.starts import Start, natural_sizes, optimal_paths


@dataclass(frozen=True)
class InitialPolicy:
    tracks: int  # how many optimal paths of the model without noise. With none it starts as no control.
    policy: Policy
    cost: float
    unit: float  # what a correction of unit size by its network would cost


class Setup:
    def __init__(self, task: Task) -> None:
        problem, s = self.problem, self.settings = task.problem, task.settings
        self.particles = 1 if problem.model.deterministic else s.particles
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

    def _layer(self, path: Path) -> float:
        return final_layer(
            self.problem,
            path,
            natural_sizes(self.problem, path, self.open_loop_result.sizes),
            max(abs(path.cost), 0.1 * path.cost_size) or 1.0,
            False,
        )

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
            assert sample.times is not None
            return Paths(self.problem, policy, sample.start, sample.times, sample.increments, keep=False).cost
        return math.inf

    def scale(self, cost: float, size: float) -> float:
        return cost_scale(self.problem.model, cost, size, self.uncontrolled_cost)

    def boxed(self, policy: Policy) -> Policy:
        sample = self.sample.halved()
        return boxed(self.problem, policy, Paths(self.problem, policy, sample.start, self.times, sample.increments))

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
        choices = [paths] if len(paths) > 1 and not problem.model.deterministic else []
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
        risky = any(sigma.has("a") for _, _, sigma in problem.compiled.derivation.noise)
        untracked = [None, self.open_loop_result.best] if risky or not found else [None]
        found += filter(None, (self._initial_policy([], sample, random, control) for control in untracked))
        if not any(math.isfinite(candidate.cost) for candidate in found):
            raise NumericalError("no first control has a finite cost")
        return sorted((e for e in found if math.isfinite(e.cost)), key=lambda candidate: candidate.cost), tried

    def _initial_policy(
        self, starts: list[Start], sample: Sample, random: np.random.Generator, open_loop: Feedback | None = None
    ) -> InitialPolicy | None:
        """Return None if its particles leave the finite numbers, or if all take the same one of several paths."""
        share = tuning.GAIN_BESIDE_TRACKING if starts or open_loop else 1.0
        hidden = [self.settings.width] * (self.settings.depth - 1)
        try:
            policy, unit = first_policy(self.problem, starts, sample, share, hidden, random, open_loop)
        except NumericalError:
            return None
        tracks = cast(TrackerField, policy.field).reference.path.shape[1] if starts else 0
        return InitialPolicy(tracks, policy, self.cost(policy), unit) if tracks > 1 or len(starts) < 2 else None
