"""Semi-Lagrangian scheme for one agent's HJB equation, given the flow of laws m:

    -dV/dt = min_a { f(t, x, a, m) + l(a) + b . DV + tr(sigma sigma^T D2V) / 2 },   V(T) = g(., m_T).

Each step sets V_n(x) = min_a { integral of f + dt l(a) + E I[V_{n+1}](X(t_{n+1}; x, a)) }, with characteristics by RK3
and a limited cubic interpolant I. Noise that no control scales is split off, and half a step of it acts on either
side (Strang splitting). For the planner, f and g include their derivatives in the law.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import Array
from fipde_cli.model.runtime.law import Law
from fipde_cli.policies.field import Feedback
from fipde_cli.policies.stretched import interpolate, nodes_of
from fipde_cli.schemes.scheme import BestResponse
from fipde_cli.schemes.semi_lagrangian.step import HjbStep, ValueFunction

_FOLLOWED = 256  # The exploitability is a mean over this many particles, which gives it to a few percent.


@dataclass(frozen=True)
class FrozenFlow:
    """The law at the start and the middle of each step, and the control that produced it."""

    laws: Sequence[Law]
    final: Law
    feedback: Feedback


@dataclass(frozen=True)
class NodalResponse(BestResponse):
    """`controls` and `values` are (time, row, node)."""

    start: ValueFunction  # V(0, .)


def solve_backward(step: HjbStep, times: Array, axes: Array, flow: FrozenFlow) -> NodalResponse:
    """Return the best response on the nodes `axes`, which are (time, state, node)."""
    problem, steps, widths = step.problem, len(times) - 1, np.diff(times)
    count, m = axes.shape[2] ** problem.states, problem.controls
    controls, values = np.empty((steps + 1, m, count)), np.empty((steps + 1, 1, count))
    value, exploitability = step.terminal(axes[-1], flow.final), 0.0
    values[-1, 0] = value.values
    # At the next time: each node's control for its whole step, and that control's rate of change along its path.
    later = np.vstack([np.repeat(step.zero_control, count, axis=1), np.zeros((m, count))])
    continuous = np.r_[~problem.model.timeline.is_break(times[:-1]), False]  # The control may be, at these times.
    for n in range(steps - 1, -1, -1):
        interrupts.advance(steps - n, steps)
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
        rate = (ahead[:m] - minimum.controls) / between if continuous[n + 1] else np.zeros((m, count))
        controls[n] = _at_start(step, minimum.controls, rate, ahead[m:], widths[n])
        later, values[n, 0] = np.vstack([minimum.controls, rate]), value.values
    controls[-1] = interpolate(axes[-2], step.periods, controls[-2], nodes_of(axes[-1]))
    return NodalResponse(controls, values, exploitability, step.diffused(value, flow.laws[1], 0.0, widths[0] / 2))


def _at_start(step: HjbStep, held: Array, rate: Array, next_rate: Array, dt: float) -> Array:
    """Return the control at the start of a step, from the one that is held for the step and so is right at its middle.

    The slope is the minmod of two successive rates of change, so that a switch is not taken for a trend.
    """
    trend = np.clip(rate, np.minimum(next_rate, 0), np.maximum(next_rate, 0))
    if not step.problem.nonsmooth.present:
        return held - dt / 2 * trend
    moved = held - dt / 2 * trend
    return step.problem.nonsmooth.prox(np.where(moved * held > 0, moved, 0.0), 0.0)


def _exploitability(
    step: HjbStep, value: ValueFunction, flow: FrozenFlow, n: int, dt: float, axes: Array, best: Array
) -> float:
    """Return the mean over the particles of Q(x, own control) - min_a Q(x, a) for step n.

    Both Q-values use the same value function, so its errors largely cancel.
    """
    problem, law, middle = step.problem, flow.laws[2 * n], flow.laws[2 * n + 1]
    x, a = law.cloud.x[:, :_FOLLOWED].copy(), law.cloud.a[:, :_FOLLOWED].copy()
    drift = problem.drift(law, x, a)
    held = flow.feedback(middle.t, x + dt / 2 * drift)
    # Each point is there twice, so that the grid's own best control is one of the candidates.
    starts = np.hstack([held, interpolate(axes, step.periods, best, x)])
    minimum = step.minimise(value, middle, law.t, dt, np.hstack([x, x]), starts, axes, search=False)
    losses = minimum.initial_q_values[: x.shape[1]] - minimum.q_values.reshape(2, -1).min(axis=0)
    return float(losses.mean()) if np.isfinite(losses).all() else math.inf
