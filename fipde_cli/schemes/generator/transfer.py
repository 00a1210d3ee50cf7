"""A strategy, interpolated to another grid and other time steps."""

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.policies.on_generator import Strategy
from fipde_cli.policies.tensor import TensorGrid


def on_grid(strategy: Strategy, grid: TensorGrid, times: Array) -> Strategy:
    """Interpolate a strategy to other nodes and time steps."""
    middles = (times[1:] + times[:-1]) / 2
    places = np.interp(
        np.append(middles, np.inf) if strategy.endless else middles, strategy.middles, np.arange(len(strategy.middles))
    )
    before = places.astype(int)
    after, share = np.minimum(before + 1, len(strategy.middles) - 1), places - before
    nodes, weights = strategy.grid.corners(enumerate(grid.x))

    def in_space(table: Array) -> Array:
        return np.asarray(sum(table.take(index, axis=-1) * weight for index, weight in zip(nodes, weights)))

    def in_time(table: Array) -> Array:
        return np.asarray(table[before] + share.reshape(-1, *[1] * (table.ndim - 1)) * (table[after] - table[before]))

    controls, rows = in_time(in_space(strategy.controls)), in_time(in_space(strategy.rows))
    stops = (
        (in_time(in_space(strategy.stops)) > 0.5).astype(np.int8)
        if strategy.stops.size
        else np.empty((len(places), 0), np.int8)
    )
    return Strategy(
        grid,
        times,
        controls,
        stops,
        in_time(strategy.scalars),
        rows,
        strategy.final_scalars,
        in_space(strategy.final_rows),
    )
