"""The hottest kernels on one core, as shares of limits that are measured in the same run. Prints JSON rows."""

import json
import timeit
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np

from fipde_cli.arrays import NO_ROWS
from fipde_cli.kernels import interpolation, stencil, stretched, vectors
from fipde_cli.model.compiler.compiled import compile_model
from fipde_cli.model.language.source import Source

POINTS, NODES = 10_000, 65
DEPTH = 64


@numba.njit(fastmath=True, nogil=True)
def multiply_and_add(x: Any) -> None:
    for i in range(x.size):
        p, q, r, s = x[i], x[i] + 1, x[i] + 2, x[i] + 3
        for _ in range(DEPTH // 4):
            p, q, r, s = p * p + 0.1, q * q - 0.1, r * r + 0.2, s * s - 0.2
        x[i] = 0.1 if p + q + r + s > 0 else 0.2


@numba.njit
def scattered_loads(index: Any, table: Any, out: Any) -> None:
    """The four corners of a cell, and no arithmetic to speak of."""
    for i in range(index.size):
        k = index[i]
        out[i] = table[k] + table[k + np.uint64(1)] + table[k + np.uint64(NODES)] + table[k + np.uint64(NODES + 1)]


def seconds(kernel: Callable[..., Any], *arguments: Any) -> float:
    kernel(*arguments)
    return min(timeit.repeat(lambda: kernel(*arguments), number=20, repeat=50)) / 20


def row(name: str, rate: float, limit: float, unit: str, target: str = "") -> tuple[str, str, float, str]:
    return name, f"{rate / 1e9:.3g} / {limit / 1e9:.3g} G{unit}/s", rate / limit, target


random = np.random.default_rng(0)
x, table, out = random.random((2, POINTS)), random.random((2, NODES**2)), np.empty((2, POINTS))
flops = 2 * DEPTH * 2048 / seconds(multiply_and_add, random.random(2048))
bandwidth = (
    24 * 2 * POINTS / seconds(vectors.combine, 0, 2 * POINTS, 1.0, x.ravel(), 1.0, x.ravel().copy(), out.ravel())
)
lookups = POINTS / seconds(
    scattered_loads, random.integers(NODES * (NODES - 2), size=POINTS, dtype=np.uint64), table[0], out[0]
)

frame = np.array([[0, 0], [NODES - 1] * 2, [NODES] * 2], float)
interpolating = seconds(interpolation.interpolate, 0, POINTS, frame, table[:1], x, out[:1])
axes, periods = np.tile(np.linspace(0, 1, NODES), (2, 1)), np.zeros(2)
spline = stretched.spline_of(axes, periods, table[0])
responding = seconds(stretched.cubic, 0, POINTS, spline, 0.0, x, out[0])
with ThreadPoolExecutor(2) as pool:
    work = random.random((2, 2**18))
    alone, together = seconds(multiply_and_add, work[0]), seconds(lambda: list(pool.map(multiply_and_add, work)))
rates = random.normal(size=NODES**2), np.ones(NODES**2), 0.01, 0.1, 1.0, False
solving = seconds(stencil.solve_lines, 0, NODES, NODES, NODES, *rates, table)
liquidation = compile_model(Source.open("liquidation").definition)
advancing = seconds(
    liquidation.advance.run,
    0,
    POINTS,
    np.ones(len(liquidation.running.places.scalars)),
    x,
    x[:1].copy(),
    NO_ROWS,
    x[1:].copy(),
    NO_ROWS,
    NO_ROWS,
    out,
)
pairs = compile_model(Source.open("cs6d", {"beta": 1}).definition).running.layers[0].values
cloud, sums = random.random((4, 1024)), np.empty((4, 1024))
summing = seconds(pairs.run, 0, 128, np.full(40, 1.5), cloud[:3], cloud[:3], cloud, sums)

rows = [
    row("two threads / one, on arithmetic alone", 4 * DEPTH * 2**18 / together, 2 * DEPTH * 2**18 / alone, "flop"),
    # It reads three numbers at each corner, once it has found the cell in a table.
    row("the best response's interpolation / bare loads", POINTS / responding, lookups / 3, "points", ">= 0.35"),
    row("interpolation / bare loads of four corners", POINTS / interpolating, lookups, "points"),
    # Each node passes through the cache 27 times: 3 for its rates, 2 for pivots, and 11 for each of two components.
    row("line solve / streaming from cache", 8 * 27 * NODES**2 / solving, bandwidth, "B", ">= 0.4"),
    row("Euler step / streaming from cache", 48 * POINTS / advancing, bandwidth, "B"),
    # A pair takes 9 operations for its distance, 26 for a logarithm, 30 for an exponential, 2 more, and 8 for its sums.
    row("direct pair sum / multiply-add peak", 75 * 128 * 1024 / summing, flops, "flop"),
]
print(json.dumps(rows))
