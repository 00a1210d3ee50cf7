"""One agent's cost to go, and the population's density, in up to three states."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import simulate
from fipde_cli.montecarlo.sample import Stream, generator, subdivided
from fipde_cli.policies.in_time import bracket
from fipde_cli.policies.stretched import nodes_of
from fipde_cli.postprocess.closed_loop import ClosedLoop
from fipde_cli.postprocess.on_generator import Function, OnGenerator
from fipde_cli.schemes.semi_lagrangian.region import Region
from fipde_cli.schemes.semi_lagrangian.step import HjbStep

_NODES = {1: 401, 2: 65, 3: 25}
_PARTS = 4  # Euler steps of the crowd to a step back


def cost_to_go(closed_loop: ClosedLoop | OnGenerator) -> Function:
    """What an agent who keeps to the control pays from here on, within the crowd's law.

    It is discounted to time 0, except on the generator scheme, where it is as of its own time.
    """
    if not isinstance(closed_loop, ClosedLoop):
        return closed_loop.cost_to_go()
    own = ClosedLoop(Problem(replace(closed_loop.problem.model, game=True)), closed_loop.policy, closed_loop.used)
    return _on_cells(own) if own.on_cells else _by_moves(own)


def _by_moves(closed_loop: ClosedLoop) -> Function:
    problem, policy, times = closed_loop.problem, closed_loop.policy, closed_loop.times
    sample = closed_loop.sample(min(closed_loop.batch, 4096), subdivided(times, _PARTS), 3)
    path, box = simulate(problem, policy, sample), np.array([policy.box.low, policy.box.high])
    axes = Region.around(problem, path, box, box).axes(times, _NODES[problem.states])
    step = HjbStep(problem, np.ones(problem.controls), path.cost_size, generator(0, Stream.RESPONSE))
    value_functions = [step.terminal(axes[-1], path.final)]
    for n in range(len(times) - 2, -1, -1):
        start = path.laws[_PARTS * n]
        law = path.laws[_PARTS * n + _PARTS // 2]
        dt = times[n + 1] - times[n]
        x = nodes_of(axes[n])
        drift = problem.drift(start, x, policy(start.t, x))
        later = step.diffused(value_functions[-1], law, times[n + 1], dt / 2)
        minimum = step.minimise(later, law, times[n], dt, x, policy(law.t, x + dt / 2 * drift), axes[n], search=False)
        value_functions.append(
            step.diffused(step.value_function(axes[n], minimum.initial_q_values), law, times[n], dt / 2)
        )
    return _between(
        times,
        [lambda x, s=s: np.where(_within(s.axes, x, policy.box.periodic), s(x), np.nan) for s in value_functions[::-1]],
    )


def _on_cells(closed_loop: ClosedLoop) -> Function:
    from fipde_cli.schemes.markov_chain.backward import values_under
    from fipde_cli.schemes.markov_chain.valuation import as_policy

    chain, flow = closed_loop.flow
    field, domain = as_policy(chain, flow, values_under(chain, flow)).cost_to_go, chain.cells.domain
    assert field is not None

    def function(t: float, x: Array) -> Array:
        known = domain.allows(x) & _within(field.axes[0], x, domain.periodic)
        return np.where(domain.exit.holds(x), domain.exit_cost(x, t), np.where(known, field(t, x)[0], np.nan))

    return function


def density(closed_loop: ClosedLoop | OnGenerator) -> Function:
    if not isinstance(closed_loop, ClosedLoop):
        return closed_loop.density()
    model = closed_loop.problem.model
    if model.shares_noise:
        return _from_particles(closed_loop)
    cells, laws = closed_loop.flow[0].cells, closed_loop.laws_on_cells

    def at(masses: Array) -> Callable[[Array], Array]:
        def function(x: Array) -> Array:
            x = closed_loop.problem.wrap(x.copy())
            values = cells.between(masses / cells.volumes, x)
            there = cells.domain.allows(x) & ~cells.domain.exit.holds(x)
            return values * there * _within(cells.edges, x, cells.domain.periodic)

        return function

    return _between(np.array([law.t for law in laws]), [at(law.masses.weights) for law in laws if law.masses])


def _from_particles(closed_loop: ClosedLoop) -> Function:
    """The chain on cells has no noise that states share. A smoothed cloud is good to several percent."""
    from scipy.stats import gaussian_kde

    sample = closed_loop.sample(closed_loop.batch, subdivided(closed_loop.times, 2), 3)
    laws = simulate(closed_loop.problem, closed_loop.policy, sample).laws[::2]

    def at(cloud: Array) -> Callable[[Array], Array]:
        def function(x: Array) -> Array:
            try:
                # The cloud is drawn in by as much as the kernel spreads it.
                centre, width = cloud.mean(axis=1, keepdims=True), gaussian_kde(cloud).factor
                return np.asarray(gaussian_kde(centre + (cloud - centre) / np.hypot(1, width))(x))
            except np.linalg.LinAlgError:  # It lies in a plane, and has no density.
                return np.full(x.shape[1], np.nan)

        return function

    return _between(closed_loop.times, [at(law.cloud.x) for law in laws])


def _between(times: Array, functions: list[Callable[..., Array]]) -> Function:
    def function(t: float, x: Array) -> Array:
        index, fraction = bracket(times.tolist(), t)
        before = functions[index](x)
        return before + fraction * (functions[index + 1](x) - before) if fraction else before

    return function


def _within(axes: Array, x: Array, periodic: Array) -> Array:
    return np.asarray((((x >= axes[:, :1]) & (x <= axes[:, -1:])) | periodic[:, None]).all(axis=0))
