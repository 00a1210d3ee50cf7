"""The population under a control, as single agents who may jump, stop, exit and meet bounds."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError
from fipde_cli.model.compiler.extended import running_terms
from fipde_cli.model.language.graph import Node, number
from fipde_cli.model.runtime.agent import Agent, Coefficients
from fipde_cli.model.runtime.law import Masses
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.agents import Agents, Simulation, Surroundings, on_stable_steps
from fipde_cli.montecarlo.sample import Sample, Stream, generator, subdivided
from fipde_cli.montecarlo.trial import sample_under, simulation_times
from fipde_cli.policies.field import Policy
from fipde_cli.postprocess.closed_loop import Paths, mean_of
from fipde_cli.postprocess.statistics import Columns, columns_of, even_indices, summary_of

_PARTS = 2  # Heun steps to each time that is reported
_CROWD, _OBSERVED, _DESCRIBED, _SHOWN = 1024, 8192, 1024, 256  # agents
_SHOWN_TIMES, _MOST_SHARES = 33, 12
_MOST_STEPS = 20_000


class Observable:
    """An expression's mean over the population, which may read the law and the prices."""

    def __init__(self, agent: Agent, node: Node) -> None:
        model, zero = agent.model, number(0.0)
        still = tuple(replace(state, drift=zero, noise={}) for state in model.states)
        plain = replace(
            model, states=still, running=node, jumps=(), constraints=(), nonsmooth=agent.nonsmooth, game=True
        )
        self._part, self._prices = Coefficients(plain, running_terms(plain)), len(model.prices)

    def __call__(self, t: float, scalars: Array, x: Array, a: Array, masses: Masses | None = None) -> float:
        z = self._part.first_guess
        z[: self._prices] = scalars[: self._prices]
        law = self._part.law(self._part.given(t, z), x, a, masses)
        return float(mean_of(self._part.hamiltonian.costs(law, law.cloud), law)) if x.shape[1] else math.nan


class Followed:
    """`used` has the seed and the sizes that the control was found with, and on an infinite horizon its `span`."""

    on_cells = frozen = False

    def __init__(self, problem: Problem, policy: Policy, used: Mapping[str, Any]) -> None:
        self.problem, self.model, self.policy, self.used = problem, problem.model, policy, used

    @cached_property
    def agent(self) -> Agent:
        return Agent(self.model)

    @cached_property
    def times(self) -> Array:
        span = self.used.get("span", self.model.horizon)
        steps = (
            min(math.ceil(span / self.used["step"]), _MOST_STEPS) if "step" in self.used else self.used["time_steps"]
        )
        return simulation_times(self.model, self.policy, span, steps, "step" in self.used)

    def scalars(self, t: float) -> Array:
        field = self.policy.field
        return field.scalars(t) if hasattr(field, "scalars") else np.empty(0)

    def sample(self, count: int, times: Array, random: np.random.Generator) -> Sample:
        return sample_under(self.agent, self.policy, self.used, count, times, random)

    def follow(self, count: int, times: Array, parts: int, random: np.random.Generator) -> Iterator[Agents]:
        """Yield so many agents at each of these times. Any that the law needs beyond those come after them."""
        if self.model.deterministic:
            size = count
        else:  # The second half of a sample mirrors the first, and a few agents need a whole crowd around them.
            size = max(2 * count, _CROWD if self.agent.coupled and not self.frozen else 0)
        simulation = Simulation(self.agent, self.policy, Surroundings(self.agent, self.policy, self.frozen))
        for index, now in enumerate(simulation(self.sample(size, subdivided(times, parts), random), random)):
            if not index % parts:
                yield now

    def paths(self, count: int, seed: int, times: Array | None = None) -> Paths:
        """Return paths at these rising times, or at the control's own. Costs are those of the centred model."""
        return on_stable_steps(partial(self._paths, count, seed, self.times if times is None else times), _PARTS)

    def _paths(self, count: int, seed: int, wanted: Array, parts: int) -> Paths:
        grid, rows = self._through(wanted), []
        for now, t in zip(self.follow(count, grid, parts, generator(seed, Stream.VALUE)), grid):
            if t in wanted:
                own = (np.where(now.there, values, np.nan).T for values in (now.x, now.a))
                rows.append([values[:count] for values in (*own, now.costs + self._terminal_costs(now))])
        return Paths(wanted, *map(np.array, zip(*rows)))

    def _terminal_costs(self, now: Agents) -> Array | float:
        if now.t < self.model.horizon * (1 - 1e-9) or not now.there.any():
            return 0.0
        given = Surroundings(self.agent, self.policy, self.frozen).at_end(now.x, now.there)
        last = np.where(now.there, self.agent.terminal(("own_cost",), given, now.x)[0][0], 0.0)
        return last * math.exp(-self.agent.discount * now.t)

    def observe(self, nodes: Sequence[Node], times: Array) -> Array:
        """Return the means over the agents who remain, as (time, node)."""
        return on_stable_steps(partial(self._observed, nodes, times), _PARTS)

    def _observed(self, nodes: Sequence[Node], times: Array, parts: int) -> Array:
        observables, grid, means = [Observable(self.agent, node) for node in nodes], self._through(times), {}
        chance = self.model.brownians or self.model.jumps or self.model.stationary
        count = 1 if self.model.deterministic else self.model.timeline.particles(_OBSERVED if chance else _CROWD) // 2
        for now, t in zip(
            self.follow(count, grid, parts, generator(self.used["seed"], Stream.CHECK, 2)), grid.tolist()
        ):
            if t in times:
                x, a = (values.compress(now.there, axis=1) for values in (now.x, now.a))
                means[t] = [observable(t, self.scalars(t), x, a) for observable in observables]
        return np.array([means[t] for t in times.tolist()]).reshape(len(times), len(nodes))

    def drifts(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield a grid's nodes, the drift at them and their masses, at each time. Single agents have none."""
        yield from ()

    def described(self) -> tuple[Columns, Columns]:
        """Return the statistics over time, and the few paths that figures show."""
        return on_stable_steps(self._described, 1)

    def _described(self, parts: int) -> tuple[Columns, Columns]:
        times, rows, clouds = self.times, [], []
        chosen = set(even_indices(times).tolist())
        count = 1 if self.model.deterministic else self.model.timeline.particles(_DESCRIBED) // 2
        for index, now in enumerate(self.follow(count, times, parts, generator(self.used["seed"], Stream.CHECK, 1))):
            if index in chosen:
                summary = summary_of(np.vstack([now.x, now.a])[:, now.there])
                rows.append((now.t, summary, now.costs.mean(), now.there.mean(), self._shares(now.x[:, now.there])))
                clouds.append(np.where(now.there, now.x, np.nan)[:, : min(count, _SHOWN)])
                if not now.there.any():
                    break
        at, table, costs, remaining, shares = map(np.array, zip(*rows))
        costs[-1] += np.mean(self._terminal_costs(now))
        every = max(len(at) // _SHOWN_TIMES, 1)
        shown = {"times": at[::every], "controlled": np.array(clouds[::every])}
        return self.columns(at, table, costs, remaining, shares), shown

    def columns(self, times: Array, table: Array, costs: Array, remaining: Array, shares: Array) -> Columns:
        model, more = self.model, dict(zip(self.share_names, shares.T))
        names = [
            *(price.name for price in model.prices),
            *(f"multiplier of {c.text}" for c in self.agent.running.terms.law_constraints),
        ]
        more |= dict(zip(names, np.transpose([self.scalars(t)[: len(names)] for t in times])))
        return columns_of(self.problem, times, table, costs, more | ({"remaining": remaining} if model.leaves else {}))

    @cached_property
    def counted(self) -> list[tuple[int, float]]:
        """The discrete states and values whose shares are reported."""
        listed = [(i, state.values) for i, state in enumerate(self.model.states) if state.values]
        return [
            (i, value)
            for i, values in listed
            if values.labels or len(values.numbers) <= _MOST_SHARES
            for value in values.numbers
        ]

    @property
    def share_names(self) -> list[str]:
        states = self.model.states
        return [
            f"share of {states[i].name} = {values.text(value)}"
            for i, value in self.counted
            if (values := states[i].values)
        ]

    def _shares(self, x: Array) -> list[float]:
        return [float(np.mean(x[i] == value)) if x.size else math.nan for i, value in self.counted]

    def _through(self, times: Array) -> Array:
        """Return the control's own times up to the last of these, together with them."""
        own, last = self.times, float(times.max(initial=0))
        if last > own[-1]:
            if (count := math.ceil((last - own[-1]) / (own[-1] - own[-2]))) > _MOST_STEPS:
                raise InputError(
                    f"The time {last:g} is too far beyond {own[-1]:g}, by which the population has settled."
                )
            own = np.r_[own, np.linspace(own[-1], last, count + 1)[1:]]
        apart = (
            np.abs(own[:, None] - times).min(axis=1, initial=np.inf) > 1e-9 * own[-1]
            if len(own) * len(times) < 1e7
            else True
        )
        return np.union1d(own[(own <= max(last, own[1])) & apart], np.r_[0, times])
