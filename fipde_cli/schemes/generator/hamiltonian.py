"""The minimum of the chain's Hamiltonian f + l(a) + A(a) V over the controls, at every node.

Upwinding makes it piecewise smooth, with a kink wherever a drift changes sign. `kernels.piecewise` takes such kinks,
the l1 cost and the constraints alike, so a state stays exactly at rest or at its bound where that is optimal.
"""

from collections.abc import Callable

import numpy as np

from fipde_cli.arrays import Array, golden, packed
from fipde_cli.kernels import piecewise
from fipde_cli.model.compiler import terms
from fipde_cli.model.compiler.extended import is_affine, with_derivatives
from fipde_cli.model.compiler.terms import Term, add, apply, multiply, number, subtract, symbol
from fipde_cli.model.runtime.agent import Agent, Given

_MOST_STEPS = 60
_CANDIDATES = 8  # for each control. They only have to land in the right basin.
_TINY = 1e-9  # rounds off a norm's kink and the entropy's pole, in units of the control
# A size of a jump enters by differences over this share of a control. Shorter ones would see the grid's own kinks.
_JUMP_DIFFERENCE = 0.02

# The mean change of V under each jump whose size is controlled, at every node under these controls.
Changes = Callable[[Array], Array]


class Minimiser:
    """`kinks` names the functions c_k in turn, as ("drift" or "noise", state) or ("constraint", equality)."""

    def __init__(self, agent: Agent) -> None:
        self.agent, self.nonconvex, model, groups = agent, False, agent.model, agent.running.terms.groups
        controls = [symbol("a", j) for j in range(len(model.controls))]
        bounded = {a.name for a, width in zip(controls, agent.nonsmooth.widths) if width < np.inf}
        kinks = [(("drift", i), b) for i, b in enumerate(groups["drift"]) if b.has("a")]
        # An edge of the grid can constrain a drift only if a finite control meets that, or comes nearest to it.
        self.restrainable = {
            i
            for (_, i), b in kinks
            if is_affine(b, controls) or {name for name in b.symbols if name[0] == "a"} <= bounded
        }
        noises = zip(agent.noise_entries, groups["noise"])
        kinks += [(("noise", i), sigma) for (i, _), sigma in noises if sigma.has("a") and is_affine(sigma, controls)]
        limits = zip(agent.running.terms.own_constraints, groups["excess"])
        kinks += [(("constraint", c.equality), excess) for c, excess in limits if excess.has("a")]
        smooth = [groups["cost"][0], *self._generator_terms(controls)]
        for penalty in agent.nonsmooth.penalties:
            own = controls[penalty.rows]
            square = add(*(apply("square", a) for a in own))
            if penalty.ball < np.inf and own[1:]:
                kinks.append((("constraint", False), subtract(square, number(penalty.ball**2))))
            if penalty.simplex:
                kinks.append((("constraint", True), subtract(add(*own), terms.ONE)))
            smooth.append(multiply(number(penalty.l2), apply("sqrt", add(square, number(_TINY**2)))))
            smooth += [multiply(number(penalty.entropy), a, apply("log", add(a, number(_TINY)))) for a in own]
        self.kinks = [name for name, _ in kinks]
        functions = [add(*smooth), *(term for _, term in kinks)]
        self._program = agent.running.terms.places.program(with_derivatives(functions, controls))
        slopes = with_derivatives(functions[:1], controls)[1 : 1 + len(controls)]
        self._quadratic = all(is_affine(term, controls) for term in (*slopes, *functions[1:])) and not self._sized
        self._quadratic &= not any(
            term.operation in ("where", "min", "max", "abs") and term.has("a") for term in terms.in_order(functions)
        )
        self._limits = packed([agent.nonsmooth.l1, *agent.nonsmooth.bounds, np.ones(len(controls))])
        self._has_norm = any(penalty.l2 for penalty in agent.nonsmooth.penalties)
        self.use_sizes(np.where(np.isfinite(agent.nonsmooth.widths), agent.nonsmooth.widths, 1.0))

    def _generator_terms(self, controls: list[Term]) -> list[Term]:
        """The rows of y are as in `running_terms`. Those of s are the expansion of a controlled jump's change of V."""
        model, groups = self.agent.model, self.agent.running.terms.groups
        factors = [*groups["covariance"], *groups["rates"], *groups["cost_rates"]]
        rows = enumerate(factors, len(model.states))
        found = [multiply(term, symbol("y", row)) for row, term in rows if term.has("a")]
        self._sized = [
            j for j, jump in enumerate(model.jumps) if any("control" in e.uses for e in jump.targets.values())
        ]
        self._in_sizes = {j for j, a in enumerate(controls) if any(a.name in e.symbols for e in groups["targets"])}
        for place, j in enumerate(self._sized):
            first = len(controls) + place * (1 + 2 * len(controls))
            expansion = [symbol("s", first)]
            for i, a in enumerate(controls):
                step = subtract(a, symbol("s", i))
                expansion.append(
                    multiply(step, add(symbol("s", first + 1 + 2 * i), multiply(step, symbol("s", first + 2 + 2 * i))))
                )
            found.append(multiply(groups["rates"][j], add(*expansion)))
        return found

    @property
    def sizes(self) -> Array:
        return self._limits[piecewise.SIZE]

    def use_sizes(self, sizes: Array) -> None:
        self._limits[piecewise.SIZE] = np.where(sizes > 0, sizes, self.sizes)

    def __call__(
        self, given: Given, x: Array, y: Array, slopes: Array, changes: Changes, a: Array, search: bool
    ) -> Array:
        """Return the best controls near `a`. With `search`, or a Hamiltonian that is not convex, others are tried too.

        `slopes` is (kink, side, node). `y` must be 0 in the rows of the jumps that `changes` serves.
        """
        everywhere = np.arange(x.shape[1])

        def models(a: Array, points: Array, expansions: Array | None = None) -> Array:
            expansions = self._expansions(changes, a, False) if expansions is None else expansions.take(points, axis=1)
            if len(points) == x.shape[1]:
                return self._program.values(given.scalars, x, a, given.rows, y, s=expansions)
            own_x, own_y = x.take(points, axis=1), y.take(points, axis=1)
            return self._program.values(given.scalars, own_x, a, given.at(points).rows, own_y, s=expansions)

        def better(a: Array, values: Array, other: Array) -> tuple[Array, Array]:
            others, merits = models(other, everywhere), np.empty((2, x.shape[1]))
            piecewise.merits(values, slopes, self._limits, a, others, other, merits)
            wins = merits[1] < merits[0]
            return np.where(wins, other, a), np.where(wins, others, values)

        expansions = self._expansions(changes, a, True)
        values = models(a, everywhere, expansions)
        if search or (self.nonconvex and not self._sized) or not np.isfinite(values.sum()):
            for other in self._candidates(a):
                a, values = better(a, values, other)
            if self._sized:
                values = models(a, everywhere, expansions := self._expansions(changes, a, True))
        best = self._descend(
            lambda a, points: models(a, points, expansions if self._sized else None), slopes, a, values
        )
        if self._sized and (np.abs(best - a) > self._difference_steps(a)).any():
            # The expansion of a jump holds only near where it was made.
            near, tested = np.abs(best - a) <= self._difference_steps(a), (a, values)
            for share in (1, 0.4, 0.1):
                tested = better(*tested, a + share * (best - a))
            best = np.where(near.all(axis=0), best, tested[0])
        if self._has_norm:  # A descent only comes near the norm's kink.
            for penalty in (penalty for penalty in self.agent.nonsmooth.penalties if penalty.l2):
                rest = best.copy()
                rest[penalty.rows] = 0
                best = better(best, models(best, everywhere), rest)[0]
        return self.agent.nonsmooth.prox(best, 0.0) if any(kind == "constraint" for kind, _ in self.kinks) else best

    def _descend(self, models: Callable[[Array, Array], Array], slopes: Array, start: Array, values: Array) -> Array:
        best, trial, active = start.copy(), start.copy(), np.arange(start.shape[1])
        kept, status = np.empty(values.shape[::-1]), np.zeros((3, len(active)))
        for _ in range(_MOST_STEPS):
            arguments = slopes, self._limits, self._quadratic, start, best, trial, kept, status
            if not (going := piecewise.trust_region_step(active, values, *arguments)):
                break
            active = active[:going]
            values = models(trial.take(active, axis=1), active)
        self.nonconvex |= bool(status[piecewise.NONCONVEX].any())
        return best

    def _candidates(self, a: Array) -> list[Array]:
        """Return the controls with one component at a time spread over its range, or over decades about its size."""
        found, spread = [np.roll(a, way, axis=1) for way in (1, -1)], np.r_[0, 1, golden(_CANDIDATES - 2, 1)]
        for j, (low, high) in enumerate(self.agent.nonsmooth.bounds.T):
            decades = self.sizes[j] * np.array([0, 1, -1, 0.1, -0.1, 10, -10, 1e-3])
            for level in (
                low + (high - low) * spread
                if high - low < np.inf
                else np.clip(np.clip(0, low, high) + decades, low, high)
            ):
                found.append(a.copy())
                found[-1][j] = level
        inside = np.clip(self.sizes / 2, *self.agent.nonsmooth.bounds)
        return [
            self.agent.nonsmooth.prox(other, 0.0) for other in (np.repeat(inside[:, None], a.shape[1], axis=1), *found)
        ]

    def _difference_steps(self, a: Array) -> Array:
        return np.asarray(_JUMP_DIFFERENCE * (np.abs(a) + self.sizes[:, None] / 10))

    def _expansions(self, changes: Changes, a: Array, with_slopes: bool) -> Array:
        if not self._sized:
            return a
        centre = changes(a)
        rows = [centre]
        for j, length in enumerate(self._difference_steps(a)):
            if not (with_slopes and j in self._in_sizes):
                rows += [0 * centre] * 2
                continue
            step = np.zeros(a.shape)
            step[j] = length
            ahead, behind = changes(a + step), changes(a - step)
            rows += [(ahead - behind) / (2 * step[j]), (ahead + behind - 2 * centre) / (2 * step[j] ** 2)]
        return np.vstack([a, np.stack(rows, axis=1).reshape(-1, a.shape[1])])
