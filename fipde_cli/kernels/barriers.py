"""Time steps that keep a state from crossing a level which the true dynamics cannot cross."""

import math

import numpy as np

from fipde_cli.kernels.jit import inline, kernel
from fipde_cli.kernels.signatures import Matrix

_LAST_GAP = 1e-9  # of its distance, which no step takes from a state
_LEAST_EXPONENT = math.log(2 * _LAST_GAP)


@inline
def _short_of(room: float, move: float) -> float:
    """Return the move as it is up to half the room, and from there ever less than all of it."""
    return room * (1.0 - math.exp(max(1.0 - 2.0 * move / room, _LEAST_EXPONENT)) / 2) if move > room / 2 else move


@kernel(exact=True, allocates=False, inner=True)
def hold(levels: Matrix, before: Matrix, drifted: Matrix, after: Matrix) -> None:
    """Shorten, in place, the steps that would go more than half the way to a level.

    Each row of `levels` has a state, its level, and 1 if the agents are above it or -1 if below. `drifted` is the step
    without its noise. The noise is shortened in both directions alike, so that its mean stays 0.
    """
    for row in range(levels.shape[0]):
        k, level, inward = int(levels[row, 0]), levels[row, 1], levels[row, 2]
        for i in range(np.uint64(before.shape[1])):
            room = inward * (before[k, i] - level)
            # With less than this, neither the drift nor the noise can have gone far enough, unless they cancel.
            if abs(after[k, i] - before[k, i]) > room / 3 and room >= 0.0:
                fall, noise = inward * (before[k, i] - drifted[k, i]), after[k, i] - drifted[k, i]
                left = room - _short_of(room, fall)
                after[k, i] = level + inward * left + math.copysign(_short_of(left, abs(noise)), noise)
