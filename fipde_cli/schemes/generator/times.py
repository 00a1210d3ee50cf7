"""How long a stationary control takes to act: the time scales of the law under its generator."""

import math

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.schemes.generator.backward import Stationary, least_shift
from fipde_cli.schemes.generator.chain import Chain
from fipde_cli.schemes.generator.forward import invariant_law

_GROWTH = 1.3  # of the time, with each implicit step
_LAST_WEIGHT = 1e-4  # of the discount, after which nothing matters


def relaxation_times(chain: Chain, solved: Stationary, start: Array, share: float) -> tuple[float, float]:
    """Return the times by which half of the law's way is left, and this share. Agents who leave have gone all of it."""
    grid, generator, discount = chain.grid, solved.generator, chain.agent.discount
    settled = 0 * start if chain.agent.model.leaves else invariant_law(chain, generator, start)

    def distance(masses: Array) -> float:
        below = (np.abs(np.cumsum(grid.marginal(i, masses - settled))) for i in range(len(grid.axes)))
        return max(float(row.max()) for row in below)

    holding = 1e-10 / least_shift(generator)  # the typical time between two moves of the chain
    t, masses, half, first = holding / 10, start, math.inf, distance(start)
    latest = -math.log(_LAST_WEIGHT) / discount if discount else 1e6 * holding
    while first > 1e-6 and t < latest and (left := distance(masses)) > share * first:
        half, dt = min(half, t if left < first / 2 else math.inf), (_GROWTH - 1) * t
        system = chain.system(generator, 1 / dt, solved.stops, stationary=True)
        masses = system.solve(masses / dt, masses, transposed=True)
        t += dt
    t = max(t, min(10 * holding, latest))
    return min(half, t / 3), t


def geometric_times(first: float, last: float, steps: int) -> Array:
    """Return times whose steps are even up to about `first`, and then grow in proportion."""
    return first * np.expm1(np.linspace(0, math.log1p(last / first), steps + 1))
