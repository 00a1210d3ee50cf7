"""A primal-dual interior-point method for many independent paths at once.

A kink c with the slopes (alpha, beta) is split as c = s+ - s-, with the multiplier y between alpha and beta, and

    s+ (beta - y) = s- (y - alpha) = mu.

Each path has its own barrier parameter mu, which falls whenever its barrier problem is nearly solved. Newton's step
comes from a Riccati recursion, and a filter accepts it if it lowers either the barrier function or the residuals.
A norm |a| is smoothed to sqrt(|a|^2 + delta^2), with delta in proportion to mu and a dual vector of its own, as in the
primal-dual method of Chan, Golub and Mulet.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import NO_ROWS, Array, packed
from fipde_cli.kernels import collocation, threads
from fipde_cli.model.language.nonsmooth import Penalty
from fipde_cli.solvers.collocation import tuning
from fipde_cli.solvers.collocation.transcription import Transcription

_FILTER = 8  # of a path's last iterates, which a step must beat
_DUAL_RANGE = 1e8  # A product of slack and multiplier stays within this factor of mu.


@dataclass(frozen=True)
class Scales:
    states: Array
    controls: Array
    cost: float


@dataclass(frozen=True)
class Paths:
    """Arrays are (path, step, ...), but x has a row for each node. The kinks of all three blocks lie side by side."""

    x: Array
    a: Array
    costates: Array
    duals: Array
    slacks: Array  # (path, s+ or s-, kink)
    directions: Array  # the dual vectors of the norms
    barrier: Array
    solved: Array

    def __getitem__(self, chosen: Array | slice) -> "Paths":
        return Paths(*(getattr(self, entry.name)[chosen].copy() for entry in fields(self)))

    def put(self, chosen: Array, other: "Paths") -> None:
        for entry in fields(self):
            getattr(self, entry.name)[chosen] = getattr(other, entry.name)


@dataclass(frozen=True)
class Step:
    x: Array
    a: Array
    costates: Array
    duals: Array
    gains: Array  # (path, step, control, state + 1)
    values: Array  # (path, step, state, state + 1): the value's Hessian and gradient, in units of the cost's size
    slope: Array  # of the smooth cost along the step


class Collocation:
    """The problem on some time steps. `given` has the `Coefficients` scalars of each step, and `final` the end's."""

    def __init__(
        self, problem: Transcription, times: Array, scales: Scales, given: Array, final: Array, x: Array, a: Array
    ) -> None:
        self.problem, self.times, self.scales, self.h = problem, times, scales, np.diff(times)
        self.blocks, steps, shares = (problem.stage, problem.node, problem.end), len(self.h), self.h / times[-1]
        self.take_as_given(given, final)
        self._metric = shares[:, None] / np.r_[scales.states, scales.controls] ** 2
        self._norms = [penalty for penalty in problem.agent.nonsmooth.penalties if penalty.l2]
        # Each kink is divided by its change over the ranges of the variables, at the points x and a.
        units, slopes, weights = [], [], []
        for block, inputs in zip(self.blocks, self._inputs(x, a)):
            factors = np.zeros((block.smooth + len(block.kinks), inputs[1].shape[1]))
            gradients = block.derivatives(*inputs, factors)[0][:, block.smooth :]
            lengths = np.nan_to_num(np.abs(gradients), posinf=0) @ np.r_[scales.states, scales.controls][: block.size]
            unit = np.where(lengths.mean(axis=0) > 0, lengths.mean(axis=0), 1.0)
            own = [
                np.array([k.below, k.above]) * (1 if k.l1_of is None else u * times[-1] / scales.cost)
                for k, u in zip(block.kinks, unit)
            ]
            count = 1 if block is problem.end else steps
            units.append(np.tile(unit, count))
            slopes.append(np.tile(np.reshape(own, (-1, 2)), (count, 1)))
            weights.append(np.repeat([1.0] if block is problem.end else shares, len(unit)))
        self.units, self.weights = np.concatenate(units), np.concatenate(weights)
        self.below, self.above = np.vstack(slopes).T
        self._ends = np.cumsum(list(map(len, units)))[:-1]

    def take_as_given(self, given: Array, final: Array) -> None:
        self.final = final
        self._given = [given.copy(), given.copy(), final[None].copy()]
        for table, times in zip(self._given, ((self.times[1:] + self.times[:-1]) / 2, self.times[1:], self.times[-1])):
            table[:, 0] = times
        self._given[1][:, 0] -= 1e-9 * self.h  # A limit that steps in time holds up to its step.

    def started(self, x: Array, a: Array, barrier: float, costates: Array | None = None) -> Paths:
        """Return paths with slacks and multipliers that lie well inside their ranges."""
        low, high = self.problem.agent.nonsmooth.bounds
        room = np.minimum(high - low, self.scales.controls) * min(tuning.LEAST_SLACK, 10 * barrier)
        x, a = x.copy(), np.clip(a, low + room, high - room)
        kinks = self._values(x, a)[2]
        least = np.where(
            self.above == tuning.CONTROL_PENALTY, 1e-3 * tuning.LEAST_SLACK, max(np.sqrt(barrier), tuning.LEAST_SLACK)
        )
        duals = np.where(self.below == 0, barrier / np.maximum(-kinks, least), 0.0)
        slacks = barrier / self._rooms(duals)
        priced = self.above < tuning.FINAL_PENALTY
        slacks += np.maximum(np.stack([kinks, -kinks], axis=1), 0) * (priced & (self.below < 0))
        costates = np.zeros(x[:, 1:].shape) if costates is None else costates.copy()
        return Paths(x, a, costates, duals, slacks, np.zeros(a.shape), np.full(len(x), barrier), np.zeros(len(x), bool))

    def solve(self, paths: Paths, last: float, iterations: int) -> Paths:
        """Iterate each path until it solves the barrier problem for `last`."""
        paths, count = paths[:], len(paths.x)
        paths.solved[:] = False
        active, shifts, filters = np.arange(count), np.zeros(count), np.full((count, _FILTER, 2), np.inf)
        for _ in range(iterations):
            interrupts.check()
            own, tried = paths[active], np.maximum(shifts[active], tuning.LEAST_SHIFT)
            values = self._values(own.x, own.a, own.barrier)
            step = self.newton(own, values, tried)
            moved, lengths, error, merit = self._searched(own, values, step, filters[active])
            filters[active] = np.concatenate([merit[:, None], filters[active, :-1]], axis=1)
            short = lengths < tuning.SHORT_STEP
            shifts[active] = np.where(short, np.maximum(10 * tried, 1e-3), np.where(tried > 1e-6, tried / 5, 0.0))
            centred = (error <= 10 * own.barrier) & (lengths > 0.5) & (tried < 1)
            moved.solved[:] = centred & (own.barrier <= last) & (error <= own.barrier)
            lower = centred & (own.barrier > last)
            moved.barrier[lower] = np.maximum(np.minimum(0.2 * own.barrier, own.barrier**1.3), last)[lower]
            filters[active[lower | short]] = np.inf
            paths.put(active, moved)
            if not (active := active[~moved.solved & np.isfinite(error) & (tried < 1e12)]).size:
                break
        return paths

    def newton(self, paths: Paths, values: tuple[Array, Array, Array], shifts: Array, stiffest: float = np.inf) -> Step:
        """`shifts` are the Hessians' least shifts, and are raised in place. `stiffest` softens the constraints."""
        (count, steps, m), n, cost, mu = paths.a.shape, paths.x.shape[2], self.scales.cost, paths.barrier[:, None]
        rooms = self._rooms(paths.duals)
        stiffness = 1 / ((paths.slacks / rooms).sum(axis=1) + tuning.DUAL_SHIFT)
        pull = stiffness * (values[2] - mu / rooms[:, 0] + mu / rooms[:, 1])
        soft = np.concatenate([np.full(self._ends[0], np.inf), np.full(len(self.units) - self._ends[0], stiffest)])
        stiffness, factor = np.minimum(stiffness, soft), self.weights / self.units
        by_block = (
            self._split(table)
            for table in (paths.duals * factor, (paths.duals + pull) * factor, stiffness * factor / self.units)
        )
        h, quadratics, gradients = np.tile(self.h, count), [], []
        for block, inputs, duals, forces, curvatures in zip(self.blocks, self._inputs(paths.x, paths.a), *by_block):
            smooth = (
                np.vstack([h / cost, h * _columns(paths.costates)])
                if block is self.problem.stage
                else np.full((1, len(duals)), 1 / cost)
            )
            gradient, quadratic = block.derivatives(*inputs, np.vstack([smooth, duals.T]))
            of_kinks = gradient[:, block.smooth :]
            gradient[:, 0] *= smooth[0][:, None]
            if block is self.problem.stage:
                self._add_norms(paths, gradient[:, 0], quadratic)
            quadratic[:, :, -1] = gradient[:, 0] + np.einsum("pk,pkj->pj", forces, of_kinks)
            quadratic[:, :, :-1] += (of_kinks * curvatures[:, :, None]).mT @ of_kinks if block.kinks else 0
            quadratics.append(quadratic)
            gradients.append(gradient)
        quadratics[1][steps - 1 :: steps] += quadratics[2]
        dynamics = np.concatenate([gradients[0][:, 1 : 1 + n], values[1].reshape(-1, n, 1)], axis=2)
        out = (
            np.zeros((count * steps, m, n + 1)),
            np.zeros((count * steps, n, n + 1)),
            np.empty((count * steps, 2 * n + m)),
            np.empty((count * steps, n)),
        )
        arguments = self.h, dynamics, quadratics[0], quadratics[1], self._metric, self.problem.free, shifts, *out
        threads.split(collocation.riccati_step, count, 2.0 * steps * (n + m + 1) ** 3, *arguments)
        gains, value, moves, costates = (array.reshape(count, steps, *array.shape[1:]) for array in out)
        dx, da = np.concatenate([moves[:, :1, :n], moves[:, :, n + m :]], axis=1), moves[:, :, n : n + m]
        at_points = np.concatenate([(dx[:, 1:] + dx[:, :-1]) / 2, da], axis=2), dx[:, 1:], dx[:, -1:]
        changes = [np.einsum("pkj,pj->pk", g, move.reshape(len(g), -1)) for g, move in zip(gradients, at_points)]
        of_kinks = (
            np.hstack([c[:, block.smooth :].reshape(count, -1) for c, block in zip(changes, self.blocks)]) / self.units
        )
        slope = changes[0][:, 0].reshape(count, -1).sum(axis=1) + changes[2][:, 0]
        return Step(dx, da, costates - paths.costates, pull + stiffness * of_kinks, gains, value, slope)

    def expansion(self, paths: Paths, stiffest: float) -> Step:
        """Return the gains and the value function along solved paths."""
        shifts = np.full(len(paths.x), tuning.LEAST_SHIFT)
        return self.newton(paths, self._values(paths.x, paths.a, paths.barrier), shifts, stiffest)

    def drift(self, x: Array, a: Array) -> Array:
        """Return the drift at a point (path, step, state) of each step."""
        rows = self.problem.stage.values(_columns(np.tile(self._given[0], (len(x), 1, 1))), _columns(x), _columns(a))
        return rows[1 : self.problem.stage.smooth].T.reshape(x.shape)

    def costs(self, paths: Paths) -> Array:
        """Return each path's own cost, that cost with no cancellation, and the cost that its agent minimises."""
        stage, _, end = self._inputs(paths.x, paths.a)
        (own, weight), nonsmooth = self.problem.own.values(*stage), self.problem.agent.nonsmooth
        paid = weight * (
            nonsmooth.l1 @ np.abs(stage[2]) + sum(p.l2 * np.linalg.norm(stage[2][p.rows], axis=0) for p in self._norms)
        )
        rates = np.reshape(
            [own + paid, np.abs(own + paid), self.problem.stage.values(*stage)[0] + paid], (3, len(paths.x), -1)
        )
        last = self.problem.own_end.values(*end)[0]
        return np.asarray(rates @ self.h + [last, np.abs(last), self.problem.end.values(*end)[0]])

    def breaches(self, paths: Paths) -> Iterator[tuple[str, Array]]:
        """Yield the text of each of the user's constraints, and by how much each path breaches it."""
        for block, values in zip(self.blocks, self._split(self._values(paths.x, paths.a)[2])):
            for kink, row in zip(block.kinks, values.T):
                if kink.text:
                    yield kink.text, (np.abs(row) if kink.below else row).reshape(len(paths.x), -1).max(axis=1)

    def resting(self, paths: Paths) -> Array:
        """Tell, as (path, step, control), where a control is 0 because of its l1 or l2 cost."""
        rooms = self._rooms(paths.duals).min(axis=1) / self.above
        inside, at_rest = self._split(paths.slacks.sum(axis=1) < 0.1 * rooms)[0], np.zeros(paths.a.shape, bool)
        for column, kink in zip(inside.T, self.problem.stage.kinks):
            if kink.l1_of is not None:
                at_rest[:, :, kink.l1_of] = column.reshape(paths.a.shape[:2])
        for penalty, delta, _ in self._smoothed(paths.barrier):
            at_rest[:, :, penalty.rows] |= (
                np.linalg.norm(paths.a[:, :, penalty.rows], axis=2, keepdims=True) < 30 * delta
            )
        return at_rest & (np.abs(paths.a) < tuning.LEAST_SLACK * self.scales.controls)

    def _searched(
        self, paths: Paths, values: tuple[Array, ...], step: Step, filters: Array
    ) -> tuple[Paths, Array, Array, Array]:
        """Return the next iterates, the share of each step that the filter kept, and the errors and merits before."""
        mu, signs = paths.barrier[:, None, None], np.array([[1.0], [-1.0]])
        rooms = self._rooms(paths.duals)
        slacks = (mu + paths.slacks * signs * step.duals[:, None]) / rooms - paths.slacks
        lengths, dual_lengths = _to_boundary(paths.slacks, slacks), _to_boundary(rooms, -signs * step.duals[:, None])
        merit, prices = self._merit(values, paths.slacks, paths.barrier), np.stack([self.above, -self.below])
        slope = step.slope + ((prices - mu / paths.slacks) * slacks).sum(axis=1) @ self.weights
        error = np.maximum(merit[:, 1], np.abs(slope) / (1 + np.abs(merit[:, 0])))
        reach = np.abs(step.x / self.scales.states).max(axis=(1, 2))
        lengths = np.nan_to_num(np.minimum(lengths, 2 / reach))
        searching, wanted = np.flatnonzero(error > 1e-3 * paths.barrier), lengths.copy()
        for _ in range(tuning.BACKTRACKS):
            if not searching.size:
                break
            t, before = lengths[searching, None, None], merit[searching]
            x, a = (v[searching] + t * d[searching] for v, d in ((paths.x, step.x), (paths.a, step.a)))
            trial = self._values(x, a, paths.barrier[searching])
            after = self._merit(trial, paths.slacks[searching] + t * slacks[searching], paths.barrier[searching])
            costs, residuals = np.moveaxis(np.concatenate([before[:, None], filters[searching]], axis=1), 2, 0)
            better = after[:, :1] < costs - tuning.FILTER_MARGIN * residuals * np.isfinite(residuals)
            better |= after[:, 1:] < (1 - tuning.FILTER_MARGIN) * residuals
            accepted = (
                better.all(axis=1) & np.isfinite(after.sum(axis=1)) & (after[:, 1] < np.maximum(2 * before[:, 1], 1.0))
            )
            searching = searching[~accepted]
            lengths[searching] /= tuning.BACKTRACK_FACTOR
        lengths[searching] = 0
        t = lengths[:, None, None]
        x, a, s, costates = (
            v + np.where(t > 0, t * d, 0)
            for v, d in zip((paths.x, paths.a, paths.slacks, paths.costates), (step.x, step.a, slacks, step.costates))
        )
        duals = paths.duals + np.where(t[:, 0] > 0, dual_lengths[:, None] * step.duals, 0)
        duals = np.clip(
            duals,
            self.below + mu[:, 0] / (_DUAL_RANGE * s[:, 1]),
            self.above - np.maximum(mu[:, 0] / (_DUAL_RANGE * s[:, 0]), 1e-14 * self.above),
        )
        duals = np.maximum(duals, self.below * (1 - 1e-14))
        moved = replace(
            paths, x=x, a=a, costates=costates, duals=duals, slacks=s, directions=self._turned(paths, step, t)
        )
        shares = np.where(wanted > 0, lengths / np.maximum(wanted, 1e-300) * np.where(wanted > 0.5, 1, 0.4), 0)
        return moved[:], shares, error, merit

    def _rooms(self, duals: Array) -> Array:
        """Return how far the multipliers are from their bounds, laid out as the slacks are."""
        return np.stack([self.above - duals, duals - self.below], axis=1)

    def _merit(self, values: tuple[Array, ...], slacks: Array, barrier: Array) -> Array:
        """Return (path, barrier function or residual)."""
        cost, defects, kinks = values
        of_slacks = (
            self.above * slacks[:, 0] - self.below * slacks[:, 1] - barrier[:, None] * np.log(slacks).sum(axis=1)
        )
        residual = (
            np.abs(defects / self.scales.states).sum(axis=(1, 2))
            + np.abs(kinks - slacks[:, 0] + slacks[:, 1]) @ self.weights
        )
        return np.column_stack([cost + of_slacks @ self.weights, residual])

    def _values(self, x: Array, a: Array, barrier: Array | None = None) -> tuple[Array, Array, Array]:
        """Return each path's smooth cost, the defects of its steps, and its kinks."""
        count, smooth = len(x), self.problem.stage.smooth
        rows = [block.values(*inputs) for block, inputs in zip(self.blocks, self._inputs(x, a))]
        cost = (rows[0][0].reshape(count, -1) @ self.h + rows[2][0]) / self.scales.cost
        for penalty, delta, price in self._smoothed(barrier) if barrier is not None else ():
            squares = np.square(a[:, :, penalty.rows]).sum(axis=2, keepdims=True)
            cost += (price * np.sqrt(squares + delta**2)).sum(axis=(1, 2))
        defects = x[:, :-1] + self.h[:, None] * rows[0][1:smooth].T.reshape(x[:, 1:].shape) - x[:, 1:]
        kinks = np.hstack([own[block.smooth :].T.reshape(count, -1) for own, block in zip(rows, self.blocks)])
        return cost, defects, kinks / self.units

    def _inputs(self, x: Array, a: Array) -> list[tuple[Array, Array, Array]]:
        given = [np.tile(packed(table.T), len(x)) for table in self._given]
        points = (x[:, 1:] + x[:, :-1]) / 2, x[:, 1:], x[:, -1:]
        return list(zip(given, map(_columns, points), (_columns(a), NO_ROWS, NO_ROWS)))

    def _split(self, table: Array) -> list[Array]:
        """Return a table (path, kink) as (point, kink) for each block."""
        counts = len(table) * len(self.h), len(table) * len(self.h), len(table)
        parts = zip(np.split(table, self._ends, axis=1), counts, self.blocks)
        return [part.reshape(count, len(block.kinks)) for part, count, block in parts]

    def _smoothed(self, barrier: Array) -> Iterator[tuple[Penalty, Array, Array]]:
        """Yield each norm's penalty, its delta, and its price on each step."""
        weights = self.h * np.exp(-self.problem.agent.discount * self._given[0][:, 0])
        for penalty in self._norms:
            delta = barrier[:, None, None] * self.scales.cost / (penalty.l2 * self.times[-1])
            yield penalty, delta, (penalty.l2 * weights / self.scales.cost)[:, None]

    def _add_norms(self, paths: Paths, gradient: Array, quadratic: Array) -> None:
        n = paths.x.shape[2]
        for penalty, delta, price in self._smoothed(paths.barrier):
            a, u = paths.a[:, :, penalty.rows], paths.directions[:, :, penalty.rows]
            rows = slice(n + penalty.first, n + penalty.rows.stop)
            length = np.sqrt(np.square(a).sum(axis=2, keepdims=True) + delta**2)
            outer = u[..., :, None] * (a / length)[..., None, :]
            hessian = (price / length)[..., None] * (np.eye(a.shape[2]) - (outer + outer.mT) / 2)
            gradient[:, rows] += (price * a / length).reshape(len(gradient), -1)
            quadratic[:, rows, rows] += hessian.reshape(len(gradient), *hessian.shape[2:])

    def _turned(self, paths: Paths, step: Step, t: Array) -> Array:
        directions = paths.directions.copy()
        for penalty, delta, _ in self._smoothed(paths.barrier):
            a, u, da = (
                table[:, :, penalty.rows] for table in (paths.a, paths.directions, np.where(t > 0, t * step.a, 0))
            )
            length = np.sqrt(np.square(a).sum(axis=2, keepdims=True) + delta**2)
            u = (a + da - u * (a * da).sum(axis=2, keepdims=True) / length) / length
            directions[:, :, penalty.rows] = u / np.maximum(np.linalg.norm(u, axis=2, keepdims=True), 1)
        return directions


def _columns(table: Array) -> Array:
    """Return (path, step, component) as (component, point)."""
    return packed(table.reshape(-1, table.shape[2]).T)


def _to_boundary(values: Array, changes: Array) -> Array:
    return 1 / np.maximum((-changes / values).max(axis=(1, 2), initial=0) / tuning.BOUNDARY_SHARE, 1)
