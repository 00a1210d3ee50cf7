"""One agent's coefficients on arrays of points, given the mean-field terms, and those terms given a law."""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fipde_cli.arrays import NO_ROWS, Array
from fipde_cli.model.compiler.compiled import FIRST_PARAMETER, DensityPlan, MomentPlan
from fipde_cli.model.compiler.extended import Terms, noise_pairs, running_terms, terminal_terms
from fipde_cli.model.compiler.program import Program
from fipde_cli.model.compiler.terms import ZERO
from fipde_cli.model.language.constraints import margins
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.graph import Node, number, substituted
from fipde_cli.model.runtime.barriers import Barrier
from fipde_cli.model.runtime.formula import Formula
from fipde_cli.model.runtime.law import Law, Masses
from fipde_cli.model.runtime.problem import Hamiltonian, Problem

_DIFFERENCE = 1e-6  # of a moment's size, for the slope of a condition in it


class Given(NamedTuple):
    """What an agent takes as given at one time: a program's scalars, and the densities and pair sums at each point."""

    scalars: Array
    rows: Array

    def at(self, points: Array) -> "Given":
        return Given(self.scalars, self.rows.take(points, axis=1) if len(self.rows) else self.rows)


class Coefficients:
    """The running terms or the terminal ones.

    The vector z of unknown scalars holds the prices, the constraints' multipliers, the moments and their multipliers.
    """

    def __init__(self, model: Definition, terms: Terms) -> None:
        self.terms, self.model, compiled = terms, model, terms.compiled
        self._numbers = np.r_[model.numbers, np.zeros(len(terms.law_constraints))]
        self.hamiltonian = Hamiltonian(compiled, self._numbers.tolist(), model.game and not terms.law_constraints)
        self.rows, self.conditions = len(terms.places.rows), len(terms.conditions)
        self.densities = [plan.first for plan in compiled.layers if isinstance(plan, DensityPlan)]
        self._plans = [plan for plan in compiled.layers if isinstance(plan, MomentPlan)]
        self._moments = [plan.first + j for plan in self._plans for j in range(len(plan.terms[0]))]
        self._multipliers = {
            plan.first + len(plan.terms[0]) + j: plan.first + j
            for plan in self._plans
            for j, sensitivity in enumerate(plan.terms[1])
            if sensitivity is not ZERO
        }
        read = {terms.places.scalars.get(name) for group in terms.groups.values() for e in group for name in e.symbols}
        moments, end = [slot for slot in self._moments if slot in read], FIRST_PARAMETER + len(self._numbers)
        self.unknown = np.array([*range(end - self.conditions, end), *moments, *self._multipliers], np.int64)
        self.moments = slice(self.conditions, self.conditions + len(moments))  # in z
        self._blank = np.zeros(len(compiled.places.scalars))
        self._blank[FIRST_PARAMETER:end] = self._numbers
        self._programs: dict[tuple[str, ...], tuple[Program, list[slice]]] = {}

    @property
    def coupled(self) -> bool:
        return bool(self.unknown.size or self.rows)

    @property
    def first_guess(self) -> Array:
        return self._blank[self.unknown]

    def given(self, t: float, z: Array, rows: Array = NO_ROWS, prices: Array | None = None) -> Given:
        """The terminal terms have no `prices` in z, and take those of the last time step."""
        scalars = self._blank.copy()
        scalars[0], scalars[self.unknown] = t, z
        if prices is not None:
            scalars[FIRST_PARAMETER + len(self.model.parameters) :][: len(prices)] = prices
        return Given(scalars, rows)

    def __call__(self, names: tuple[str, ...], given: Given, x: Array, a: Array = NO_ROWS) -> list[Array]:
        """Return the rows of each named group of terms."""
        if names not in self._programs:
            groups = [self.terms.groups[name] for name in names]
            ends = np.cumsum([0, *map(len, groups)]).tolist()
            program = self.terms.places.program([term for group in groups for term in group])
            self._programs[names] = program, list(map(slice, ends, ends[1:]))
        program, parts = self._programs[names]
        values = program.values(given.scalars, x, a, given.rows)
        return [values[part] for part in parts]

    def law(self, given: Given, x: Array, a: Array = NO_ROWS, masses: Masses | None = None) -> Law:
        """Return the law of these points, under the prices and the constraints' multipliers that are given."""
        numbers = given.scalars[FIRST_PARAMETER : FIRST_PARAMETER + len(self._numbers)]
        return self.hamiltonian.law(given.scalars[0], x, a, None, masses, numbers)

    def implied(self, law: Law, y: Array = NO_ROWS) -> tuple[Array, Array]:
        """Return the z and the rows that this law implies. `y` has the value function's differences at its points."""
        self.hamiltonian.set_multipliers(law, y)
        return law.scalars[self.unknown], self.hamiltonian.mean_field_terms(law, law.cloud.x, law.cloud.a, y, NO_ROWS)

    def imbalances(self, scalars: Array) -> Array:
        """Return what each price should clear, and then the excess of each constraint on the law."""
        return self._conditions.values(scalars, np.zeros((1, 1)))[:, 0]

    def sizes(self, law: Law, cost: float, implied: Array) -> tuple[Array, Array, Array]:
        """Return a typical size of each unknown and of each imbalance, for a typical cost.

        A multiplier is at least as large as in `implied`, which is (time, unknown). Return also the slope of each
        constraint in each moment, in the place of that moment's multiplier.
        """
        sizes, weights = np.abs(law.scalars), law.weighted(np.ones((1, law.cloud.x.shape[1])))[0]
        for plan in self._plans:
            integrands = law.values(self.terms.compiled.places.program(plan.terms[0]), law.cloud)
            sizes[plan.first :][: len(integrands)] = np.sqrt(np.nanmean(integrands**2 * weights, axis=1))
        sizes[~(sizes > 0)] = 1.0
        imbalance, of_conditions = self.imbalances(law.scalars), np.zeros(self.conditions)
        slopes = np.zeros((len(sizes), self.conditions))
        for slot in self._moments if self.conditions else ():
            moved = law.scalars.copy()
            moved[slot] += _DIFFERENCE * sizes[slot]
            slopes[slot] = (self.imbalances(moved) - imbalance) / (_DIFFERENCE * sizes[slot])
            of_conditions += np.abs(slopes[slot]) * sizes[slot]
        of_conditions = np.fmax(of_conditions, np.abs(imbalance))
        of_conditions[~(of_conditions > 0)] = 1.0
        for slot, moment in self._multipliers.items():
            sizes[slot] = cost / sizes[moment]
        of_unknowns = sizes[self.unknown]
        later = slice(self.moments.stop, None)
        of_unknowns[later] = np.fmax(of_unknowns[later], np.sqrt(np.square(implied[:, later]).mean(axis=0)))
        priced = np.arange(self.conditions) < self.conditions - len(self.terms.law_constraints)
        known = priced & (self.first_guess[: self.conditions] != 0)
        of_unknowns[: self.conditions] = np.where(known, of_unknowns[: self.conditions], cost / of_conditions)
        charges = np.zeros((self.conditions, len(self.unknown)))
        charges[:, self.moments.stop :] = np.nan_to_num(slopes[list(self._multipliers.values())].T) * ~priced[:, None]
        return of_unknowns, of_conditions, charges

    @property
    def condition_nodes(self) -> list[Node]:
        prices = self.model.prices if self.conditions > len(self.terms.law_constraints) else ()
        return [*(price.clears for price in prices), *(c.excess for c in self.terms.law_constraints)]

    @cached_property
    def _conditions(self) -> Program:
        return self.terms.compiled.places.program(self.terms.conditions)


class Agent:
    """The model must be the centred one. Costs are as of their own time, and `discount` is applied by the caller."""

    def __init__(self, model: Definition) -> None:
        self.model, self.discount = model, model.nonsmooth.discount
        self.nonsmooth = replace(model.nonsmooth, discount=0.0)
        self.running = Coefficients(model, running_terms(model))
        self.terminal = Coefficients(model, terminal_terms(model))
        self.pairs = noise_pairs(model)
        self.noise_entries = [(i, k) for i, state in enumerate(model.states) for k in state.noise]
        self.obstacle, self.exit = Formula(model, model.obstacle), Formula(model, model.exit)
        self.exit_cost = Formula(model, model.exit_cost and model.current(model.exit_cost))
        self.exit_margin = Formula(model, model.exit and Node("min", number(1e300), *margins(model.exit)))
        self.walls = np.array([state.walls for state in model.states]).T

    @property
    def coupled(self) -> bool:
        return self.running.coupled or self.terminal.coupled

    def targets(self, jump: int, given: Given, x: Array, a: Array, draws: Array) -> Array:
        """Return the new values of the states that this jump moves. `draws` has one row."""
        return self._targets[jump].values(given.scalars, x, a, given.rows, z=draws)

    @cached_property
    def _targets(self) -> list[Program]:
        terms, rows = self.running.terms, iter(self.running.terms.groups["targets"])
        return [terms.places.program([next(rows) for _ in jump.targets]) for jump in self.model.jumps]

    @cached_property
    def barriers(self) -> list[Barrier]:
        """The levels of continuous states that the diffusion never crosses, or beyond which it is undefined."""
        model = self.model
        prices = {
            Node("price", leaf=len(model.parameters) + i).digest: number(p.start) for i, p in enumerate(model.prices)
        }
        priced = partial(substituted, known=prices)
        # No barrier is sought on a periodic state, so the discrete ones are marked as such.
        states = tuple(replace(s.mapped(priced), periodic=s.periodic or s.values is not None) for s in model.states)
        plain = replace(model, states=states, running=priced(model.running), terminal=priced(model.terminal))
        plain = replace(plain, horizon=min(model.horizon, 1.0), prices=(), jumps=(), constraints=())
        found = Problem(plain, as_stated=True).barriers.all
        jumping = {i for jump in model.jumps for i in jump.targets}
        return [b for b in found if b.forbids or (b.holds and (b.singular or b.state not in jumping))]

    def wrap(self, x: Array) -> Array:
        for i, state in enumerate(self.model.states):
            if state.periodic and state.domain:
                x[i] = state.domain[0] + (x[i] - state.domain[0]) % (state.domain[1] - state.domain[0])
        return x

    def allows(self, x: Array) -> Array:
        """Tell which points lie within the walls and the bounds, and outside the obstacle."""
        low, high = np.maximum(self.walls[0], self.model.bounds[0]), np.minimum(self.walls[1], self.model.bounds[1])
        within = ((x >= low[:, None]) & (x <= high[:, None])).all(axis=0)
        return np.asarray(within & ~(self.obstacle.holds(x) & ~self.exit.holds(x)))
