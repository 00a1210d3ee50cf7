"""Normal quantiles. Importing scipy.special for them would take longer than a whole two-state solve."""

import math

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels.jit import kernel
from fipde_cli.kernels.signatures import Vector


@kernel()
def normal(levels: Vector) -> Array:
    """Abramowitz and Stegun's 26.2.23, then one Halley step, which leaves an error below 1e-9."""
    out = np.empty(levels.size)
    for i in range(levels.size):
        tail = min(levels[i], 1.0 - levels[i])
        t = math.sqrt(-2.0 * math.log(tail))
        z = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
        step = (0.5 * math.erfc(z * math.sqrt(0.5)) - tail) * math.sqrt(2.0 * math.pi) * math.exp(0.5 * z * z)
        out[i] = math.copysign(z + step / (1.0 - 0.5 * z * step), levels[i] - 0.5)
    return out
