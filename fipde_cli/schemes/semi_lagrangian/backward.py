"""One backward pass of dynamic programming.

Each step finds the cheapest move from every node. Noise that no control scales acts between the moves, half of a
step's on either side, which makes the splitting second order.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import Array
from fipde_cli.model.runtime.law import Law
from fipde_cli.montecarlo.euler import Feedback
from fipde_cli.policies.stretched import interpolate, nodes_of
from fipde_cli.schemes.semi_lagrangian.step import HjbStep, ValueFunction

_FOLLOWED = 256  # particles, at which the present control is set against the best


@dataclass(frozen=True)
class FrozenFlow:
    """The law that the agent responds to, at the start and the middle of each step, and the control that made it."""

    laws: Sequence[Law]
    final: Law
    feedback: Feedback


@dataclass(frozen=True)
class BestResponse:
    """`controls` and `values` are (time, row, node)."""

    controls: Array
    values: Array
    start: ValueFunction
    exploitability: float  # what the crowd's own control loses against the best, summed along its paths


def respond(step: HjbStep, times: Array, axes: Array, flow: FrozenFlow) -> BestResponse:
    problem, steps, widths = step.problem, len(times) - 1, np.diff(times)
    count, m = axes.shape[2] ** problem.states, problem.controls
    controls, values = np.empty((steps + 1, m, count)), np.empty((steps + 1, 1, count))
    value, exploitability = step.terminal(axes[-1], flow.final), 0.0
    values[-1, 0] = value.values
    # At the next time: each node's control for its whole step, and that control's rate of change along its path.
    later = np.vstack([np.repeat(step.zero_control, count, axis=1), np.zeros((m, count))])
    for n in range(steps - 1, -1, -1):
        interrupts.check()
        law, between = flow.laws[2 * n + 1], (widths[n] + (widths[n + 1] if n + 1 < steps else 0)) / 2
        step.set_multipliers(law, flow.laws[2 * n + 2], value, widths[n])
        value = step.diffused(value, law, times[n + 1], between)
        x = nodes_of(axes[n])
        start = interpolate(axes[n + 1], step.periods, later[:m], x)
        minimum = step.minimise(value, law, times[n], widths[n], x, start, axes[n], thorough=n == steps - 1)
        if problem.mean_field:
            exploitability += _exploitability(step, value, flow, n, widths[n], axes[n], minimum.controls)
        value = step.value_function(axes[n], minimum.q_values, minimum.controls)
        ahead = interpolate(axes[n + 1], step.periods, later, minimum.ends)
        rate = (ahead[:m] - minimum.controls) / between if n + 1 < steps else np.zeros((m, count))
        controls[n] = _at_start(step, minimum.controls, rate, ahead[m:], widths[n])
        later, values[n, 0] = np.vstack([minimum.controls, rate]), value.values
    controls[-1] = interpolate(axes[-2], step.periods, controls[-2], nodes_of(axes[-1]))
    return BestResponse(controls, values, step.diffused(value, flow.laws[1], 0.0, widths[0] / 2), exploitability)


def _at_start(step: HjbStep, held: Array, rate: Array, next_rate: Array, dt: float) -> Array:
    """A control that is held for a step is the true one at its middle. This takes it back to the start.

    The smaller of two successive rates counts, so that a switch is not taken for a trend.
    """
    trend = np.clip(rate, np.minimum(next_rate, 0), np.maximum(next_rate, 0))
    if not step.problem.nonsmooth.present:
        return held - dt / 2 * trend
    moved = held - dt / 2 * trend
    return step.problem.nonsmooth.prox(np.where(moved * held > 0, moved, 0.0), 0.0)


def _exploitability(
    step: HjbStep, value: ValueFunction, flow: FrozenFlow, n: int, dt: float, axes: Array, best: Array
) -> float:
    """Both moves are priced on the same surface, so its own errors largely cancel."""
    problem, law, middle = step.problem, flow.laws[2 * n], flow.laws[2 * n + 1]
    x, a = law.cloud.x[:, :_FOLLOWED].copy(), law.cloud.a[:, :_FOLLOWED].copy()
    drift = problem.drift(law, x, a)
    held = flow.feedback(middle.t, x + dt / 2 * drift)
    # Each point is there twice, so that the grid's own best control is one of the candidates.
    starts = np.hstack([held, interpolate(axes, step.periods, best, x)])
    minimum = step.minimise(value, middle, law.t, dt, np.hstack([x, x]), starts, axes, search=False)
    losses = minimum.initial_q_values[: x.shape[1]] - minimum.q_values.reshape(2, -1).min(axis=0)
    return float(losses.mean()) if np.isfinite(losses).all() else math.inf
