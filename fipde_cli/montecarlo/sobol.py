"""Owen-scrambled Sobol points."""

import functools
import json

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels import cache

DIMENSIONS = 128
_BITS = 18


def uniforms(generator: np.random.Generator, dimensions: int, count: int) -> Array:
    """Points in the open unit cube, as columns. Dimensions past `DIMENSIONS` are plain random."""
    even = min(dimensions, DIMENSIONS)
    blocks = [_scrambled(generator, even, min(count - first, 2**_BITS)) for first in range(0, count, 2**_BITS)]
    rest = generator.integers(2**32, size=(dimensions - even, count), dtype=np.uint32)
    return (np.vstack([np.hstack(blocks), rest]) + 0.5) * 2.0**-32


def _scrambled(generator: np.random.Generator, dimensions: int, count: int) -> Array:
    # With the bits reversed, each bit of a product depends only on the digits before it, as Owen's scramble asks.
    points = np.zeros((dimensions, 1), np.uint32)
    for bit in range((count - 1).bit_length()):
        points = np.hstack([points, points ^ _directions()[bit, :dimensions, None]])
    points = points[:, :count].copy()
    for offset, factor in generator.integers(2**32, size=(3, 2, dimensions, 1), dtype=np.uint32):
        points += offset
        points ^= points * (factor & np.uint32(0xFFFFFFFE))
    return _reversed(points)


def _reversed(bits: Array) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F)):
        bits = (bits >> shift) & mask | (bits & mask) << shift
    return bits.byteswap()


@functools.cache
def _directions() -> Array:
    """SciPy's direction numbers. They are cached because importing scipy.stats takes as long as a small solve."""

    def tabulate() -> str:
        from scipy.stats import qmc

        # In Gray-code order, point 2^(k+1) - 1 is direction k itself.
        engine = qmc.Sobol(DIMENSIONS, scramble=False, bits=32)
        rows = [engine.fast_forward(max(2**k - 1, 1)).random(1)[0] for k in range(_BITS)]
        return json.dumps((np.array(rows) * 2**32).astype(np.int64).tolist())

    table = json.loads(cache.cached_text(f"sobol_{DIMENSIONS}_{_BITS}.json", tabulate))
    return _reversed(np.array(table, np.uint32))
