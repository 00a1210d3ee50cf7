"""The policy that training starts from: a feedback that tracks optimal paths, and a network that adds nothing yet.

The policy is a = prox_{l / c}(r), where c is the cost's curvature in the control. At the optimum r = a - q / c, with q
the slope of the smooth part of the Q-value. So r is smooth where a has exact zeros or meets a bound, and it is r that
the linear feedback and the network represent.
"""

from dataclasses import replace

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import Array, packed
from fipde_cli.errors import NumericalError
from fipde_cli.model.runtime.law import Law
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.coverage import size_of
from fipde_cli.montecarlo.euler import zero_control
from fipde_cli.montecarlo.sample import Sample
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Feedback, Policy
from fipde_cli.policies.in_time import between
from fipde_cli.policies.tracker import Reference, TrackerField
from fipde_cli.solvers.fipde.adjoint import protocol
from fipde_cli.solvers.fipde.adjoint.regression import LinearSlopes
from fipde_cli.solvers.shooting import tuning
from fipde_cli.solvers.shooting.branching import risk_matters
from fipde_cli.solvers.shooting.paths import Paths
from fipde_cli.solvers.shooting.starts import Start
from fipde_cli.solvers.shooting.trajectories import own_curvature


def first_policy(
    problem: Problem,
    starts: list[Start],
    sample: Sample,
    share: float,
    hidden: list[int],
    random: np.random.Generator,
    open_loop: Feedback | None = None,
) -> tuple[Policy, float]:
    """Return the policy that tracks the starts, and what a unit of its network's output costs.

    That cost is this share of the whole. Without starts, the policy begins as `open_loop`, or else as no control.
    """
    times, m = sample.times, problem.controls
    assert times is not None
    reference = _reference(problem, starts, times, open_loop or zero_control(problem))
    box = _box(problem, sample.start[None])
    # The temperature of the soft minimum is not known yet, so at first each agent takes the path that is cheapest.
    least_temperature = tuning.COLDEST * max(np.abs([start.cost for start in starts]), default=0.0) or 1.0
    weights = TrackerField.first_weights(box, m, hidden, 0, random)
    cold = replace(reference, to_go=reference.to_go / least_temperature)
    projected = Policy(TrackerField(box, times, cold, weights, np.empty(0, int)), problem.nonsmooth)
    paths = Paths.of(problem, projected, sample)
    paths.backward()
    curvature, variate_coefficients = _curvatures(problem, paths, box)
    along_path = curvature
    if starts and starts[0].kink_curvature is not None:
        own = np.array([own_curvature(problem, stage.law) for stage in paths.at_times])
        kinks = np.outer(problem.nonsmooth.weight(times) * np.ones(len(times)), starts[0].kink_curvature)
        least = tuning.KINK_SHARE * kinks
        curvature = packed(np.where(kinks > 0, np.maximum(own, least), curvature).T)
        problem.nonsmooth.share_curvature(curvature)
        along_path = curvature = curvature.T
        if (own < least).any():  # Then r is no multiple of the adjoint, and has most effect where a is not zero.
            along_path = _at_times(times, [np.mean([start.expansion.curvature for start in starts], axis=0)])[:, 0]
            variate_coefficients = None

    cost_of_unit, temperature = share * paths.size or 1.0, 0.0
    if variate_coefficients is not None:  # Where controls can undo the noise, the Cole-Hopf transform has this one.
        temperature = float(np.mean(np.square(variate_coefficients).sum(axis=2) / curvature))
    if problem.nonsmooth.present:
        reference = _before_the_proximal_map(problem, reference, starts, times, curvature)
        variate_coefficients = variate_coefficients if problem.quadratic.all() else None
    if risky := risk_matters(paths):  # Then r also balances the risk, and is no multiple of the adjoint.
        variate_coefficients = None
    reference = replace(reference, to_go=reference.to_go / max(temperature, least_temperature))
    reference = reference.taken_from(sample.start, box)
    field = _with_network(paths, reference, cost_of_unit, along_path, hidden, random)
    thresholds = np.column_stack([times, 1 / curvature])
    policy = Policy(field, problem.nonsmooth, thresholds, variate_coefficients=variate_coefficients)
    return _widened(problem, policy, sample) if risky and not starts else policy, cost_of_unit


def _widened(problem: Problem, policy: Policy, sample: Sample) -> Policy:
    """Scale the inputs to the spread that the network's own output can cause. Without control there may be none."""
    field = policy.field
    assert isinstance(field, TrackerField)
    reference = field.reference
    shifted = replace(reference, control=reference.control + reference.size[:, None] / np.sqrt(problem.controls))
    try:
        paths = Paths.of(problem, replace(policy, field=field.with_reference(shifted)), sample)
    except NumericalError:
        return policy
    clouds = _clouds(paths)
    spread = np.maximum(clouds.std(axis=2), tuning.NARROWEST * _box(problem, clouds).width)[:, :, None]
    return replace(policy, field=field.with_reference(replace(reference, spread=np.maximum(reference.spread, spread))))


def with_new_network(
    paths: Paths, reference: Reference, hidden: list[int], random: np.random.Generator
) -> tuple[Policy, float]:
    """Return the policy with this reference and an untrained network scaled to the paths, as `first_policy` does."""
    policy, cost_of_unit = paths.policy, tuning.GAIN_BESIDE_TRACKING * paths.size or 1.0
    assert policy.thresholds is not None
    field = _with_network(paths, reference, cost_of_unit, 1 / policy.thresholds[:, 1:], hidden, random)
    return replace(policy, field=field), cost_of_unit


def has_outgrown(paths: Paths) -> bool:
    """Tell whether the particles spread far wider than the network's inputs were scaled for."""
    assert paths.field
    spread, scale = _clouds(paths).std(axis=2), paths.field.reference.spread[:, :, 0]
    return bool((spread.mean(axis=0) > tuning.OUTGROWN * scale.mean(axis=0)).any())


def linearised(paths: Paths, hidden: list[int], random: np.random.Generator) -> tuple[Policy, float]:
    """Return the least-squares linear fit of the field along its paths, with a new network, as `first_policy` does.

    The paths must be on the field's times. The linear feedback holds in the tails too, where a network levels off.
    """
    assert paths.field
    field, clouds = paths.field, _clouds(paths)
    raw = np.array([stage.raw for stage in paths.at_times])
    centre, control = (v.mean(axis=2, keepdims=True) for v in (clouds, raw))
    scales = ~field.box.periodic[:, None] / field.reference.spread
    gain = (raw - control) @ np.linalg.pinv(scales * (clouds - centre), tuning.LEAST_SPREAD) * scales.mT
    gain *= (np.ptp(clouds, axis=2) > 0)[:, None]
    reference = replace(field.reference, path=centre[:, None], control=control[:, None], gain=gain[:, None])
    reference = replace(reference, to_go=np.empty((len(clouds), 1, 0, 0)))
    return with_new_network(paths, reference, hidden, random)


def _clouds(paths: Paths) -> Array:
    """Return the particles as (time, state, particle)."""
    return np.array([stage.law.cloud.x for stage in paths.at_times])


def _with_network(
    paths: Paths, reference: Reference, cost: float, curvature: Array, hidden: list[int], random: np.random.Generator
) -> TrackerField:
    """Scale the network's inputs to the paths, and its output so that a unit of it has this cost at this curvature."""
    assert paths.field
    problem, clouds = paths.problem, _clouds(paths)
    box = _box(problem, clouds)
    bimodal = np.flatnonzero(_bimodal(clouds[-1]) & ~box.periodic)
    reference = replace(
        reference,
        centre=clouds.mean(axis=2)[:, :, None],
        spread=np.maximum(clouds.std(axis=2), tuning.NARROWEST * box.width)[:, :, None],
        size=np.minimum(np.sqrt(cost / (problem.horizon * curvature)), problem.nonsmooth.widths)[:, :, None],
    )
    weights = TrackerField.first_weights(box, problem.controls, hidden, len(bimodal), random)
    return TrackerField(box, paths.field.times, reference, weights, bimodal)


def _reference(problem: Problem, starts: list[Start], times: Array, open_loop: Feedback) -> Reference:
    """Return the linear feedback along each start, with the network's inputs and output not yet scaled."""
    d, m, count = problem.states, problem.controls, len(times)
    to_go = np.empty((count, 1, 0, 0))
    if starts:
        path = np.stack([start.x for start in starts], axis=1)[..., None]
        control = _at_times(times, [start.a for start in starts])[..., None]
        gain = _gains_at_times([start.expansion.gain for start in starts])
        to_go = np.stack([start.costs_to_go(times) for start in starts], axis=1) if len(starts) > 1 else to_go
    else:
        path, gain = np.zeros((count, 1, d, 1)), np.zeros((count, 1, m, d))
        control = np.array([open_loop(t, np.empty((d, 1))) for t in times])[:, None]
    clock = 2 * np.column_stack([times / times[-1], np.linspace(0, 1, count)])[:, :, None] - 1
    ones = np.ones((count, d, 1))
    return Reference(path, control, gain, to_go, centre=0 * ones, spread=ones, size=np.ones((count, m, 1)), clock=clock)


def _at_times(times: Array, held: list[Array]) -> Array:
    """Interpolate values at the middles of the steps, one array for each path, to (time, path, ...)."""
    middles, values = (times[1:] + times[:-1]) / 2, np.stack(held, axis=1)
    return np.array([between(middles, values, t) for t in times])


def _gains_at_times(gains: list[Array]) -> Array:
    """A step's gain acts on the deviation at the step's start, and so belongs to that time. The last is held."""
    values = np.stack(gains, axis=1)
    return np.concatenate([values, values[-1:]])


def _before_the_proximal_map(
    problem: Problem, reference: Reference, starts: list[Start], times: Array, curvature: Array
) -> Reference:
    """Return the reference for r = a - q / c, in place of that for the control a."""
    if not starts:
        return reference
    nonsmooth, middles = problem.nonsmooth, (times[1:] + times[:-1]) / 2
    tau, arguments = packed(2 / (curvature[1:] + curvature[:-1]).T), []
    for start in starts:
        a = packed(start.a.T)
        argument = a - tau * start.expansion.slope.T
        # Where the path has not quite converged, its slope would lead to another control. Any subgradient serves there.
        faithful = np.abs(nonsmooth.prox(argument.copy(), tau, middles) - a) <= tuning.FAITHFUL * np.abs(a).max()
        faithful |= start.kink_curvature is not None
        arguments.append(np.where(faithful, argument, a + tau * nonsmooth.subgradient(a, middles)).T)
    slope_gains = _gains_at_times([start.expansion.slope_gain for start in starts])
    gain = reference.gain - slope_gains / curvature[:, None, :, None]
    return replace(reference, control=_at_times(times, arguments)[..., None], gain=gain)


def _bimodal(cloud: Array) -> Array:
    """Tell, for each state, whether the kurtosis of the particles is too low for a law with one peak."""
    deviations = cloud - cloud.mean(axis=1, keepdims=True)
    return np.asarray(np.mean(deviations**4, axis=1) < tuning.BIMODAL_KURTOSIS * np.mean(deviations**2, axis=1) ** 2)


def _curvatures(problem: Problem, paths: Paths, box: Box) -> tuple[Array, Array | None]:
    """Return, at each time, the cost's curvature in each control and the control variate's coefficient.

    At the optimum, the value function's slope along each control's effect is -c r. So r gives the slope along any noise
    that the controls could undo.
    """
    at_end, curvatures, coefficients = LinearSlopes(problem, paths.final, box), [], []
    for stage in paths.at_times:
        interrupts.check()
        law, count = stage.law, stage.law.cloud.x.shape[1]
        y, z = np.zeros_like(law.cloud.x), np.zeros((len(problem.z_entries), count))
        raw = problem.curvature(law, law.cloud, y, z, at_end.last(count))
        curvature = protocol.metric(problem, raw, stage.slope, law.cloud.a, 0.0).mean(axis=1)
        curvatures.append(curvature)
        coefficients.append(curvature[:, None] * _undoing(problem, law))
    return np.array(curvatures), np.array(coefficients) if problem.model.brownians else None


def _undoing(problem: Problem, law: Law) -> Array:
    """Return the controls whose effect on the drift is nearest to each noise, as (control, Brownian motion)."""
    m, middle = problem.controls, np.median(law.cloud.x, axis=1, keepdims=True)
    a = np.median(law.cloud.a, axis=1, keepdims=True)
    step = 1e-4 * (1 + np.abs(a))
    drift, noise = problem.coefficients(
        law, problem.running.points(law, np.repeat(middle, m + 1, axis=1), a + step * np.eye(m, m + 1))
    )
    columns = problem.noise_matrix(noise[:, -1:])[:, :, 0]
    pushes = (drift[:, :-1] - drift[:, -1:]) / step.T
    if not (columns.any() and np.isfinite(pushes).all() and np.isfinite(columns).all()):
        return np.zeros((m, problem.model.brownians))
    return np.linalg.lstsq(pushes, columns, rcond=1e-3)[0]


def _box(problem: Problem, clouds: Array) -> Box:
    """Return a box around the clouds (time, state, particle), or the declared domains."""
    low, high = clouds.min(axis=(0, 2)), clouds.max(axis=(0, 2))
    room = tuning.MARGIN * size_of(low, high)
    sides = np.array(
        [state.domain or ends for state, ends in zip(problem.model.states, zip(low - room, high + room))]
    ).T
    periodic = problem.model.periodic
    return Box(sides[0], sides[1], periodic, clouds.mean(axis=(0, 2)), np.maximum(clouds.std(axis=(0, 2)), room))


def boxed(problem: Problem, policy: Policy, paths: Paths) -> Policy:
    """Return the policy with its box around these paths."""
    field = policy.field
    assert isinstance(field, TrackerField)
    box = _box(problem, np.array([stage.law.cloud.x for stage in paths.stages[::2]] + [paths.final.cloud.x]))
    return replace(policy, field=TrackerField(box, field.times, field.reference, field.weights, field.split))
