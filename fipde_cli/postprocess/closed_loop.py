"""The population under a control, as particles or as masses on cells."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fipde_cli.arrays import Array, golden, packed
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.graph import Node, number
from fipde_cli.model.language.nonsmooth import Nonsmooth
from fipde_cli.model.runtime.formula import Formula
from fipde_cli.model.runtime.law import Law, Points
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import simulate
from fipde_cli.montecarlo.sample import Sample, Stream, draw, generator, subdivided
from fipde_cli.policies.field import Policy

if TYPE_CHECKING:
    from fipde_cli.schemes.markov_chain.forward import Flow, MarkovChain

_PARTS = 4  # Euler steps of a simulated path to each time that is reported
_FEWEST, _BATCH, _COORDINATES = 1024, 16384, 2**17  # particles: for a mean field, at once, and times their states
_CELLS = {1: 512, 2: 128, 3: 40}


@dataclass(frozen=True)
class Paths:
    """`states` and `controls` are (time, path, component). An agent who has left is NaN.

    `costs` is (time, path). It has what each agent has paid so far, and at the horizon also the terminal cost.
    """

    t: Array
    states: Array
    controls: Array
    costs: Array

    def clouds(self) -> list[tuple[float, Array]]:
        """Return each time at which agents remain, with their states as columns."""
        clouds = [(t, packed(x[np.isfinite(x[:, 0])].T)) for t, x in zip(self.t.tolist(), self.states)]
        return [(t, x) for t, x in clouds if x.size]


class ClosedLoop:
    """`used` has the seed and the sizes that the control was found with. `cells` is the most along each state."""

    def __init__(self, problem: Problem, policy: Policy, used: Mapping[str, Any], cells: int | None = None) -> None:
        self.problem, self.policy, self.steps, self.seed = problem, policy, used["time_steps"], used["seed"]
        self.used = used
        self.on_cells, self._cells = bool(problem.model.needs_cells), cells or _CELLS.get(problem.states, 0)
        self.times = np.linspace(0, problem.horizon, self.steps + 1) if policy.times is None else policy.times

    @cached_property
    def flow(self) -> "tuple[MarkovChain, Flow]":
        from fipde_cli.schemes.markov_chain.domain import Domain
        from fipde_cli.schemes.markov_chain.forward import solve_forward
        from fipde_cli.schemes.markov_chain.valuation import held, layout_for

        domain, steps = Domain(self.problem.model), int(np.clip(self.steps // 4, 12, self._cells // 4 + 12))
        chain = layout_for(self.problem, domain, self.policy, self._cells // 4, steps).chain(self.problem, domain, 2)
        return chain, solve_forward(chain, held(chain, self.policy))

    @cached_property
    def laws_on_cells(self) -> list[Law]:
        """The laws at the start, the middle of each step, and the end."""
        from fipde_cli.schemes.markov_chain.cells import Occupancy

        (chain, flow), law, horizon = self.flow, self.problem.running.law, self.problem.horizon
        ends = (0.0, Occupancy(chain.cells, chain.start[0])), (horizon, flow.final.masses)
        first, last = (law(t, chain.cells.x, self.policy(t, chain.cells.x), None, masses) for t, masses in ends)
        return [first, *flow.laws, last]

    def sample(self, count: int, times: Array, *keys: int) -> Sample:
        model = self.problem.model
        count = 1 if model.deterministic else model.timeline.particles(count)
        return draw(model, count, times, generator(self.seed, Stream.CHECK, *keys))

    @property
    def batch(self) -> int:
        if self.problem.pair_axes > 1:
            return 2 * _FEWEST
        return int(np.clip(_COORDINATES // self.problem.states, _FEWEST, _BATCH))

    def drifts(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the cells, the drift in them and their masses, at each time."""
        for law in self.laws_on_cells[:-1]:
            assert law.masses is not None
            yield law.cloud.x, self.problem.drift(law, law.cloud.x, law.cloud.a), law.masses.weights

    def paths(self, count: int, seed: int, times: Array | None = None) -> Paths:
        """Return paths at these rising times, or at the control's own. Costs are those of the centred model."""
        random = generator(seed, Stream.VALUE)
        own = self.flow[0].times if self.on_cells else self.times
        wanted = own if times is None else times
        grid = subdivided(own if times is None else merged(own, times), _PARTS)
        if self.on_cells:
            return Paths(wanted, *self._recorded(self._walked(count, grid, random), grid, wanted, count))
        sizes = (min(count - done, self.batch // 2) for done in range(0, count, self.batch // 2))
        batches = [self._recorded(self._simulated(size, grid, random), grid, wanted, size) for size in sizes]
        return Paths(wanted, *(np.concatenate(arrays, axis=1) for arrays in zip(*batches)))

    def _walked(self, count: int, grid: Array, random: np.random.Generator) -> Iterator[tuple[Law, Points, Array]]:
        from fipde_cli.schemes.markov_chain.paths import walk

        return walk(*self.flow, self.policy, count, grid, random)

    def _simulated(self, count: int, grid: Array, random: np.random.Generator) -> Iterator[tuple[Law, Points, Array]]:
        # The second half of a sample mirrors the first, and a few agents need a whole crowd around them.
        size = max(2 * count, _FEWEST) if self.problem.mean_field else 2 * count
        for law in simulate(self.problem, self.policy, draw(self.problem.model, size, grid, random)).laws:
            yield law, law.cloud, np.ones(size, bool)

    def _recorded(
        self, steps: Iterator[tuple[Law, Points, Array]], grid: Array, wanted: Array, count: int
    ) -> list[Array]:
        """Return the states, controls and costs of the first agents at the wanted times."""
        problem, rows, paid, was_there = self.problem, [], np.zeros(1), np.ones(1, bool)
        for t, dt, (law, at, there) in zip(grid.tolist(), np.diff(grid, append=grid[-1]), steps):
            if (left := was_there & ~there).any():
                paid = paid + np.where(left, Formula(problem.model, problem.model.exit_cost)(at.x, t), 0.0)
            if t == grid[-1]:
                final = self.flow[1].final if self.on_cells else problem.terminal.law(t, at.x)
                points = problem.terminal.points(final, at.x) if self.on_cells else final.cloud
                paid = paid + np.where(there, problem.terminal.costs(final, points), 0.0)
            if t in wanted:
                own = (np.where(there, values, np.nan).T for values in (at.x, at.a))
                rows.append([values[:count] for values in (*own, paid + np.zeros(len(there)))])
            rates = problem.running.costs(law, at) + problem.nonsmooth.costs(at.a, t)
            paid, was_there = paid + np.where(there, dt * rates, 0.0), there
        return list(map(np.array, zip(*rows)))

    def observe(self, nodes: Sequence[Node], times: Array) -> Array:
        """Return the means over the agents who remain, as (time, node)."""
        if self.on_cells:
            laws = self.laws_on_cells
            return np.transpose([np.interp(times, [law.t for law in laws], row) for row in self._means(nodes, laws).T])
        grid = np.union1d(self.times, times)
        sample, places = self.sample(self.batch, subdivided(grid, 2), 2), np.searchsorted(grid, times)
        fine, coarse = (simulate(self.problem, self.policy, noise).laws for noise in (sample, sample.halved()))
        return 2 * self._means(nodes, [fine[2 * n] for n in places]) - self._means(nodes, [coarse[n] for n in places])

    def _means(self, nodes: Sequence[Node], laws: Sequence[Law]) -> Array:
        model, zero = self.problem.model, number(0.0)
        still = tuple(replace(state, drift=zero, noise={}) for state in model.states)
        means = np.empty((len(laws), len(nodes)))
        for column, node in zip(means.T, nodes):
            observed = replace(model, states=still, running=node, terminal=zero, nonsmooth=Nonsmooth(()))
            measured = Problem(observed, as_stated=True).running
            for index, law in enumerate(laws):
                own = measured.law(law.t, law.cloud.x, law.cloud.a, None, law.masses)
                column[index] = mean_of(measured.costs(own, own.cloud), law)
        return means


def as_reported(model: Definition, paths: Paths) -> Paths:
    """Return the paths with the model's own costs or rewards, in place of those of the centred model."""
    ended = np.isnan(paths.states[:, :, 0]) | (paths.t >= model.horizon * (1 - 1e-9))[:, None]
    rate = np.array([model.offset.until(t) for t in paths.t])
    return replace(paths, costs=model.sense * (paths.costs + rate[:, None] + model.offset.final * ended) + 0.0)


def scattered_times(count: int, span: float) -> Array:
    """Return multiples of the golden ratio, which lie anywhere within the time steps, whatever their number."""
    return np.sort(golden(count, 1)) * span


def merged(own: Array, times: Array) -> Array:
    """Return the times together with those of `own` that do not all but coincide with one."""
    nearest = times[np.clip(np.searchsorted(times, own)[:, None] - [1, 0], 0, len(times) - 1)]
    return np.union1d(own[np.abs(nearest - own[:, None]).min(axis=1) > 1e-9 * own[-1]], times)


def mean_of(values: Array, law: Law) -> Any:
    """Return the population's mean along the last axis."""
    return weighted_mean(values, law.masses.weights if law.masses else None)


def weighted_mean(values: Array, weights: Array | None) -> Any:
    if weights is None:
        return values.mean(axis=-1)
    return values[..., weights > 0] @ weights[weights > 0] / (weights.sum() or math.nan)
