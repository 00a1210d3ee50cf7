"""One kernel that evaluates any model's formulas, so that no model needs compiling.

A program is a list of instructions, and each instruction is a vector loop over a block of points that stays in the
processor's cache. Decoding it is then a small share of the work. Arithmetic is done in the order given.

`code` starts with the counts of scalar instructions, scalars, registers, sums and constants. Each instruction is
(operation, target, three operands), and each of those four is `row * ARRAYS + array`. The scalar instructions come
first, and work out what all points share.
"""

import math
from typing import Any

import numpy as np

from fipde_cli.arrays import LINE, Array, aligned
from fipde_cli.kernels.elementary import LARGEST_ANGLE, exp, gate, larger, log, lowered, power, sine, tanh, total, where
from fipde_cli.kernels.jit import inline, kernel
from fipde_cli.kernels.primitives import row_from, rows_of
from fipde_cli.kernels.signatures import IntVector, Matrix, Vector

BLOCK = 256
HEADER, WIDTH = 5, 5
REGISTERS, SCALARS, OUT, FIRST_INPUT = range(4)
_ARRAY_BITS = 4
ARRAYS = 1 << _ARRAY_BITS
STRIDE = BLOCK + LINE  # Registers a power of two apart would compete for the same lines of the cache.

# The operations up to SCALE_ADD take a scalar as their first operand. SUM adds to a scalar.
FILL, SHIFT, SCALE, SCALE_ADD, MULTIPLY_ADD, ADD, SUBTRACT, MULTIPLY, DIVIDE, GATE, SUM = range(11)
WHERE, MIN, MAX, ABS, SQRT, EXP, LOG, POWER, LOWERED, TANH, SIN, COS = range(11, 23)
# LOOKUP's first operand is a scalar too: where in `numbers` a table starts, with its length, places, values and slopes.
FLOOR, ATAN2, ERF, LOG1P, LOOKUP = range(23, 28)


@inline
def _operand(places: tuple[Any, ...], operand: int, first: int) -> Array:
    return row_from(places[operand & (ARRAYS - 1)], operand >> _ARRAY_BITS, first)


@inline
def _rare(operation: int, numbers: Array, p: float, q: float) -> float:
    if operation == LOOKUP:
        first, rows = int(p) + 1, int(numbers[int(p)])
        row, span = first, rows
        while span > 1:
            row, span = row + span // 2 if numbers[row + span // 2] <= q else row, span - span // 2
        return numbers[row + rows] + gate(numbers[row + 2 * rows], max(q - numbers[row], 0.0)) if q == q else q
    if operation == ATAN2:
        return math.atan2(p, q)
    return np.floor(p) if operation == FLOOR else math.erf(p) if operation == ERF else math.log1p(p)


def workspace(code: Array) -> tuple[Array, Array]:
    """Scalars and registers, on lines of the cache of their own, since a line that two threads write to is slow."""
    registers = code[2] * STRIDE
    space = aligned(registers + code[1] + 2 * LINE)
    return space[registers : registers + code[1]].reshape(-1, 1), space[:registers].reshape(-1, STRIDE)


@kernel(exact=True, allocates=False, inner=True)
def evaluate(
    lo: int, hi: int, code: IntVector, numbers: Vector, c: Vector,
    x: Matrix, a: Matrix, w: Matrix, y: Matrix, z: Matrix, s: Matrix, out: Matrix, scalars: Matrix, registers: Matrix,
) -> None:  # fmt: skip
    """Writes rows of `out` at the points lo to hi. The scalars start with the sums, the numbers and `c`."""
    for i in range(code[3]):
        scalars[i, 0] = 0.0
    for i in range(code[4]):
        scalars[code[3] + i, 0] = numbers[i]
    for i in range(c.size):
        scalars[code[3] + code[4] + i, 0] = c[i]
    # Registers and scalars hold one block. The other arrays hold all the points.
    places = (
        rows_of(registers, 0), rows_of(scalars, 0), rows_of(out, 1),
        rows_of(x, 1), rows_of(a, 1), rows_of(w, 1), rows_of(y, 1), rows_of(z, 1), rows_of(s, 1),
    )  # fmt: skip
    body = HEADER + WIDTH * code[0]
    for first in range(lo - BLOCK, hi, BLOCK):
        shared = first < lo
        n = np.uint64(1 if shared else min(BLOCK, hi - first))
        for k in range(HEADER if shared else body, body if shared else code.size, WIDTH):
            d = _operand(places, code[k + 1], first)
            p = _operand(places, code[k + 2], first)
            q = _operand(places, code[k + 3], first)
            u = _operand(places, code[k + 4], first)
            operation, scalar = code[k], p[0]
            if operation == FILL:
                for i in range(n):
                    d[i] = scalar
            elif operation == SHIFT:
                for i in range(n):
                    d[i] = scalar + q[i]
            elif operation == SCALE:
                for i in range(n):
                    d[i] = scalar * q[i]
            elif operation == SCALE_ADD:
                for i in range(n):
                    d[i] = scalar * q[i] + u[i]
            elif operation == MULTIPLY_ADD:
                for i in range(n):
                    d[i] = p[i] * q[i] + u[i]
            elif operation == ADD:
                for i in range(n):
                    d[i] = p[i] + q[i]
            elif operation == SUBTRACT:
                for i in range(n):
                    d[i] = p[i] - q[i]
            elif operation == MULTIPLY:
                for i in range(n):
                    d[i] = p[i] * q[i]
            elif operation == DIVIDE:
                for i in range(n):
                    d[i] = p[i] / q[i]
            elif operation == GATE:
                for i in range(n):
                    d[i] = gate(p[i], q[i])
            elif operation == SUM:
                d[0] += total(p, n)
            elif operation == WHERE:
                for i in range(n):
                    d[i] = where(p[i], q[i], u[i])
            elif operation <= MAX:
                sign = 1.0 if operation == MAX else -1.0
                for i in range(n):
                    d[i] = sign * larger(sign * p[i], sign * q[i])
            elif operation == ABS:
                for i in range(n):
                    d[i] = abs(p[i])
            elif operation == SQRT:
                for i in range(n):
                    d[i] = np.sqrt(p[i])
            elif operation == EXP:
                for i in range(n):
                    d[i] = exp(p[i])
            elif operation == LOG:
                for i in range(n):
                    d[i] = log(p[i])
            elif operation == POWER:
                for i in range(n):
                    d[i] = power(p[i], q[i])
            elif operation == LOWERED:
                for i in range(n):
                    d[i] = lowered(p[i], q[i], u[i])
            elif operation == TANH:
                for i in range(n):
                    d[i] = tanh(p[i])
            elif operation > COS:
                for i in range(n):
                    d[i] = _rare(
                        operation,
                        numbers,
                        p[0] if operation == LOOKUP else p[i],
                        q[i if operation in (ATAN2, LOOKUP) else np.uint64(0)],
                    )
            else:
                quarters, far = 1.0 if operation == COS else 0.0, False
                for i in range(n):
                    d[i] = sine(p[i], quarters)
                    far |= abs(p[i]) > LARGEST_ANGLE
                for i in range(n if far else np.uint64(0)):
                    if abs(p[i]) > LARGEST_ANGLE:
                        d[i] = math.cos(p[i]) if quarters else math.sin(p[i])
