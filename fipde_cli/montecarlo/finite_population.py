"""The cost of a control among N agents, whose law is their own empirical one, each agent included:

    dX_i = b(t, X_i, a(t, X_i), m_N) dt + sigma dW_i,        m_N = (1/N) sum over j of delta(X_j, a_j).

Many such populations are simulated side by side. A mean is then no longer one number for all points, so each term of
the law becomes a further input of the agent's coefficients, which `Populations` computes for each population.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from fipde_cli.arrays import NO_ROWS, Array, packed
from fipde_cli.errors import InputError
from fipde_cli.model.compiler.extended import running_terms, terminal_terms
from fipde_cli.model.language.definition import Definition, State
from fipde_cli.model.language.graph import LAW_OPERATIONS, Node, number, substituted
from fipde_cli.model.language.vectorised import Populations
from fipde_cli.model.runtime.agent import Agent, Coefficients, Given
from fipde_cli.montecarlo.agents import Simulation, Surroundings, on_stable_steps
from fipde_cli.montecarlo.sample import Sample, Stream, generator, subdivided
from fipde_cli.montecarlo.trial import Sampler, run_trial
from fipde_cli.montecarlo.valuation import half_width
from fipde_cli.policies.field import Policy

MOST_AGENTS, _MOST_PAIRED = 10_000, 1024  # Pair sums are direct here, so their work is quadratic.
_BATCHES, _AGENTS, _PAIRS = 8, 8192, 2**18  # A batch has about this many agents, and no more pairs than this.
_INCREMENTS = 2**23  # of a batch at most, which bounds its memory


def refuse_unless_finite(model: Definition, count: int) -> None:
    uses = frozenset[str]().union(*(node.uses for node in _expressions(model)))
    if "density" in uses:
        raise InputError("--agents cannot take a model with a density, since finitely many agents have none.")
    if "pairwise" in uses and count > _MOST_PAIRED:
        raise InputError(f"With pairwise terms, --agents takes at most {_MOST_PAIRED}, not {count}.")


def value_among(
    model: Definition, policy: Policy, count: int, times: Array, sampler: Sampler, seed: int
) -> tuple[float, float]:
    """Return the mean cost of the centred model among `count` agents, and its error. Prices stay the policy's own."""
    agent, laws = _reading_its_law(model)
    paired = any("pairwise" in node.uses for group in laws for node in group)
    agents = min(_AGENTS, _INCREMENTS // (2 * len(times) * max(model.brownians, 1)))
    pairs = max(min(agents // count, _PAIRS // count**2 if paired else agents) // 2, 1)
    settling = times[-1] / 4 if model.averaged else 0.0
    tail = None if model.horizon < math.inf else lambda x: np.zeros(x.shape[1])

    def batch(index: int, parts: int) -> list[float]:
        random = generator(seed, Stream.VALUE, count, index)
        # Each agent of a population comes from a sample of its own, so that they are independent.
        own = [sampler(2 * pairs, subdivided(times, parts), random) for _ in range(count)]
        order = np.concatenate([i * 2 * pairs + random.permutation(2 * pairs) for i in range(count)])
        order = order.reshape(count, -1).T.ravel()
        start, increments = (
            np.concatenate([getattr(s, name) for s in own], axis=-1) for name in ("start", "increments")
        )
        sample = Sample(packed(start[:, order]), increments[..., order], own[0].times)
        simulation = Simulation(agent, policy, _OwnLaw(agent, policy, laws, count))
        return [
            float(run_trial(simulation, noise, random, tail, of_law=False, settling=settling).costs.mean())
            for noise in (sample, sample.halved())
        ]

    fine, rough = np.transpose(on_stable_steps(lambda parts: [batch(i, parts) for i in range(_BATCHES)], 2))
    change = float(np.mean(fine - rough))
    sampling = half_width(fine.tolist())
    # The scheme is of first or second order, so the change from twice the step bounds its error.
    return float(fine.mean()) + (0.0 if model.jumps else change / 3), sampling + abs(change)


def _expressions(model: Definition) -> list[Node]:
    return [*model.dynamics, model.running, model.terminal, *filter(None, [model.stop_cost])]


def _outermost(nodes: list[Node]) -> Iterator[Node]:
    seen, stack = set[str](), list(nodes)
    while stack:
        if (node := stack.pop()).digest not in seen:
            seen.add(node.digest)
            if node.operation in LAW_OPERATIONS:
                yield node
            else:
                stack.extend(node.arguments)


def _joined(x: Array, given: Given) -> Array:
    return np.vstack([x, given.rows]) if len(given.rows) else x


class _WithLaw:
    """Coefficients of a model that has the terms of its law as further states, which come as a `Given`'s rows."""

    def __init__(self, inner: Coefficients, states: int) -> None:
        self.inner, self.states, self.terms = inner, states, inner.terms

    def __call__(self, names: tuple[str, ...], given: Given, x: Array, a: Array = NO_ROWS) -> list[Array]:
        found = self.inner(names, Given(given.scalars, NO_ROWS), _joined(x, given), a)
        return [rows[: self.states] if name == "drift" else rows for name, rows in zip(names, found)]


class _AgentWithLaw(Agent):
    def targets(self, jump: int, given: Given, x: Array, a: Array, draws: Array) -> Array:
        return self._targets[jump].values(given.scalars, _joined(x, given), a, NO_ROWS, z=draws)


def _reading_its_law(model: Definition) -> tuple[Agent, tuple[list[Node], list[Node]]]:
    """Return the agent, and the terms of the law that its running and its terminal coefficients read."""
    running = [node for node in _expressions(model) if node is not model.terminal]
    laws = list(_outermost(running)), list(_outermost([model.terminal]))
    agent, zero = _AgentWithLaw(model), number(0.0)
    for part, own, terms in zip(("running", "terminal"), laws, (running_terms, terminal_terms)):
        known = {node.digest: Node("state", leaf=len(model.states) + i) for i, node in enumerate(own)}
        further = tuple(State(f"law {i}", zero, {}, None, False) for i in range(len(own)))
        local = _substituted(model, known, part == "terminal")
        local = replace(local, states=(*local.states, *further), constraints=(), prices=())
        setattr(agent, part, _WithLaw(Coefficients(local, terms(local)), len(model.states)))
    agent.model = replace(model, constraints=tuple(c for c in model.constraints if c.limit))
    return agent, laws


def _substituted(model: Definition, known: dict[str, Node], terminal: bool) -> Definition:
    def new(node: Node) -> Node:
        return substituted(node, known)

    if terminal:
        return replace(model, terminal=new(model.terminal))
    states = [replace(s, drift=new(s.drift), noise={k: new(e) for k, e in s.noise.items()}) for s in model.states]
    jumps = [
        replace(j, rate=new(j.rate), cost=new(j.cost), targets={i: new(e) for i, e in j.targets.items()})
        for j in model.jumps
    ]
    stop = model.stop_cost and new(model.stop_cost)
    return replace(model, states=tuple(states), jumps=tuple(jumps), running=new(model.running), stop_cost=stop)


class _OwnLaw(Surroundings):
    """Agents are numbered population by population. One who has jumped within a step sees the others as they were."""

    def __init__(self, agent: Agent, policy: Policy, laws: tuple[list[Node], list[Node]], count: int) -> None:
        super().__init__(agent, policy, frozen=False)
        self.laws, self.count = laws, count

    def __call__(self, t: float, x: Array, a: Array, chosen: Array | None) -> Given:
        if chosen is None:
            self._x, self._a = x.copy(), a.copy()
            return self._given(self.agent.running, self.laws[0], t, x, a, self.there)
        self._x[:, chosen], self._a[:, chosen] = x, a
        populations, places = np.unique(chosen // self.count, return_inverse=True)
        members = (populations[:, None] * self.count + np.arange(self.count)).ravel()
        own = self._x[:, members], self._a[:, members], self.there[members]
        return self._given(self.agent.running, self.laws[0], t, *own).at(places * self.count + chosen % self.count)

    def at_end(self, x: Array, there: Array) -> Given:
        return self._given(self.agent.terminal, self.laws[1], self.agent.model.horizon, x, x[:0], there)

    def _given(self, part: Any, laws: list[Node], t: float, x: Array, a: Array, there: Array) -> Given:
        model, shape = self.agent.model, (len(there) // self.count, self.count)
        numbers = [*model.numbers[: len(model.parameters)], *(self.field.scalars(t) if model.prices else ())]
        values = Populations(
            t, x.reshape(len(x), *shape), a.reshape(len(a), *shape), there.reshape(shape) / self.count, numbers
        )
        rows = np.array([np.broadcast_to(values(node), shape).ravel() for node in laws]).reshape(len(laws), len(there))
        inner = cast(_WithLaw, part).inner
        return Given(inner.given(t, inner.first_guess).scalars, rows)
