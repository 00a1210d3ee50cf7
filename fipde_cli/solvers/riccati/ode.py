"""Dormand and Prince's adaptive Runge-Kutta pair.

Every linear-quadratic run needs it, and importing scipy.integrate would add half to such a run's time.
"""

from bisect import bisect
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import Array
from fipde_cli.policies.in_time import bracket

_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_TOLERANCE = 1e-8
_SLIVER = 1e-8  # of the whole time
_MOST_STEPS = 20_000
FEWEST_STEPS = 12  # Longer steps could pass over a change in the coefficients, and would interpolate badly.
FLOOR, BLOWN_UP = 1e-5, 1e9  # In units of a solution's size: below one it counts as 0, and above the other as infinite.


@dataclass(frozen=True)
class Trajectory:
    """From time 0 to as far as the integration came."""

    times: list[float]
    values: list[Array]
    slopes: list[Array]

    def __call__(self, t: float) -> Array:
        j, s = bracket(self.times, t)
        if not s:
            return self.values[j]
        step, change = self.times[j + 1] - self.times[j], self.values[j + 1] - self.values[j]
        cubic_part = (1 - s) * (step * self.slopes[j] - change) - s * (step * self.slopes[j + 1] - change)
        return self.values[j] + s * change + s * (1 - s) * cubic_part


def integrate(
    slope: Callable[[float, Array], Array],
    start: Array,
    end: float,
    floor: float,
    stop: Callable[[Array], bool],
    fewest_steps: int = FEWEST_STEPS,
    breaks: Iterable[float] = (),
) -> Trajectory:
    """It ends early on `stop`, or where no step is accurate. Values below `floor` need no relative accuracy.

    The slope may jump at the `breaks`, each of which is crossed in one tiny step.
    """
    edges = sorted({end, *(t for time in breaks for t in (time - _SLIVER * end, time + _SLIVER * end) if 0 < t < end)})
    path, step = Trajectory([0.0], [start], [slope(0.0, start)]), end / (8 * fewest_steps)
    for _ in range(_MOST_STEPS):
        interrupts.check()
        t, y, slopes = path.times[-1], path.values[-1], [path.slopes[-1]]
        if t == end or stop(y) or t + step == t:
            break
        wanted, edge = step, edges[bisect(edges, t)]
        step = min(step, edge - t)
        for weights in _STAGES:
            reached = y + step * np.dot(weights, slopes)
            slopes.append(slope(t + step * sum(weights), reached))
        error = np.max(np.abs(step * np.dot(_ERROR, slopes)) / (floor + np.maximum(abs(y), abs(reached)))) / _TOLERANCE
        if error <= 1 or (step == edge - t <= 3 * _SLIVER * end and np.isfinite(error)):
            path.times.append(edge if step == edge - t else t + step)
            path.values.append(reached)
            path.slopes.append(slopes[-1])
            if step < wanted:
                step = wanted
                continue
        step = min(
            step * (min(max(0.9 * (error + 1e-10) ** -0.2, 0.2), 5) if np.isfinite(error) else 0.2), end / fewest_steps
        )
    return path
