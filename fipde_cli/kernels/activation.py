"""The networks' tanh. NumPy's takes ten times as long on processors without AVX-512."""

from typing import Any

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels.elementary import tanh as scalar_tanh
from fipde_cli.kernels.jit import inline, kernel
from fipde_cli.kernels.signatures import SingleVector, Vector

_SATURATED = np.float32(9)  # Beyond this it rounds to 1 in single precision.


def tanh(values: Array) -> Array:
    """In place, on a C-ordered array of either precision."""
    assert values.flags.c_contiguous
    (tanh_of_singles if values.dtype == np.float32 else tanh_of_doubles)(values.reshape(-1))
    return values


@kernel(exact=True, allocates=False)
def tanh_of_doubles(x: Vector) -> None:
    for i in range(x.size):
        x[i] = scalar_tanh(x[i])


@inline
def single_tanh(x: Any) -> Any:
    """Return the Pade approximant p / q of order 7 / 6 at half the argument, after the doubling formula."""
    y = np.float32(0.5) * (_SATURATED if x > _SATURATED else -_SATURATED if x < -_SATURATED else x)
    s = y * y
    p = y * (np.float32(135135) + s * (np.float32(17325) + s * (np.float32(378) + s)))
    q = np.float32(135135) + s * (np.float32(62370) + s * (np.float32(3150) + s * np.float32(28)))
    return (p + p) * q / (p * p + q * q)


@kernel(exact=True, allocates=False)
def tanh_of_singles(x: SingleVector) -> None:
    for i in range(x.size):
        x[i] = single_tanh(x[i])
