"""A policy on trial in simulation: what it costs, and how far it breaches the constraints.

A breach is relative to the range of what is constrained, over all agents and times. That of a constraint on the law
counts only beyond its sampling error.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fipde_cli.arrays import NO_ROWS, Array, packed
from fipde_cli.errors import IllPosed, NumericalError
from fipde_cli.model.language.constraints import Constraint
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.runtime.agent import Agent, Coefficients, Given
from fipde_cli.model.runtime.formula import Formula
from fipde_cli.montecarlo import sobol
from fipde_cli.montecarlo.agents import Agents, Simulation, Surroundings, gradient_variate, on_stable_steps
from fipde_cli.montecarlo.sample import Sample, Stream, draw, generator, normal_quantiles, subdivided
from fipde_cli.montecarlo.time_grid import end_time
from fipde_cli.montecarlo.valuation import Valuation
from fipde_cli.policies.field import Policy
from fipde_cli.policies.regimes import RegimeField

_DEVIATIONS = 3  # The error bar has this many standard errors, so that noise alone rarely contradicts a solver.
_BATCHES = 8  # of the agents, for the sampling error of a constraint on the law
_AGENTS, _NOISY_AGENTS, _MOST_STEPS = 512, 2048, 4096
_LATE = 2  # Agents who have not found the exit in this many times the longest optimal time have missed it.
_DISCOUNT_TIMES = 10.0  # of an infinite horizon. They leave out 5e-5 of the weight.
_NOTICED, _TOO_MANY = 1e-3, 0.01  # shares of the initial law beyond the bounds


Sampler = Callable[[int, Array, np.random.Generator], Sample]  # from the number of agents and the times


@dataclass(frozen=True)
class Trial:
    """Arrays have an entry for each agent."""

    costs: Array
    sizes: Array
    left_at: Array
    breaches: dict[str, Array]  # by the constraint's text

    @property
    def violation(self) -> float | None:
        return max((float(breach.max()) for breach in self.breaches.values()), default=None)

    @property
    def worst(self) -> str | None:
        return max(self.breaches, key=lambda text: self.breaches[text].max(), default=None)


def allowed_sample(agent: Agent, count: int, times: Array, random: np.random.Generator) -> Sample:
    """Draw starts within the allowed region. Agents half a sample apart have one start and opposite noise."""
    sample = draw(agent.model, count, times, random)
    allowed = agent.allows(sample.start)
    if allowed.all() or not allowed.any():
        return sample
    half, start = (count + 1) // 2 if agent.model.brownians else count, sample.start.copy()
    spares = np.resize(random.permutation(np.flatnonzero(allowed)), half)
    start[:, ~allowed] = start[:, spares[np.flatnonzero(~allowed) % half]]
    return replace(sample, start=start)


def sample_under(
    agent: Agent, policy: Policy, used: Mapping[str, Any], count: int, times: Array, random: np.random.Generator
) -> Sample:
    """Draw starts from the initial law, or from the stationary law of a linear control."""
    sample, model = allowed_sample(agent, count, times, random), agent.model
    if not (model.stationary and isinstance(policy.field, RegimeField)):
        return sample
    levels = sobol.uniforms(random, 1 + len(model.continuous), (count + 1) // 2 if model.brownians else count)
    start = np.resize(policy.field.stationary_sample(normal_quantiles(levels[1:]), levels[0]).T, sample.start.T.shape).T
    if model.jumps or any(node.degree for state in model.states for node in state.noise.values()):
        # This law is not normal, so agents with its first two moments are left to settle.
        steps = math.ceil(used["span"] / used["step"])
        settling = draw(model, count, simulation_times(model, policy, used["span"], steps, only_span=True), random)
        simulation = Simulation(agent, policy, Surroundings(agent, policy, frozen=False))
        *_, settled = simulation(replace(settling, start=packed(start)), random)
        start = settled.x
    return replace(sample, start=packed(start))


def simulation_times(model: Definition, policy: Policy, span: float, steps: int, only_span: bool = False) -> Array:
    """Return the control's own times, or so many steps over the span. Agents get longer than that to find an exit."""
    if model.horizon < math.inf and policy.times is not None:
        own = policy.times[policy.times < model.horizon * (1 - 1e-9)]
        more = max(round((model.horizon - own[-1]) / np.diff(policy.times)[-1]), 1)
        return np.r_[own[:-1], np.linspace(own[-1], model.horizon, more + 1)]
    if model.exit is None or only_span:
        times = np.linspace(0, min(span, model.horizon), steps + 1)
        return model.timeline.with_breaks(times) if model.horizon < math.inf else times
    times = np.linspace(0, min(_LATE * span, model.horizon), _LATE * steps + 1)
    if times[-1] < model.horizon < math.inf:
        return np.r_[times[:-1], np.linspace(times[-1], model.horizon, steps + 1)]
    return times


def value_by_simulation(
    agent: Agent,
    policy: Policy,
    used: Mapping[str, Any],
    seed: int,
    final: Array | None = None,
    tail: Callable[[float, Array], Array] | None = None,
) -> Valuation:
    """Value a control among the agents' own law, or with `final` among the mean-field terms that it was found with.

    On an infinite horizon agents pay the `tail` after the span. Without one they go on until the rest is negligible.
    """
    model, random, span = agent.model, generator(seed, Stream.VALUE), used.get("span", agent.model.horizon)
    endless = model.horizon == math.inf and model.exit is None
    if endless and tail is None:
        span = end_time(model, used, _DISCOUNT_TIMES)
    steps = min(math.ceil(span / used["step"]), _MOST_STEPS) if endless else used["time_steps"]
    times = simulation_times(model, policy, span, steps)
    agents = _NOISY_AGENTS if model.brownians or model.jumps else _AGENTS
    count = 1 if model.deterministic else model.timeline.particles(agents)
    simulation = Simulation(
        agent, policy, Surroundings(agent, policy, final is not None, final), gradient_variate(agent, policy)
    )
    rest = (lambda x: tail(span, x) if tail else np.zeros(x.shape[1])) if endless else None
    settling = span / 4 if model.averaged else 0.0

    def on_two_steps(parts: int) -> tuple[Sample, list[Trial]]:
        sample = sample_under(agent, policy, used, count, subdivided(times, parts), random)
        return sample, [run_trial(simulation, s, random, rest, settling=settling) for s in (sample, sample.halved())]

    sample, trials = on_stable_steps(on_two_steps, 4 if policy.field.kind == "paths" and steps < _MOST_STEPS else 2)
    if not np.isfinite(trials[0].costs).all():
        raise NumericalError(
            f"{np.isinf(trials[0].costs).mean():.1%} of the agents never reach the exit under this control"
        )
    found = simulated_valuation(model, trials[0], trials[1], batches=0 if model.jumps else _BATCHES)
    return replace(found, outside=float(policy.outside(sample.start).mean()))


def check_starts(agent: Agent) -> list[str]:
    """Refuse an initial law that lies beyond the bounds. Return a warning if only its tail does, which is cut off."""
    model = agent.model
    if model.stationary:
        return []
    x = draw(model, 8192, np.array([0.0, 1.0]), np.random.default_rng(0)).start
    for constraint in (c for c in model.constraints if c.on_states and not c.equality and "price" not in c.excess.uses):
        if constraint.excess.uses & {"mean", "var", "pairwise"}:
            continue
        excess = Formula(model, constraint.excess)(x)
        if (outside := excess > 1e-9 * np.abs(excess).max()).mean() > (_TOO_MANY if constraint.limit else _NOTICED):
            raise infeasible(model, constraint.text, x, outside, "start beyond")
    cut = 1 - agent.allows(x).mean()
    text = f"{cut:.1%} of the initial law lies outside the allowed region. It is left out, and the rest is rescaled."
    return [text] if cut > _NOTICED else []


def infeasible(model: Definition, text: str, starts: Array, failing: Array, how: str = "cannot meet") -> IllPosed:
    """Return the error that names a constraint, and the starts that fail it."""
    spread = np.flatnonzero(np.ptp(starts, axis=1) > 0)[:4]
    ranges = [
        f"{model.state_names[i]} from {starts[i, failing].min():.3g} to {starts[i, failing].max():.3g}" for i in spread
    ]
    everyone = "the agents" if spread.size else "the agent"
    who = everyone if failing.all() else f"about {failing.mean():.0%} of the agents, with {' and '.join(ranges)},"
    return IllPosed(f"The problem is infeasible: {who} {how} the constraint {text}.")


def run_trial(
    simulation: Simulation,
    sample: Sample,
    random: np.random.Generator,
    tail: Callable[[Array], Array] | None = None,
    of_law: bool = True,
    settling: float = 0.0,
) -> Trial:
    """`tail` is the cost to go after the last time, on an infinite horizon.

    `of_law` says that the sample is of the law. With a time of `settling`, the costs are averages after it.
    """
    agent, model = simulation.agent, simulation.model
    monitor = _Monitor(agent, sample.start.shape[1], of_law)
    for now in simulation(sample, random):
        monitor.watch(now)
        if now.t < settling:
            now.costs[:], now.sizes[:], now.variates[:], settled = 0, 0, 0, now.t
        if not now.there.any():
            break
    if model.horizon < math.inf:
        given = simulation.surroundings.at_end(now.x, now.there)
        last = agent.terminal(("own_cost",), given, now.x)[0][0]
        monitor.finish(now, given)
    else:
        last = tail(now.x) if tail else np.full(len(now.there), np.inf)
    last = np.where(now.there, last * math.exp(-agent.discount * now.t), 0.0)
    duration = now.t - settled if settling else 1.0
    return Trial(
        (now.costs + last - now.variates) / duration,
        (now.sizes + np.abs(last)) / duration,
        now.left_at,
        monitor.breaches(),
    )


def simulated_valuation(model: Definition, fine: Trial, rough: Trial, batches: int = 0) -> Valuation:
    """Extrapolate two trials on the same noise, of which one has twice the steps of the other.

    With `batches` the starts are so many even point sets in turn, whose means scatter far less than single costs do.
    """
    change = float(np.mean(fine.costs - rough.costs))
    costs = fine.costs if not model.brownians or len(fine.costs) % 2 else fine.costs.reshape(2, -1).mean(axis=0)
    costs = costs.reshape(batches, -1).mean(axis=1) if batches and len(costs) >= batches else costs
    error = _DEVIATIONS * float(costs.std()) / math.sqrt(max(len(costs) - 1, 1)) + abs(change)
    value, size = float(costs.mean()), float(fine.sizes.mean())
    found = Valuation(value + (0 if model.jumps else change / 3), error + 1e-9 * size, value, size, 0.0)
    left = np.isfinite(fine.left_at)
    if model.leaves:
        found = replace(
            found, exit_share=float(left.mean()), exit_time=float(fine.left_at[left].mean()) if left.any() else None
        )
    return replace(found, violation=fine.violation, violated=fine.worst)


class _Monitor:
    def __init__(self, agent: Agent, count: int, of_law: bool) -> None:
        self.agent, self.count, self.of_law = agent, count, of_law
        terms = agent.running.terms, agent.terminal.terms
        self._any = any(own.own_constraints or own.law_constraints for own in terms)
        self._worst: dict[Constraint, Array] = {}
        self._ranges: dict[Constraint, tuple[float, float]] = {}

    def watch(self, now: Agents) -> None:
        if not self._any or not now.there.any():
            return
        agent = self.agent
        self._measure(agent.running, now.given, now, now.a, counts=True)
        if agent.terminal.terms.own_constraints or agent.terminal.terms.law_constraints:
            prices = now.given.scalars[agent.running.unknown[: len(agent.model.prices)]]
            given = agent.terminal.given(agent.model.horizon, agent.terminal.first_guess, prices=prices)
            if not agent.terminal.rows:  # A final constraint's range is taken over all times.
                self._measure(
                    agent.terminal, Given(agent.terminal.law(given, now.x).scalars, NO_ROWS), now, NO_ROWS, False
                )

    def finish(self, now: Agents, given: Given) -> None:
        if now.there.any():
            self._measure(self.agent.terminal, given, now, NO_ROWS, counts=True)

    def breaches(self) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for constraint, worst in self._worst.items():
            low, high = self._ranges[constraint]
            sizes = [high - low, abs(constraint.right.constant or 0) if constraint.on_law or high == low else 0.0]
            # The components of a vector share the largest of their ranges, since one of them may hardly move.
            sizes += [b - a for other, (a, b) in self._ranges.items() if other.text == constraint.text]
            found[constraint.text] = np.maximum(found.get(constraint.text, 0), worst / (max(sizes) or 1.0))
        return found

    def _measure(self, part: Coefficients, given: Given, now: Agents, a: Array, counts: bool) -> None:
        own, on_law = part.terms.own_constraints, part.terms.law_constraints
        for constraint, excess in zip(own, part(("excess",), given, now.x, a)[0] if own else ()):
            breach = np.abs(excess) if constraint.equality else np.maximum(excess, 0)
            breach = breach + now.pushed[constraint.limit[0]] if constraint.limit else breach
            self._note(constraint, excess[now.there], np.where(now.there, breach, 0.0) * counts)
        if not (on_law and self.of_law) or part.rows:
            return
        agents = np.flatnonzero(now.there)
        half = max(len(agents) // (2 if self.agent.model.brownians else 1), 1)
        groups = [agents, *(agents[agents % half * _BATCHES // half == batch] for batch in range(_BATCHES * counts))]
        laws = (
            part.law(given, now.x.take(some, axis=1), a.take(some, axis=1) if len(a) else a)
            for some in groups
            if some.size
        )
        whole, *batches = (part.imbalances(law.scalars)[-len(on_law) :] for law in laws)
        noise = (_DEVIATIONS + 1) * np.std(batches, axis=0) / math.sqrt(len(batches)) if batches else 0 * whole
        for constraint, excess, allowed in zip(on_law, whole, noise):
            breach = max((abs(excess) if constraint.equality else excess) - allowed, 0.0)
            self._note(constraint, np.array([excess]), np.full(self.count, breach * counts))

    def _note(self, constraint: Constraint, excess: Array, breach: Array) -> None:
        low, high = self._ranges.get(constraint, (0.0, 0.0))
        self._ranges[constraint] = min(low, float(excess.min())), max(high, float(excess.max()))
        self._worst[constraint] = np.maximum(self._worst.get(constraint, 0), breach)
