"""One agent's best response to a flow of masses, by a backward pass on the same chain."""

from dataclasses import dataclass

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import NO_ROWS, Array
from fipde_cli.crowd.flow import Chain, Flow
from fipde_cli.kernels import chain, machine
from fipde_cli.model.runtime.law import Law
from fipde_cli.response.chooser import Chooser

_NO_LANDSCAPE = NO_ROWS, np.empty(0), np.empty(0)
_NO_ENTRIES = np.empty((0, 3), np.int64), np.empty(0, np.int64)
_SETTLED = 0.2  # of a step's share in the cost. A smaller improvement leaves about its square.
# Where the value is concave, more noise would gain without end. Beyond crossing the grid this often, it gains no more.
_CROSSINGS = 16
_PER_AXIS = 4  # rows of `chain.slopes`


@dataclass(frozen=True)
class Reply:
    controls: Array  # (step, control, cell)
    values: Array  # (time, cell), at the start, the middle of each step, and the end
    advantage: float  # what the flow's own control loses against it


def reply(on: Chain, flow: Flow, chooser: Chooser, near: bool = False) -> Reply:
    """Each step is tried with the flow's own control, for the value at its middle, and then improved.

    If that control is known to be `near` the best, it is improved only once.
    """
    problem, cells, steps = on.problem, on.cells, len(flow.laws)
    v, unread = payoff(on, flow), _unread(on)
    controls = np.empty((steps, problem.controls, cells.size))
    values = np.empty((steps + 2, cells.size))
    advantage = 0.0
    values[-1], program, size = v, problem.compiled.on_cells, flow.size if np.isfinite(flow.size) else 0.0
    slopes = _slopes(on, cells.fares(problem.horizon), np.tile(v, (cells.states, 1)))
    kernels = chain.price.address, (machine.evaluate.address, 0, 0)
    for n in range(steps - 1, -1, -1):
        interrupts.check()
        law, dt, fares = flow.laws[n], on.times[n + 1] - on.times[n], cells.fares(on.middles[n])
        a, w = law.cloud.a, _surroundings(on, law, slopes, unread)
        scalars = np.r_[law.scalars, _CROSSINGS * cells.n**2 / problem.horizon]
        step = program.code, program.numbers, scalars[None], dt, NO_ROWS, *_NO_ENTRIES
        for _ in range(1 if near else cells.n):  # News of a better way may travel only one cell in each.
            jumps = _jumps(on, law, a, w)
            slopes = _slopes(on, fares, on.step(n, fares, jumps, v.copy(), slopes)[0])
            w = _surroundings(on, law, slopes, unread) if problem.running.reads_adjoint else w
            rows = np.vstack([w, slopes, on.least_speeds(jumps)])
            first = a is law.cloud.a
            move = chooser(*kernels, step, _NO_LANDSCAPE, cells.x, cells.x, rows, a, cells.n, n == steps - 1)
            a, prices = move.controls, on.usable(move.prices, "the cost of every move", law.t)
            if not (move.first_prices - prices > _SETTLED * dt / problem.horizon * (size + v - v.min()))[
                cells.live
            ].any():
                break
        own = move.first_prices
        if not first:
            own = dt * (
                program.values(scalars, cells.x, law.cloud.a, rows)[0] + problem.nonsmooth.costs(law.cloud.a, law.t)
            )
        advantage += float(flow.masses[n] @ np.where(flow.masses[n] > 0, np.maximum(own - prices, 0), 0))
        controls[n], values[n + 1] = a, on.step(n, fares, _jumps(on, law, a, w), v, slopes)[0].mean(axis=0)
    values[0] = v
    return Reply(controls, values, advantage if advantage == advantage else np.inf)


def values_under(on: Chain, flow: Flow) -> Array:
    """As those of a `Reply`, for the flow's own control."""
    v, unread = payoff(on, flow), _unread(on)
    values, slopes = [v.copy()], _slopes(on, on.cells.fares(on.times[-1]), np.tile(v, (on.cells.states, 1)))
    for n, law in reversed(list(enumerate(flow.laws))):
        w, fares = _surroundings(on, law, slopes, unread), on.cells.fares(law.t)
        means = on.step(n, fares, _jumps(on, law, law.cloud.a, w), v, slopes)[0]
        values.append(means.mean(axis=0))
        slopes = _slopes(on, fares, means)
    return np.array([v, *values[::-1]])


def payoff(on: Chain, flow: Flow) -> Array:
    """One agent's terminal cost."""
    problem, final, unread = on.problem, flow.final, _unread(on)
    problem.terminal.learn(final)
    w = problem.terminal.surroundings(final, final.cloud.x, final.cloud.a, unread, unread)
    costs = problem.compiled.payoff.values(final.scalars, on.cells.x, NO_ROWS, w)[0]
    return on.usable(costs, "the terminal cost", problem.horizon)


def _unread(on: Chain) -> Array:
    """Zeros for the adjoint, where the programs do not read it."""
    return np.zeros((max(on.problem.states, len(on.problem.z_entries)), on.cells.size))


def _jumps(on: Chain, law: Law, a: Array, w: Array) -> Array:
    """As the rows of `kernels.chain`."""
    problem, states = on.problem, on.problem.states
    rows = problem.compiled.jumps.values(law.scalars, on.cells.x, a, w)
    if not np.isfinite(rows.sum()):  # A first guess may cost infinity, and the response to it does not.
        rows = np.where(np.isfinite(rows), rows, 0.0)
    if problem.nonsmooth.present:
        rows[states] += problem.nonsmooth.costs(a, law.t)
    return rows


def _slopes(on: Chain, fares: Array, values: Array) -> Array:
    out = np.empty((_PER_AXIS * len(values), values.shape[1]))
    chain.slopes(on.cells.links, fares, on.cells.beside, values, out)
    return out


def _surroundings(on: Chain, law: Law, slopes: Array, unread: Array) -> Array:
    problem, y, z = on.problem, unread, unread
    if problem.running.reads_adjoint:
        y, curvature = np.ascontiguousarray(slopes[::_PER_AXIS]), 2 * slopes[1::_PER_AXIS] * slopes[3::_PER_AXIS]
        z = problem.z(law, law.cloud, curvature[[i for i, _ in problem.slope_entries]])
    problem.running.learn(law, y, z)
    return problem.running.surroundings(law, law.cloud.x, law.cloud.a, y, z)
