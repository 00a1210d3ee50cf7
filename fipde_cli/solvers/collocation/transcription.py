"""One agent's problem without noise, as functions of the unknowns of the implicit midpoint rule.

Every nonsmooth part is a `Kink`: a function c that costs above * c where it is positive, and below * c elsewhere. A
constraint has a slope so steep that it holds wherever it can. A free end time is one more state, the logarithm of the
duration, and the steps then divide the interval from 0 to 1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fipde_cli.arrays import NO_ROWS, Array, packed
from fipde_cli.model.compiler import terms
from fipde_cli.model.compiler.calculus import partials
from fipde_cli.model.compiler.layers import Lifter
from fipde_cli.model.compiler.program import Places, Program
from fipde_cli.model.compiler.terms import ONE, TIME, ZERO, Term, add, apply, multiply, number, subtract, symbol
from fipde_cli.model.language.constraints import Constraint, margins
from fipde_cli.model.runtime.agent import Agent, Coefficients
from fipde_cli.solvers.collocation import tuning


@dataclass(frozen=True)
class Kink:
    term: Term
    below: float
    above: float
    text: str = ""  # of the user's constraint
    l1_of: int | None = None  # the control whose l1 cost this is. Its slopes are then true costs, and no penalties.


class Block:
    """The cost, any drift and the kinks at one kind of point, with their derivatives in the `variables`."""

    def __init__(self, part: Coefficients, variables: list[Term], smooth: list[Term], kinks: list[Kink]) -> None:
        self.kinks, self.smooth, self.size = kinks, len(smooth), len(variables)
        self._places, self._variables = Places({}, part.terms.places.scalars), variables
        self._functions = [*smooth, *(kink.term for kink in kinks)]
        self._values = self._places.program(self._functions)

    def values(self, given: Array, x: Array, a: Array = NO_ROWS) -> Array:
        """`given` has the scalars of `Coefficients` as rows, and x and a have a column for each point."""
        return self._values.values(np.empty(0), x, a, given)

    def derivatives(self, given: Array, x: Array, a: Array, factors: Array) -> tuple[Array, Array]:
        """Return the gradients (point, function, variable), and the Hessian of the sum of `factors` times functions."""
        program, of_gradients, of_hessian = self._derivatives
        rows, count = program.values(np.empty(0), x, a, given, packed(factors)), x.shape[1]
        gradients = np.zeros((count, len(self._functions), self.size))
        hessian = np.zeros((count, self.size, self.size + 1))  # The caller puts a gradient in the last column.
        first, second = of_hessian
        gradients[:, *of_gradients] = rows[: of_gradients.shape[1]].T
        hessian[:, first, second] = hessian[:, second, first] = rows[of_gradients.shape[1] :].T
        return gradients, hessian

    @cached_property
    def _derivatives(self) -> tuple[Program, Array, Array]:
        gradients = {
            (r, j): e for r, f in enumerate(self._functions) for j, e in enumerate(partials(f, self._variables))
        }
        whole = add(*(multiply(symbol("y", r), function) for r, function in enumerate(self._functions)))
        slopes = enumerate(partials(whole, self._variables))
        seconds = {(i, j): e for i, slope in slopes for j, e in enumerate(partials(slope, self._variables[: i + 1]))}
        tables = [{place: term for place, term in table.items() if term is not ZERO} for table in (gradients, seconds)]
        first, second = (np.array(list(table), np.int64).reshape(-1, 2).T for table in tables)
        return self._places.program([term for table in tables for term in table.values()]), first, second


class Transcription:
    """`stage` is at the middle of each step, `node` at the end of each, and `end` at the end of the last."""

    def __init__(self, agent: Agent) -> None:
        self.agent, model, running, terminal = agent, agent.model, agent.running.terms, agent.terminal.terms
        self.free = model.exit is not None
        self.states, self.controls = len(model.states) + self.free, len(model.controls)
        x, a = [symbol("x", i) for i in range(self.states)], [symbol("a", j) for j in range(self.controls)]
        self._duration = apply("exp", x[-1]) if self.free else ONE
        discount = apply("exp", multiply(number(-agent.discount), TIME)) if agent.discount else ONE
        entropy = [
            multiply(number(p.entropy), c, apply("log", c)) for p in agent.nonsmooth.penalties for c in a[p.rows]
        ]
        cost, own = (
            multiply(self._duration, discount, add(*running.groups[name], *entropy)) for name in ("cost", "own_cost")
        )
        drift = [*(multiply(self._duration, b) for b in running.groups["drift"]), *([ZERO] if self.free else [])]
        limits = [
            self._constraint(c, e, tuning.PATH_PENALTY)
            for c, e in zip(running.own_constraints, running.groups["excess"])
        ]
        mixed = [kink for kink in limits if kink.term.has("a")]
        self.stage = self._block(
            agent.running, x + a, [cost, *drift], mixed + self._of_controls(a, multiply(self._duration, discount))
        )
        self.node = self._block(agent.running, x, [ZERO], [kink for kink in limits if kink not in mixed])
        self.own = self._block(agent.running, [], [own, multiply(self._duration, discount)], [])
        ends = [
            self._constraint(c, e, tuning.FINAL_PENALTY)
            for c, e in zip(terminal.own_constraints, terminal.groups["excess"])
        ]
        last = [terminal.groups[name][0] for name in ("cost", "own_cost")]
        if model.exit and model.exit_cost:
            lift = Lifter().translate
            ends = [
                Kink(terms.negative(lift(m)), 0.0, tuning.FINAL_PENALTY, "of reaching the exit")
                for m in margins(model.exit)
            ]
            if model.horizon < math.inf:
                ends.append(
                    Kink(subtract(TIME, number(model.horizon)), 0.0, tuning.FINAL_PENALTY, "of leaving in time")
                )
            last = [lift(model.current(model.exit_cost))] * 2
        self.end = self._block(agent.terminal, x, [multiply(discount, last[0])], ends)
        self.own_end = self._block(agent.terminal, [], [multiply(discount, last[1])], [])

    def _block(self, part: Coefficients, variables: list[Term], smooth: Sequence[Term], kinks: list[Kink]) -> Block:
        def timed(term: Term) -> Term:
            return terms.substitute(term, {TIME.name: multiply(TIME, self._duration)})

        kinks = [replace(kink, term=timed(kink.term)) for kink in kinks]
        return Block(part, variables, list(map(timed, smooth)), kinks)

    def _constraint(self, constraint: Constraint, excess: Term, penalty: float) -> Kink:
        return Kink(excess, -penalty if constraint.equality else 0.0, penalty, constraint.text)

    def _of_controls(self, a: list[Term], weight: Term) -> list[Kink]:
        nonsmooth, steep, kinks = self.agent.nonsmooth, tuning.CONTROL_PENALTY, []
        for penalty in nonsmooth.penalties:
            own = a[penalty.rows]
            for j, control in enumerate(own, penalty.first):
                low, high = nonsmooth.bounds[:, j] if penalty.ball == math.inf or not own[1:] else (-math.inf, math.inf)
                if low > -math.inf:
                    kinks.append(Kink(subtract(number(low), control), 0.0, steep))
                if high < math.inf and not penalty.simplex:
                    kinks.append(Kink(subtract(control, number(high)), 0.0, steep))
                if price := nonsmooth.l1[j]:
                    kinks.append(Kink(multiply(weight, control), -price, price, l1_of=j))
            if penalty.ball < math.inf and own[1:]:
                kinks.append(
                    Kink(subtract(add(*(apply("square", c) for c in own)), number(penalty.ball**2)), 0.0, steep)
                )
            if penalty.simplex:
                kinks.append(Kink(subtract(add(*own), ONE), -tuning.PATH_PENALTY, tuning.PATH_PENALTY))
        return kinks
