"""The controlled Markov chain on one grid: its generator under given controls, and the best controls for given values.

Where the grid ends without a wall, the control must keep the state on it, as far as it can. That is the state
constraint at a bound. At an open edge it only restricts the agent, so unlike a reflection it attracts nobody.
Whatever then still breaches a constraint pays an exact penalty, which is no part of the reported cost.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.errors import InputError
from fipde_cli.model.runtime.agent import Agent, Given
from fipde_cli.policies.tensor import TensorGrid
from fipde_cli.schemes.generator.hamiltonian import Minimiser
from fipde_cli.schemes.generator.landings import JumpRule, Landing
from fipde_cli.schemes.generator.linear import LinearSystem
from fipde_cli.schemes.generator.links import Links

_ROUNDING = 1e-9
_AT_ONCE = 1e9  # Agents who stop do so at this many times the rate of all their other moves.
_LARGE_IN_3D = 4000  # nodes, from which a factorisation on three axes is slower than an iteration
_GROUPS = ("cost", "own_cost", "drift", "covariance", "rates", "cost_rates", "excess", "stop")


@dataclass(frozen=True)
class Generator:
    """The chain under one control. All that is paid or lost is a rate per unit of time."""

    targets: Array  # (move, node)
    rates: Array
    leaving: Array  # the rate of exits
    cost: Array  # what the agent minimises, with the multipliers' payments and the penalties
    own_cost: Array  # what the model itself charges
    breaches: Array  # (constraint on each agent, node)
    stop_cost: Array
    solid: Array  # the nodes that no agent stays at

    @cached_property
    def total(self) -> Array:
        return np.asarray(self.rates.sum(axis=0) + self.leaving)

    def applied(self, values: Array) -> Array:
        """Return the rate of arrivals at other nodes times their values."""
        return np.asarray((self.rates * values.take(self.targets)).sum(axis=0))

    def stopping(self, stops: Array, shift: float) -> Array:
        return stops * (_AT_ONCE * (np.abs(self.total) + shift)) if stops.size else np.zeros(1)


class Chain:
    """`penalties` has a weight for each constraint on each agent: those before the horizon, and then those at it."""

    def __init__(self, minimiser: Minimiser, grid: TensorGrid, penalties: Array, level: int) -> None:
        self.minimiser, self.grid, self.agent = minimiser, grid, minimiser.agent
        agent: Agent = self.agent
        self.links, self.x, self.constraints = Links(agent, grid), grid.x, agent.running.terms.own_constraints
        self.penalties, self.final_penalties = np.split(penalties, [len(self.constraints)])
        self.jumps = [JumpRule(agent, grid, index, level) for index in range(len(agent.model.jumps))]
        self._continuous, self._solid = agent.model.continuous, ~self.links.interior
        self._has_solid = bool(self._solid.any())
        self._fixed_slopes = self._constraint_slopes()

    def system(self, generator: Generator, shift: float, stops: Array, stationary: bool) -> LinearSystem:
        """Return shift - A, where A includes the leaving and the stopping."""
        diagonal = shift + generator.total + generator.stopping(stops, shift)
        large = sum(len(axis) > 8 for axis in self.grid.axes) > 2 and self.grid.size > _LARGE_IN_3D
        wide = any(rule.jump.draw for rule in self.jumps)  # A random size fills the factors.
        return LinearSystem(generator.targets, generator.rates, diagonal, large or wide or not stationary)

    def generator(self, given: Given, a: Array) -> Generator:
        links, t, size = self.links, given.scalars[0], self.grid.size
        (cost,), (own,), drift, covariance, rates, cost_rates, excess, stop = self.agent.running(
            _GROUPS, given, self.x, a
        )
        along, diagonal = links.rates(drift[self._continuous], covariance)
        paid = self.agent.nonsmooth.costs(a, t) if self.agent.nonsmooth.present else np.zeros(size)
        leaving, overshoot = np.zeros(size), np.zeros(drift.shape)
        if links.exits:
            out = along * links.leaves
            leaving, along = out.sum(axis=(0, 1)), along - out
            paid = paid + (out * links.exit_costs(t)).sum(axis=(0, 1))
        moves = [(links.neighbours.reshape(-1, size), along.reshape(-1, size)), *diagonal]
        for rule, rate, cost_rate in zip(self.jumps, rates, cost_rates):
            landing = rule(given, a)
            rate, cost_rate = (np.where(landing.happens > 0, row, 0.0) for row in (rate, cost_rate))
            if not self.agent.coupled:  # Otherwise the law may be an iterate that no population has.
                self._refuse_negative(rule, rate)
            np.maximum(rate, 0, out=rate)
            moves.append((landing.nodes, rate * landing.weights))
            leaving = leaving + rate * landing.leaves
            paid = paid + rate * landing.exit_cost + cost_rate * landing.happens
            if self.constraints:
                overshoot += rate * landing.overshoot
        breaches = self._breaches(excess, drift, overshoot)
        targets, all_rates = (np.concatenate(arrays) for arrays in zip(*moves))
        cost, own = cost + paid + self.penalties @ breaches, own + paid
        if self._has_solid:
            all_rates[:, self._solid] = breaches[:, self._solid] = 0
            leaving[self._solid] = rate = _AT_ONCE * (all_rates.max(initial=0) + 1e-100)
            cost[self._solid] = own[self._solid] = rate * self.agent.exit_cost(self.x[:, self._solid], t)
        return Generator(targets, all_rates, leaving, cost, own, breaches, stop[0] if len(stop) else stop, self._solid)

    def zero_factors(self) -> Array:
        """Return the rows y of `running_terms` where the values are 0."""
        return np.zeros((len(self.x) + len(self.agent.pairs) + 2 * len(self.jumps), self.grid.size))

    def factors(self, given: Given, values: Array, a: Array) -> tuple[Array, Array]:
        """Return the rows y of `running_terms` under these controls, and the drift's factor on either side of 0."""
        links, states = self.links, len(self.x)
        drift, covariance = self.agent.running(("drift", "covariance"), given, self.x, a)
        drift, differences = drift[self._continuous], links.differences(values, given.scalars[0])
        slopes = links.slopes(differences, links.upwinding(drift, covariance))
        y = self.zero_factors()
        y[self._continuous] = np.where(drift > 0, slopes[:, 1], slopes[:, 0])
        if len(covariance):
            y[states : states + len(covariance)] = links.curvatures(differences, values)
        for row, rule in enumerate(self.jumps, states + len(covariance)):
            landing = rule(given, a)
            y[row], y[row + len(self.jumps)] = self._change(landing, values), landing.happens
        return y, slopes

    def best_controls(self, given: Given, values: Array, a: Array, search: bool = False) -> Array:
        if not len(a):
            return a
        y, of_drift = self.factors(given, values, a)
        slopes, sized = self._fixed_slopes.copy(), [rule for rule in self.jumps if rule.controlled]
        for row, (kind, state) in enumerate(self.minimiser.kinks):
            if kind == "drift":
                slopes[row] += of_drift[self._continuous.index(state)]
        for rule in sized:
            y[len(y) - 2 * len(self.jumps) + rule.index] = 0

        def changes(a: Array) -> Array:
            return np.array([self._change(rule(given, a), values) for rule in sized])

        best = self.minimiser(given, self.x, y, slopes, changes, packed(a), search)
        # An open edge is no part of the model, so where keeping within it has no finite cost, it reflects instead.
        if (edge := self._open_edges).any() and (bad := ~np.isfinite(self._own_costs(given, best, edge[0]))).any():
            best[:, edge[0, bad]] = best[:, edge[1, bad]]
        return best

    def _own_costs(self, given: Given, a: Array, nodes: Array) -> Array:
        x, a = self.x.take(nodes, axis=1), a.take(nodes, axis=1)
        return np.asarray(self.agent.running(("own_cost",), given.at(nodes), x, a)[0][0])

    @cached_property
    def _open_edges(self) -> Array:
        """The nodes on a side that is no bound, and for each the nearest node on none."""
        inward = np.zeros(self.grid.size, np.int64)
        for row, i in enumerate(self._continuous if len(self._continuous) > 1 else ()):
            for side in (side for side in (0, 1) if self.grid.axes[i][-side] != self.agent.model.bounds[side, i]):
                inward += self.links.at_edge[row, side] * (1 - 2 * side) * self.grid.strides[i]
        return np.array([nodes := np.flatnonzero(inward), nodes + inward[nodes]])

    def final_costs(self, given: Given) -> tuple[Array, Array, Array]:
        """Return what the agent minimises at the horizon, what the model charges, and the constraints' breaches."""
        terminal = self.agent.terminal
        (cost,), (own,), excess = terminal(("cost", "own_cost", "excess"), given, self.x)
        equalities = np.array([c.equality for c in terminal.terms.own_constraints], bool)
        breaches = np.where(equalities[:, None], np.abs(excess), np.maximum(excess, 0)) * ~self._solid
        paid = self.agent.exit_cost(self.x, given.scalars[0])
        cost = np.where(self._solid, paid, cost + self.final_penalties @ breaches)
        return cost, np.where(self._solid, paid, own), breaches

    def _change(self, landing: Landing, values: Array) -> Array:
        change = (
            (landing.weights * values.take(landing.nodes)).sum(axis=0) + landing.exit_cost - landing.happens * values
        )
        for constraint, penalty in zip(self.constraints, self.penalties):
            if constraint.limit:
                change += penalty * landing.overshoot[constraint.limit[0]]
        return np.asarray(change)

    def _breaches(self, excess: Array, drift: Array, overshoot: Array) -> Array:
        """A bound is breached by the speed at which agents cross it, and any other constraint by its excess."""
        breaches = np.maximum(excess, 0)
        for row, constraint in enumerate(self.constraints):
            if constraint.equality:
                breaches[row] = np.abs(excess[row])
            elif constraint.limit:
                state, side, level = constraint.limit
                outward = np.maximum((2 * side - 1) * drift[state], 0)
                breaches[row] += outward * (self.x[state] == level) + overshoot[state]
        return breaches

    def _constraint_slopes(self) -> Array:
        """Return the slopes of the minimiser's kinks that do not depend on the values. They are all 0 or infinite."""
        slopes, signs = np.zeros((len(self.minimiser.kinks), 2, self.grid.size)), np.array([[-np.inf], [np.inf]])
        for row, (kind, detail) in enumerate(self.minimiser.kinks):
            if kind == "constraint":
                slopes[row] = signs if detail else np.array([[0], [np.inf]])
                continue
            ends, bounds = self.grid.axes[detail][[0, -1]], self.agent.model.bounds[:, detail]
            restrained = (ends == bounds) | (kind == "noise" or detail in self.minimiser.restrainable)
            restrained &= (ends != self.agent.walls[:, detail]) | (ends == bounds)
            edges = self.links.at_edge[self._continuous.index(detail)] & restrained[:, None]
            slopes[row] = np.where(edges.any(axis=0) if kind == "noise" else edges, signs, 0.0)
        return slopes

    def check_rates(self, given: Given, a: Array) -> None:
        for rule, rate in zip(self.jumps, self.agent.running(("rates",), given, self.x, a)[0]):
            self._refuse_negative(rule, np.where(rule(given, a).happens > 0, rate, 0.0))

    def _refuse_negative(self, rule: JumpRule, rate: Array) -> None:
        if rate.min() < 0 and (negative := (rate < -_ROUNDING * np.abs(rate).max()) & ~self._solid).any():
            node, states = int(negative.argmax()), self.agent.model.states
            texts = [s.values.text(x) if s.values else f"{x:.4g}" for s, x in zip(states, self.x[:, node])]
            where = ", ".join(f"{state.name} = {text}" for state, text in zip(states, texts))
            remedy = "Give the controls in it `bounds`, or write" if "control" in rule.jump.rate.uses else "Write"
            raise InputError(
                f"{rule.jump.place}: the rate is {rate[node]:.3g} at {where}, and a rate cannot be negative. "
                f"{remedy} max(..., 0)."
            )
