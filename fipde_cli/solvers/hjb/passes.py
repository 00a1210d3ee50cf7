"""One pass of the search: its grid, and the best response on it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import coverage
from fipde_cli.montecarlo.euler import Feedback, Path
from fipde_cli.montecarlo.sample import Sample, draw, subdivided
from fipde_cli.montecarlo.time_grid import final_layer, schedule
from fipde_cli.policies.field import Policy
from fipde_cli.policies.stretched import StretchedField
from fipde_cli.schemes.semi_lagrangian.backward import BestResponse, FrozenFlow, respond
from fipde_cli.schemes.semi_lagrangian.region import Region
from fipde_cli.schemes.semi_lagrangian.step import HjbStep
from fipde_cli.solvers.hjb.crowd import Enough, settle
from fipde_cli.solvers.hjb.sizing import resolution
from fipde_cli.solvers.hjb.standing import Standing

_RATE_PER_STEP = 0.7  # at the coarsest resolution. A move is refused from about 1.2 on.
_MOST_STEPS = 4096
_STEP_OVERHEAD = 5000  # nodes that take as long as the rest of a step, with its share of the simulations
_SHORTER_TAILS = 0.8
_PARTS = 4  # Euler steps of the crowd to a step of the response, and twice as many on fine grids


@dataclass(frozen=True)
class Grid:
    nodes: int
    times: Array

    @classmethod
    def next(cls, problem: Problem, standing: Standing, path: Path, nodes: int | None, steps: int | None) -> "Grid":
        """At the standing's level, but for sizes that are given, and fit for the dynamics along this path."""
        usual_nodes, usual_steps = resolution(problem.states, standing.level)
        rate = coverage.fastest_rate(problem, None, path) * problem.horizon / _RATE_PER_STEP
        needed = rate * usual_steps / resolution(problem.states, 0)[1]
        layer = final_layer(problem, path, standing.sizes, standing.scale, standing.region.has_discontinuities)
        steps = steps or min(max(usual_steps, round(needed)), _MOST_STEPS)
        return cls(nodes or usual_nodes, schedule(problem.model, steps, layer))

    def work(self, problem: Problem) -> float:
        """In nodes times steps, of a model with one control."""
        return (self.nodes**problem.states * (1 + problem.controls) / 2 + _STEP_OVERHEAD) * len(self.times)


@dataclass(frozen=True)
class Pass:
    policy: Policy
    response: BestResponse
    first_exploitability: float = math.inf  # with a mean field, of the control that the pass began with


def best_response(
    problem: Problem,
    standing: Standing,
    grid: Grid,
    leader: Feedback,
    particles: int,
    random: np.random.Generator,
    enough: Enough,
    tails: float = 1.0,
) -> Pass:
    """With a mean field it starts from the law under `leader`, and repeats until that is `enough`."""
    (agent, blank), times = prepared(problem, standing, grid, random, tails), grid.times
    if problem.mean_field:
        sample = crowd_sample(problem, standing, grid, particles, random)
        found = Pass(*settle(agent, blank, leader, sample, enough))
    else:
        x = problem.model.support[:1].T.copy()
        laws = [problem.running.law(0.0, x, agent.zero_control)] * (2 * len(times) - 1)
        response = respond(agent, times, blank.axes, FrozenFlow(laws, problem.terminal.law(problem.horizon, x), leader))
        found = Pass(Policy(blank.with_values(response.controls), problem.nonsmooth), response)
    return replace(found, policy=replace(found.policy, cost_to_go=blank.with_values(found.response.values)))


def prepared(
    problem: Problem, standing: Standing, grid: Grid, random: np.random.Generator, tails: float = 1.0
) -> tuple[HjbStep, StretchedField]:
    """The agent, and a field that has the times and nodes."""
    region, agent = standing.region, HjbStep(problem, standing.sizes, max(standing.scale, standing.size), random)
    # Successive passes differ in their tails, so that whatever depends on the grid's edge shows between them.
    axes = region.axes(grid.times, grid.nodes, tails * (_SHORTER_TAILS if standing.level % 2 else 1.0))
    return agent, StretchedField(region.box(_reported(problem, region)), grid.times, axes, np.empty(0))


def crowd_sample(
    problem: Problem, standing: Standing, grid: Grid, particles: int, random: np.random.Generator
) -> Sample:
    return draw(problem.model, particles, subdivided(grid.times, _PARTS * (2 if standing.level > 1 else 1)), random)


def sizes_of(path: Path) -> Array:
    """Of each control, over time and particles."""
    squares = [np.square(law.cloud.a).mean(axis=1) for law in path.laws[:-1]]
    return np.sqrt(np.average(squares, axis=0, weights=np.diff([law.t for law in path.laws])))


def _reported(problem: Problem, region: Region) -> Array:
    """The sides of a declared domain where they hold the paths, and otherwise the core's."""
    sides, hull = region.core.copy(), region.tube.hull
    for i, state in enumerate(problem.model.states):
        if state.domain is not None:
            slack = coverage.TOLERATED_ESCAPE * np.ptp(state.domain)
            holds = [state.domain[0] <= hull[0, i] + slack, state.domain[1] >= hull[1, i] - slack]
            sides[:, i] = np.where(holds, np.clip(state.domain, sides[0, i], sides[1, i]), sides[:, i])
    return sides
