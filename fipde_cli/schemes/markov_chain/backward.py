"""Dynamic programming on the Markov chain approximation, for one agent's HJB equation given the flow of masses m:

    -dV/dt = min_a { f(t, x, a, m) + l(a) + (A(a) V)(x) },   V(T) = g(., m_T),   V = the exit cost where agents leave.

A(a) is the chain's generator, which has no rate across a wall or into an obstacle. The implicit time step is the
adjoint of the forward one, and is solved by policy iteration. For the planner, f and g include their derivatives in
the law.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import NO_ROWS, Array, finite_or_zero
from fipde_cli.kernels import machine, markov_chain, threads
from fipde_cli.model.runtime.law import Law
from fipde_cli.schemes.markov_chain.forward import Flow, MarkovChain
from fipde_cli.schemes.minimisation import Minimiser, QFunction
from fipde_cli.schemes.scheme import BestResponse

_NO_SPLINE = NO_ROWS, np.empty(0), np.empty(0), np.empty((0, 0), np.int64)
_NO_ENTRIES = np.empty((0, 3), np.int64), np.empty(0, np.int64)
# Policy iteration ends at an improvement below this part of a step's share in the cost, which leaves about its square.
_SETTLED = 0.2
# Where the value is concave, more noise would gain without end. Beyond crossing the grid this often, it gains no more.
_CROSSINGS = 16
_NO_MINIMUM = "Give the controls bounds, or put walls around where the model is defined"
_PER_AXIS = 4  # rows of `markov_chain.slopes`


def solve_backward(chain: MarkovChain, flow: Flow, minimiser: Minimiser, near: bool = False) -> BestResponse:
    """Return the best response, with values at the start, the middle of each step, and the end.

    Policy iteration starts from the flow's own control. If that is known to be `near` the best, one iteration is made.
    Once a step has needed more, the earlier ones start from that control plus the next step's correction.
    """
    problem, cells, steps = chain.problem, chain.cells, len(flow.laws)
    v, unread = terminal_cost(chain, flow), _unread(chain)
    controls = np.empty((steps, problem.controls, cells.size))
    values = np.empty((steps + 2, cells.size))
    exploitability, far = 0.0, False
    values[-1], program, size = v, problem.compiled.chain_hamiltonian, flow.size if np.isfinite(flow.size) else 0.0
    slopes = _slopes(chain, cells.exit_costs(problem.horizon), np.tile(v, (cells.states, 1)))
    for n in range(steps - 1, -1, -1):
        interrupts.advance(steps - n, steps)
        law, dt, exit_costs = flow.laws[n], chain.times[n + 1] - chain.times[n], cells.exit_costs(chain.middles[n])
        a, w = law.cloud.a, _mean_field_terms(chain, law, slopes, unread)
        scalars, q_function = _q_function(chain, law, dt)
        if far:
            a = _corrected(chain, law, w, controls[n + 1] - flow.controls[n + 1])
        for _ in range(1 if near else cells.n):  # An improvement may spread by only one cell in each iteration.
            coefficients = _coefficients(chain, law, a, w)
            slopes = _slopes(chain, exit_costs, chain.step(n, exit_costs, coefficients, v.copy(), slopes)[0])
            w = _mean_field_terms(chain, law, slopes, unread) if problem.running.reads_adjoint else w
            rows = np.vstack([w, slopes, chain.least_viscosity(coefficients)])
            far = a is not law.cloud.a
            minimum = minimiser(
                q_function, cells.x, cells=cells.x, w=rows, start=a, nodes=cells.n, thorough=n == steps - 1
            )
            a, q_values = minimum.controls, chain.usable(minimum.q_values, "the least cost", law.t, _NO_MINIMUM)
            improved = minimum.initial_q_values - q_values > _SETTLED * dt / problem.horizon * (size + v - v.min())
            if not improved[cells.interior].any():
                break
        own = minimum.initial_q_values
        if far:
            own = dt * (
                program.values(scalars, cells.x, law.cloud.a, rows)[0] + problem.nonsmooth.costs(law.cloud.a, law.t)
            )
        exploitability += float(flow.masses[n] @ np.where(flow.masses[n] > 0, np.maximum(own - q_values, 0), 0))
        controls[n], values[n + 1] = (
            a,
            chain.step(n, exit_costs, _coefficients(chain, law, a, w), v, slopes)[0].mean(axis=0),
        )
    values[0] = v
    return BestResponse(controls, values, np.inf if np.isnan(exploitability) else exploitability)


def values_under(chain: MarkovChain, flow: Flow) -> Array:
    """Return the value function of the flow's own control, at the times of `solve_backward`."""
    v = terminal_cost(chain, flow)
    final = v.copy()
    middles = [means.mean(axis=0) for _, means, _ in _evaluation(chain, flow, v)]
    return np.array([v, *middles[::-1], final])


def improve_policy(chain: MarkovChain, flow: Flow, minimiser: Minimiser) -> Array:
    """Return the controls that minimise the Hamiltonian of the flow's own value function, starting from its own."""
    controls, x, dt = np.empty_like(flow.controls), chain.cells.x, np.diff(chain.times)
    for n, _, rows in _evaluation(chain, flow, terminal_cost(chain, flow), passes=2):
        q_function, start = _q_function(chain, flow.laws[n], dt[n])[1], flow.controls[n]
        controls[n] = minimiser(q_function, x, cells=x, w=rows, start=start, nodes=None, thorough=False).controls
    return controls


def _evaluation(chain: MarkovChain, flow: Flow, v: Array, passes: int = 1) -> Iterator[tuple[int, Array, Array]]:
    """Step the values v back in place, under the flow's control. Yield each step, its mean values, and what its
    Hamiltonian reads. A first pass takes the slopes from the step after, and a second from the step itself.
    """
    cells, unread = chain.cells, _unread(chain)
    slopes = _slopes(chain, cells.exit_costs(chain.times[-1]), np.tile(v, (cells.states, 1)))
    for n, law in reversed(list(enumerate(flow.laws))):
        interrupts.check()
        exit_costs = cells.exit_costs(law.t)
        for remaining in reversed(range(passes)):
            w = _mean_field_terms(chain, law, slopes, unread)
            coefficients = _coefficients(chain, law, law.cloud.a, w)
            means = chain.step(n, exit_costs, coefficients, v.copy() if remaining else v, slopes)[0]
            slopes = _slopes(chain, exit_costs, means)
        yield n, means, np.vstack([w, slopes, chain.least_viscosity(coefficients)])


def _corrected(chain: MarkovChain, law: Law, w: Array, correction: Array) -> Array:
    """Return the law's controls plus the correction, except where the model would then be undefined."""
    a = chain.problem.nonsmooth.prox(law.cloud.a + correction, 0.0)
    rows = chain.problem.compiled.chain_coefficients.values(law.scalars, chain.cells.x, a, w)
    return a if np.isfinite(rows.sum()) else np.where(np.isfinite(rows).all(axis=0), a, law.cloud.a)


def _q_function(chain: MarkovChain, law: Law, dt: float) -> tuple[Array, QFunction]:
    """Return the scalars that the chain's Hamiltonian reads, and dt times that Hamiltonian."""
    program = chain.problem.compiled.chain_hamiltonian
    scalars = np.r_[law.scalars, _CROSSINGS * chain.cells.n**2 / chain.problem.horizon]
    step = program.code, program.numbers, scalars[None], dt, NO_ROWS, *_NO_ENTRIES
    return scalars, QFunction(markov_chain.q_value.address, (machine.evaluate.address, 0, 0), step, _NO_SPLINE)


def terminal_cost(chain: MarkovChain, flow: Flow) -> Array:
    """Return one agent's terminal cost in each cell."""
    problem, final, unread = chain.problem, flow.final, _unread(chain)
    problem.terminal.set_multipliers(final)
    w = problem.terminal.mean_field_terms(final, final.cloud.x, final.cloud.a, unread, unread)
    costs = problem.compiled.terminal_cost.values(final.scalars, chain.cells.x, NO_ROWS, w)[0]
    return chain.usable(costs, "the terminal cost", problem.horizon)


def coefficients_of(chain: MarkovChain, law: Law) -> Callable[[Array], Array]:
    """Return one agent's drift, running cost and variances under this law, as a function of its controls."""
    slopes = np.zeros((_PER_AXIS * chain.cells.states, chain.cells.size))
    return partial(_coefficients, chain, law, w=_mean_field_terms(chain, law, slopes, _unread(chain)))


def _unread(chain: MarkovChain) -> Array:
    """Return zeros for the adjoint, where the programs do not read it."""
    return np.zeros((max(chain.problem.states, len(chain.problem.z_entries)), chain.cells.size))


def _coefficients(chain: MarkovChain, law: Law, a: Array, w: Array) -> Array:
    """Return the drift, the running cost and the variances, as the rows that `kernels.markov_chain` reads."""
    problem, states = chain.problem, chain.problem.states
    rows = problem.compiled.chain_coefficients.values(law.scalars, chain.cells.x, a, w)
    if not np.isfinite(rows.sum()):  # A first guess may cost infinity, and the response to it does not.
        rows = finite_or_zero(rows)
    if problem.nonsmooth.present:
        rows[states] += problem.nonsmooth.costs(a, law.t)
    return rows


def _slopes(chain: MarkovChain, exit_costs: Array, values: Array) -> Array:
    out = np.empty((_PER_AXIS * len(values), values.shape[1]))
    cells = chain.cells
    threads.split(markov_chain.slopes, len(values), 5 * cells.size, cells.links, exit_costs, cells.beside, values, out)
    return out


def _mean_field_terms(chain: MarkovChain, law: Law, slopes: Array, unread: Array) -> Array:
    problem, y, z = chain.problem, unread, unread
    if problem.running.reads_adjoint:
        y, curvature = np.ascontiguousarray(slopes[::_PER_AXIS]), 2 * slopes[1::_PER_AXIS] * slopes[3::_PER_AXIS]
        z = problem.z(law, law.cloud, curvature[[i for i, _ in problem.slope_entries]])
    problem.running.set_multipliers(law, y, z)
    return problem.running.mean_field_terms(law, law.cloud.x, law.cloud.a, y, z)
