"""The feedback of `policies.tracker` at one block of points, and its derivatives in the states and the weights:

    r(x) = sum_p share_p(x) (control_p + gain_p (x - path_p)) + size * (N(u) + (1 + G(u)) L u).

The shares are a soft minimum of the paths' costs to go. N and G are the outputs of one tanh network, L is a linear map,
and u holds the scaled states. The network works in single precision.

`here` is the reference at one time: centre, spread, size and clock, and then each path's states, control, gain and cost
to go. `tape` holds the network's units, as (unit, lane). `choice` has rows for each path's controls,
its distance and its share, and then as many again to work in.
"""

import math
from typing import Any

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels.activation import single_tanh
from fipde_cli.kernels.elementary import exp, sine
from fipde_cli.kernels.jit import inline, kernel
from fipde_cli.kernels.lanes import LANES, add_product, assign, clear, fill, load, store
from fipde_cli.kernels.primitives import call, multiply_tile
from fipde_cli.kernels.signatures import (
    TILE_COLUMNS,
    TILE_ROWS,
    IntMatrix,
    IntVector,
    Matrix,
    SingleMatrix,
    SingleVector,
    Vector,
)

_FAR: Any = np.float32(6)  # deviations from the paths, where the network's inputs level off
# The columns of the layout, which has a row for each hidden layer, the output layer and the linear map. They say where
# the layer's weights start, their shape, and the rows of the tape that it reads and writes.
_START, _ROWS, _COLUMNS, _INPUT, _OUTPUT = range(5)
_ONE: Any = np.float32(1)
_PI: Any = np.float32(math.pi)

# The addresses of `forward` and `choose`, and of `backward` and `through_choice`.
Kernels = tuple[int, int, int, int]
# The weights, with both sides of each matrix padded to whole tiles; their layout; the states that get a wave; each
# state's angular frequency, or 0; the number of paths; and whether the network adds anything.
Network = tuple[SingleVector, IntMatrix, IntVector, Vector, int, bool]


def padded(count: Any) -> Any:
    return -(-count // TILE_COLUMNS) * TILE_COLUMNS


_padded = inline(padded)


def layout_of(shapes: list[tuple[int, ...]]) -> Array:
    """Return the layout for weights of these shapes. Each layer's units are followed by a constant one."""
    rows, columns = np.array(shapes, np.int64).T
    outputs = np.cumsum(padded(np.r_[columns[0], rows[:-1] + 1]))
    starts = np.cumsum(np.r_[0, padded(rows) * padded(columns)])[:-1]
    return np.column_stack([starts, rows, columns, np.r_[0, outputs[:-2], 0], outputs])


@inline
def _multiply(a: Any, a_step: int, b: Any, c: Any, shape: tuple[int, int, int], add: bool) -> None:
    """Set C to A B, or add that to it. `shape` has the rows and the columns of C, and the columns of A."""
    for column in range(0, shape[1], TILE_COLUMNS):
        for row in range(0, shape[0], TILE_ROWS):
            tile = c[0], c[1] + row * c[2] + column, c[2]
            multiply_tile((a[0], a[1] + row * a[2], a[2]), a_step, (b[0], b[1] + column, b[2]), shape[2], tile, add)


@inline
def _principal(angle: float) -> float:
    return angle - 2 * math.pi * np.floor(angle * (0.5 / math.pi) + 0.5)


@inline
def _start_of(path: int, network: Network, here: Array, controls: int) -> int:
    """Return where a path's own numbers start in `here`."""
    shared = 2 * network[3].size + controls + 2
    return shared + path * ((here.size - shared) // network[4])


@kernel(allocates=False, inner=True, outer=False)
def choose(network: Network, here: Vector, choice: Matrix, out: Matrix) -> None:
    """Mix the paths' controls. Each path's distance is replaced by half the slope of its cost to go."""
    paths, d, m, n = network[4], network[3].size, out.shape[0], np.uint64(out.shape[1])
    each = m + d + 1
    halves, least, total = choice[paths * each : paths * each + d], choice.shape[0] - 2, choice.shape[0] - 1
    fill(choice, least, math.inf)
    fill(choice, total, 0.0)
    for p in range(paths):
        form, away = here[_start_of(p, network, here, m) + d + m + m * d :], choice[p * each + m : p * each + m + d]
        share = p * each + m + d
        for k in range(d):
            fill(halves, k, form[k * (d + 1) + d])
        add_product(halves, 1.0, form, d + 1, 1, away)
        fill(choice, share, form[d * (d + 2)])
        for k in range(d):
            slope = form[d * (d + 1) + k]
            for i in range(n):
                choice[share, i] += (halves[k, i] + slope) * away[k, i]
        assign(away, 1.0, halves)
        for i in range(n):
            choice[least, i] = min(choice[least, i], choice[share, i])
    for share in range(m + d, paths * each, each):
        for i in range(n):
            choice[share, i] = odds = exp(choice[least, i] - choice[share, i])
            choice[total, i] += odds
    clear(out, 0)
    for p in range(paths):
        for i in range(n):
            choice[p * each + m + d, i] /= choice[total, i]
        for j in range(m):
            for i in range(n):
                out[j, i] += choice[p * each + m + d, i] * choice[p * each + j, i]


@kernel(allocates=False, inner=True, outer=False)
def through_choice(network: Network, here: Vector, choice: Matrix, cotangent: Matrix, out: Matrix) -> None:
    """A path's share falls as its cost to go rises, which matters as far as its control differs from the mean."""
    paths, d, m, n = network[4], out.shape[0], cotangent.shape[0], np.uint64(out.shape[1])
    each = m + d + 1
    part, worth, mean = choice[paths * each : paths * each + d], choice.shape[0] - 2, choice.shape[0] - 1
    fill(choice, mean, 0.0)
    for turn in range(2 * paths):
        first = turn % paths * each
        fill(choice, worth, 0.0)
        for j in range(m):
            for i in range(n):
                choice[worth, i] += choice[first + j, i] * cotangent[j, i]
        if turn < paths:
            for i in range(n):
                choice[mean, i] += choice[first + m + d, i] * choice[worth, i]
            continue
        clear(part, 0)
        add_product(part, 1.0, here[_start_of(turn - paths, network, here, m) + d + m :], 1, d, cotangent)
        for k in range(d):
            for i in range(n):
                slope = part[k, i] - 2.0 * (choice[worth, i] - choice[mean, i]) * choice[first + m + k, i]
                out[k, i] += choice[first + m + d, i] * slope


@inline
def _inputs(network: Network, here: Array, x: Array, m: int, tape: Array) -> None:
    """Write the scaled states, each angle's cosine, the waves, the mean square less 1, the clock, and 1."""
    layout, split, rates, d, n = network[1], network[2], network[3], x.shape[0], np.uint64(x.shape[1])
    row, square, share = d, layout[-1, _COLUMNS], np.float32(1 / d)
    for k in range(4):
        fill(tape, square + k, -1.0 if k == 0 else 1.0 if k == 3 else here[2 * d + m + k - 1])
    for k in range(d):
        centre, scale, rate = here[k], 1 / here[d + k], rates[k]
        for i in range(n):
            tape[k, i] = (x[k, i] - centre) * scale
        for quarter in range(2 if rate else 0):
            target, factor = row if quarter else k, 1.0 if quarter else scale / rate
            for i in range(n):
                tape[target, i] = factor * sine(_principal(rate * (x[k, i] - centre)), float(quarter))
        row += 1 if rate else 0
        for i in range(n):
            tape[k, i] = _FAR if tape[k, i] > _FAR else -_FAR if tape[k, i] < -_FAR else tape[k, i]
        for i in range(n):
            tape[square, i] += tape[k, i] * tape[k, i] * share
    for wave in range(2 * split.size):
        k = split[wave // 2]
        for i in range(n):
            tape[row + wave, i] = sine(math.pi * tape[k, i], float(wave % 2))


@kernel(allocates=False, inner=True, outer=False)
def forward(
    choose: int, network: Network, here: Vector, x: Matrix, tape: SingleMatrix, choice: Matrix, out: Matrix
) -> None:
    weights, layout, _, rates, paths, adds = network
    d, m, n = x.shape[0], out.shape[0], np.uint64(x.shape[1])
    for p in range(paths):
        path, first = here[_start_of(p, network, here, m) :], p * (m + d + 1)
        controls, away = choice[first : first + m] if paths > 1 else out, choice[first + m : first + m + d]
        for k in range(d):
            rate, centre = rates[k], path[k]
            for i in range(n):
                away[k, i] = x[k, i] - centre
            for i in range(n if rate else np.uint64(0)):
                away[k, i] = _principal(rate * away[k, i]) / rate
        for j in range(m):
            fill(controls, j, path[d + j])
        add_product(controls, 1.0, path[d + m :], d, 1, away)
    if paths > 1:
        call(choose, (network, here, choice, out))
    if not adds:
        return
    _inputs(network, here, x, m, tape)
    for layer in range(layout.shape[0]):
        rows, columns, first = layout[layer, _ROWS], layout[layer, _COLUMNS], layout[layer, _OUTPUT]
        matrix, source = (
            (weights, layout[layer, _START], _padded(columns)),
            (tape, layout[layer, _INPUT] * LANES, LANES),
        )
        _multiply(matrix, 1, source, (tape, first * LANES, LANES), (rows, LANES, columns), False)
        if layer < layout.shape[0] - 2:
            for row in range(np.uint64(first), np.uint64(first + rows)):
                for i in range(n):
                    tape[row, i] = single_tanh(tape[row, i])
            fill(tape, first + rows, 1.0)
    for j in range(m):
        plain, linear, size = layout[-2, _OUTPUT] + j, layout[-1, _OUTPUT] + j, here[2 * d + j]
        for i in range(n):
            out[j, i] += size * (tape[plain, i] + (_ONE + tape[plain + m, i]) * tape[linear, i])


@inline
def _through_the_inputs(
    network: Network, here: Array, x: Array, tape: Array, bars: Array, unit: float, out: Array
) -> None:
    layout, split, rates, d, n = network[1], network[2], network[3], x.shape[0], np.uint64(x.shape[1])
    square, row, share = layout[-1, _COLUMNS], d, np.float32(2 / d)
    for wave in range(split.size):
        k, first = split[wave], square - 2 * (split.size - wave)
        for i in range(n):
            bars[k, i] += _PI * (bars[first, i] * tape[first + 1, i] - bars[first + 1, i] * tape[first, i])
    for k in range(d):
        scale, rate, centre = 1 / (unit * here[d + k]), rates[k], here[k]
        for i in range(n if rate else np.uint64(0)):
            out[k, i] -= rate / unit * sine(_principal(rate * (x[k, i] - centre)), 0.0) * bars[row, i]
        for i in range(n):
            slope, cosine = bars[k, i] + tape[k, i] * bars[square, i] * share, tape[row, i]
            slope *= cosine if rate else _ONE
            out[k, i] += scale * slope if abs(tape[k, i]) < _FAR else 0.0
        row += 1 if rate else 0


@inline
def _transpose(source: Array, rows: int, width: int, target: Array) -> None:
    """Write the first rows of `source` as the columns of a flat matrix of this width, four at a time."""
    one, two, three, lanes = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(LANES)
    for row in range(np.uint64(0), np.uint64(rows), np.uint64(4)):
        for i in range(np.uint64(source.shape[1])):
            line, k = divmod(i * np.uint64(width) + row, lanes)
            target[line, k], target[line, k + one] = source[row, i], source[row + one, i]
            target[line, k + two], target[line, k + three] = source[row + two, i], source[row + three, i]


@kernel(allocates=False, inner=True, outer=False)
def backward(
    through_choice: int, network: Network, here: Vector, x: Matrix, tape: SingleMatrix, choice: Matrix,
    cotangent: Matrix, unit: float, work: SingleMatrix, gradient: SingleVector, out: Matrix,
) -> None:  # fmt: skip
    """Add the gradient of sum(cotangent * r) in the states to `out`, and `unit` times the weights' to `gradient`.

    Either may be empty. `gradient` is laid out as the weights are, but with each matrix transposed. `unit` keeps single
    precision in range. `work` has twice the rows of the tape.
    """
    weights, layout, _, _, paths, adds = network
    d, m, n = x.shape[0], cotangent.shape[0], np.uint64(x.shape[1])
    if out.size and paths > 1:
        call(through_choice, (network, here, choice, cotangent, out))
    else:
        add_product(out, 1.0, here[_start_of(0, network, here, m) + d + m :], 1, d, cotangent)
    if not adds:
        return
    bars, turned, last = work[: tape.shape[0]], work[tape.shape[0] :], layout.shape[0] - 1
    for j in range(m):
        plain, linear, scale = layout[-2, _OUTPUT] + j, layout[-1, _OUTPUT] + j, unit * here[2 * d + j]
        for i in range(n):
            bars[plain, i] = bar = np.float32(scale * cotangent[j, i])
            bars[plain + m, i], bars[linear, i] = bar * tape[linear, i], bar * (_ONE + tape[plain + m, i])
    for turn in range(last + 1):
        layer = last if turn == last else last - 1 - turn  # The linear map adds to what the first layer has written.
        start, rows, columns = layout[layer, _START], layout[layer, _ROWS], layout[layer, _COLUMNS]
        source, target, width = layout[layer, _INPUT], layout[layer, _OUTPUT], _padded(rows)
        if gradient.size:
            _transpose(bars[target:], rows, width, turned)
            units = tape, source * LANES, LANES
            _multiply(units, 1, (turned, 0, width), (gradient, start, width), (columns, rows, LANES), True)
        if source or out.size:
            given, wanted = (bars, target * LANES, LANES), (bars, source * LANES, LANES)
            shape = columns - 1 if source else columns, LANES, rows
            _multiply((weights, start, 1), _padded(columns), given, wanted, shape, turn == last)
        for row in range(np.uint64(source), np.uint64(source + columns - 1 if source else 0)):
            for i in range(n):
                bars[row, i] *= _ONE - tape[row, i] * tape[row, i]
    if out.size:
        _through_the_inputs(network, here, x, tape, bars, unit, out)


@kernel(allocates=False)
def at_points(
    lo: int, hi: int, kernels: Kernels, network: Network, here: Vector, x: Matrix, cotangent: Matrix, unit: float,
    out: Matrix, gradient: SingleVector, singles: SingleMatrix, doubles: Matrix,
) -> None:  # fmt: skip
    """For the blocks lo to hi, write the feedback. With a `cotangent`, do as `backward` does instead.

    `singles` has three times the rows of the tape. `doubles` has two for each state, one for each control, and then
    those of the choice.
    """
    d, m, rows = x.shape[0], network[1][-1, _ROWS], singles.shape[0] // 3
    points, slopes, values, choice = (
        doubles[:d],
        doubles[d:][: min(d, out.shape[0])],
        doubles[2 * d :][:m],
        doubles[2 * d + m :],
    )
    tape = singles[:rows]
    for first in range(lo * LANES, hi * LANES, LANES):
        load(x, first, points)
        call(kernels[0], (kernels[1], network, here, points, tape, choice, values))
        if cotangent.size:
            load(cotangent, first, values)
            clear(values, x.shape[1] - first)
            clear(slopes, 0)
            point = network, here, points, tape, choice
            call(kernels[2], (kernels[3], *point, values, unit, singles[rows:], gradient, slopes))
        store(slopes if cotangent.size else values, first, out)
