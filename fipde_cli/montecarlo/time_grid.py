"""The time steps of the best response, and the time at which the simulation of an infinite horizon ends."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import Array
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import Path

_SHORTENING = 10  # Steps start to shorten at about this share of the horizon before the end.
_STIFF_SHARE = 1e-3  # of the cost's scale, which a wrong control over the last step may cost
_SHORTEST = 1e-8  # of the horizon
_AT_A_DISCONTINUITY = 1e-6  # Within the last t of time, the control matters to about sqrt(t) of the agents.
_POINTS = 256
_SPANS = 6.0  # For an average cost, the law settles in the first quarter of these, and the rest are averaged.


def end_time(model: Definition, used: Mapping[str, Any], discount_times: float, spans: float = _SPANS) -> float:
    """Return the horizon. If it is infinite, return so many discount times, or without a discount so many spans."""
    if model.horizon < math.inf:
        return model.horizon
    discount = model.nonsmooth.discount
    return float(discount_times / discount if discount else spans * used["span"])


def schedule(model: Definition, steps: int, layer: float) -> Array:
    """About `steps` even steps, more where coefficients change, and ever shorter ones down to `layer` at the end.

    No step reaches across a jump in time.
    """
    horizon, variation = model.horizon, model.timeline.variation
    even = np.linspace(0, horizon, len(variation))
    left = np.union1d(even, np.geomspace(min(layer, horizon) * 1e-4, horizon, 4000))
    changes = variation[-1] - np.interp(horizon - left, even, variation)
    count = steps * (left / horizon + (np.log1p(left / layer) + changes) / _SHORTENING)
    times = horizon - np.interp(np.linspace(count[-1], 0, 2 * round(count[-1] / 2) + 1), count, left)
    times[0] = 0.0
    if len(times := model.timeline.with_breaks(times)) % 2:
        return times
    longest = int(np.diff(times).argmax())  # The steps are halved in places, so their number stays even.
    return np.insert(times, longest + 1, times[longest : longest + 2].mean())


def final_layer(problem: Problem, path: Path, sizes: Array, scale: float, discontinuities: bool) -> float:
    """How long before the end a control of the usual size can still change the terminal cost by a visible amount."""
    last = path.laws[-1]
    x, a = last.cloud.x[:, :_POINTS].copy(), last.cloud.a[:, :_POINTS].copy()

    def drift(controls: Array) -> Array:
        interrupts.check()
        return problem.drift(last, x, controls)

    def cost(points: Array) -> Array:
        return problem.terminal.costs(path.final, problem.terminal.points(path.final, points))

    changes = [sign * shift[:, None] for shift in np.diag(sizes) for sign in (1, -1)]
    pushes = [drift(problem.nonsmooth.prox(a + change, 0.0)) - drift(a) for change in changes]
    layer = problem.horizon * (_AT_A_DISCONTINUITY if discontinuities and problem.model.brownians else 1)
    while layer > _SHORTEST * problem.horizon:
        dt = layer / _SHORTENING
        second_differences = np.abs([cost(x + dt * push) + cost(x - dt * push) - 2 * cost(x) for push in pushes])
        changed = np.where(np.isfinite(second_differences), second_differences, scale).mean(axis=1)
        if changed.max() <= _STIFF_SHARE * scale:
            break
        layer /= math.e
    return layer
