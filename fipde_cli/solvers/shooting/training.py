"""A tracker's network, trained on the exact gradient of the simulated cost."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import Array, packed
from fipde_cli.errors import NumericalError
from fipde_cli.kernels import threads
from fipde_cli.model.runtime.law import Law
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.coverage import size_of
from fipde_cli.montecarlo.euler import zero_control
from fipde_cli.montecarlo.sample import Sample, draw
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Policy
from fipde_cli.policies.in_time import between
from fipde_cli.policies.tracker import Reference, Tape, TrackerField
from fipde_cli.solvers.fipde.adjoint import protocol
from fipde_cli.solvers.fipde.adjoint.regression import LinearSlopes
from fipde_cli.solvers.shooting import tuning
from fipde_cli.solvers.shooting.paths import Paths
from fipde_cli.solvers.shooting.scores import branches, can_score
from fipde_cli.solvers.shooting.soap import Optimiser
from fipde_cli.solvers.shooting.starts import Start


def first_policy(
    problem: Problem, starts: list[Start], sample: Sample, share: float, hidden: list[int], random: np.random.Generator
) -> tuple[Policy, float]:
    """The feedback that tracks the starts, or else no control, with a network that is scaled to the paths under it.

    Also what a correction of unit size would cost, which is this share of the whole.
    """
    times, d, m = sample.times, problem.states, problem.controls
    assert times is not None
    path, control, gain, to_go = _tracks(problem, starts, times, sample.start[:, :1])
    clock = 2 * np.column_stack([times / times[-1], np.linspace(0, 1, len(times))])[:, :, None] - 1
    ones = np.ones((len(times), d, 1))
    # The temperature is not known yet, so at first each agent takes the path that is cheapest for it.
    coldest = tuning.COLDEST * max(np.abs([start.cost for start in starts]), default=0.0) or 1.0
    reference = Reference(
        path,
        control,
        gain,
        to_go=to_go / coldest,
        centre=0 * ones,
        spread=ones,
        size=np.ones((len(times), m, 1)),
        clock=clock,
    )
    box = _box(problem, sample.start[None])
    weights = TrackerField.first_weights(box, m, hidden, 0, random)
    # At first the proximal map only projects.
    steps = np.column_stack([times, np.full((len(times), m), 1e-12)])
    paths = Paths(
        problem,
        Policy(TrackerField(box, times, reference, weights, np.empty(0, int)), problem.nonsmooth, steps),
        sample.start,
        times,
        sample.increments,
    )
    paths.backward()
    laws = [stage.law for stage in (*paths.stages[::2], paths.stages[-1])]
    clouds = np.array([law.cloud.x for law in laws])
    curvature, variate_coefficients = _curvatures(problem, paths, laws, box)
    box = _box(problem, clouds)
    spread = np.maximum(clouds.std(axis=2), tuning.NARROWEST * box.width)
    ends = clouds[-1] - clouds[-1].mean(axis=1, keepdims=True)
    split = np.flatnonzero(
        (np.mean(ends**4, axis=1) < tuning.BIMODAL_KURTOSIS * np.mean(ends**2, axis=1) ** 2) & ~box.periodic
    )
    weights = TrackerField.first_weights(box, m, hidden, len(split), random)
    scale = share * paths.size or 1.0
    size = np.minimum(np.sqrt(scale / (problem.horizon * curvature)), problem.nonsmooth.widths)
    pulls = [problem.nonsmooth.subgradient(packed(own.T), times).T for own in control[..., 0].swapaxes(0, 1)]
    # Where the controls can undo the noise, the Cole-Hopf transform adds up exp(-cost / temperature) over the paths.
    temperature = (
        0.0 if variate_coefficients is None else float(np.mean(np.square(variate_coefficients).sum(axis=2) / curvature))
    )
    reference = replace(
        reference,
        control=control + (np.stack(pulls, axis=1) / curvature[:, None])[..., None],
        to_go=to_go / max(temperature, coldest),
        centre=clouds.mean(axis=2)[:, :, None],
        spread=spread[:, :, None],
        size=size[:, :, None],
    ).taken_from(sample.start)
    return Policy(
        TrackerField(box, times, reference, weights, split),
        problem.nonsmooth,
        np.column_stack([times, 1 / curvature]),
        variate_coefficients=variate_coefficients,
    ), scale


def _tracks(problem: Problem, starts: list[Start], times: Array, x: Array) -> list[Array]:
    """The first four arrays of a `Reference`."""
    if not starts:
        rest = np.tile(zero_control(problem)(0.0, x), (len(times), 1, 1, 1))
        shapes = (problem.states, 1), (problem.controls, problem.states), (0, 0)
        path, gain, to_go = (np.zeros((len(times), 1, *shape)) for shape in shapes)
        return [path, rest, gain, to_go]
    middles, size = (times[1:] + times[:-1]) / 2, None if starts[1:] else 0
    tracks = []
    for start in starts:
        control, gain = (np.array([between(middles, v, t) for t in times]) for v in (start.a, start.gains))
        tracks.append([start.x[..., None], control[..., None], gain, start.to_go[:, :size, :size]])
    return [np.stack(arrays, axis=1) for arrays in zip(*tracks)]


def _curvatures(problem: Problem, paths: Paths, laws: list[Law], box: Box) -> tuple[Array, Array | None]:
    """Return, at each time, the cost's curvature in each control and the control variate's coefficient.

    At the optimum, the value function's slope along each control's effect is minus the curvature times that control. So
    the controls give the slope along any noise that they could undo.
    """
    slopes, curvatures, coefficients = LinearSlopes(problem, paths.final, box), [], []
    for law, stage in zip(laws[::-1], [paths.stages[-1], *paths.stages[-2::-2]]):
        interrupts.check()
        x, a = law.cloud.x, law.cloud.a
        y, z = np.zeros_like(x), np.zeros((len(problem.z_entries), x.shape[1]))
        raw = problem.curvature(law, law.cloud, y, z, slopes.last(x.shape[1]))
        curvature = protocol.metric(problem, raw, stage.slope, a, 0.0).mean(axis=1)
        curvatures.append(curvature)
        coefficients.append(curvature[:, None] * _undoing(problem, law))
    return np.array(curvatures[::-1]), np.array(coefficients[::-1]) if problem.model.brownians else None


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


@dataclass(frozen=True)
class TrainingStage:
    steps: int
    batch: int
    rate: float
    times: Array
    noise_boost: float = 1.0  # The noise starts this many times too strong.
    rotate: bool = True
    scored: bool = False  # whether the adjoint is blended with its likelihood-ratio estimate


def train(problem: Problem, policy: Policy, stage: TrainingStage, random: np.random.Generator) -> Policy:
    *_, trained = progress(problem, policy, stage, random, stage.steps)
    return trained


def progress(
    problem: Problem, policy: Policy, stage: TrainingStage, random: np.random.Generator, every: int
) -> Iterator[Policy]:
    """The policy at the start, and after `every` steps.

    The rate rises, and then falls to nothing. A step that leaves the finite numbers is taken back.
    """
    field = policy.field
    assert isinstance(field, TrackerField)
    optimiser, safe, setbacks = Optimiser(field.weights, stage.rotate), field.weights, 0
    for step in range(stage.steps):
        if step % every == 0:
            yield replace(policy, field=field.with_weights([weight.copy() for weight in optimiser.weights]))
        boost = stage.noise_boost ** max(1 - step / (tuning.COOLING * stage.steps), 0)
        current = replace(policy, field=field.with_weights(optimiser.weights))
        try:
            gradients = _fresh_gradient(problem, current, stage, boost, random)
        except NumericalError:
            optimiser, setbacks = Optimiser(safe, stage.rotate), setbacks + 1
            if setbacks > tuning.SETBACKS:
                break
            continue
        if step % tuning.WARM_UP == 0:
            safe = [weight.copy() for weight in optimiser.weights]
        rate = stage.rate * 0.7**setbacks * min((optimiser.steps + 1) / tuning.WARM_UP, 1 - step / stage.steps)
        optimiser.step(gradients, rate)
    yield replace(policy, field=field.with_weights(optimiser.weights))


def scores_help(problem: Problem, policy: Policy, stage: TrainingStage, random: np.random.Generator) -> bool:
    """Tell whether the gradient has less variance with the likelihood-ratio estimate of the adjoint."""

    def scatter(scored: bool) -> float:
        try:
            tries = [
                _fresh_gradient(problem, policy, replace(stage, scored=scored), 1.0, random)
                for _ in range(tuning.SCATTER_TRIES)
            ]
        except NumericalError:
            return math.inf
        return float(sum(np.var(layer, axis=0).sum() for layer in zip(*tries)))

    return can_score(problem) and scatter(True) < scatter(False)


def _fresh_gradient(
    problem: Problem, policy: Policy, stage: TrainingStage, boost: float, random: np.random.Generator
) -> list[Array]:
    times, copies = _shifted(stage.times, random), tuning.COPIES if stage.scored else 0
    if copies:
        starts = draw(problem.model, 2 * (count := max(stage.batch // copies, 1)), 1, random).start[:, :count]
        sample = branches(problem, starts, copies, times, random)
    else:
        sample = draw(problem.model, 1 if problem.model.deterministic else stage.batch, times, random)
    return _gradient(Paths(problem, policy, sample.start, times, boost * sample.increments), copies)


def _shifted(times: Array, random: np.random.Generator) -> Array:
    """Return as many steps, at other times. On fixed ones the network would learn to exploit the rule's errors."""
    steps = len(times) - 1
    places: Array = np.r_[0, np.arange(1, steps) + random.uniform(-0.5, 0.5), steps]
    return np.interp(places, np.arange(steps + 1), times)


def _gradient(paths: Paths, copies: int = 0) -> list[Array]:
    """Where the proximal map holds a control, the exact gradient is 0. The proximal step can still free it."""
    paths.backward(copies)
    field: Any = paths.field
    groups = [paths.stages[first : first + tuning.TAPES] for first in range(0, len(paths.stages), tuning.TAPES)]
    unit = 1 / (paths.size or 1.0)  # keeps single precision in range

    def of_groups(lo: int, hi: int) -> list[list[Array]]:
        return [of_group(group) for group in groups[lo:hi]]

    def of_group(stages: list[Any]) -> list[Array]:
        cotangent = np.hstack([stage.slope * (unit * stage.weight * stage.here.size) for stage in stages]).astype(
            np.float32
        )
        return field.weight_gradient(Tape.joined([stage.tape for stage in stages]), cotangent)

    parts = [part for piece in threads.split(of_groups, len(groups), 1e6) for part in piece]
    gradients = [np.array(layer, float).sum(axis=0) / unit for layer in zip(*parts)]
    if not math.isfinite(sum(gradient.sum() for gradient in gradients)):
        raise NumericalError("the gradient is not finite")
    return gradients
