"""The matrix M = diag(d) - R and its incomplete LU factors, where row i of R has rates[k, i] in column targets[k, i].

The factors are (D - L) D^-1 (D - U), with L and U the two triangles of R. On a three-point stencil they are exact.
"""

from fipde_cli.kernels.jit import kernel
from fipde_cli.kernels.signatures import IntMatrix, Matrix, Vector

_SEARCHED = 16  # of a row's first links, for the one that leads back. The diffusion's links come first.


@kernel(allocates=False)
def product(targets: IntMatrix, rates: Matrix, d: Vector, transposed: bool, x: Vector, out: Vector) -> None:
    for i in range(len(x)):
        out[i] = d[i] * x[i]
    for k in range(len(rates)):
        for i in range(len(x)):
            if transposed:
                out[targets[k, i]] -= rates[k, i] * x[i]
            else:
                out[i] -= rates[k, i] * x[targets[k, i]]


@kernel(allocates=False)
def pivots(targets: IntMatrix, rates: Matrix, d: Vector, out: Vector) -> None:
    """Fill `out` with the inverse of D."""
    links = min(len(rates), _SEARCHED)
    for i in range(len(d)):
        pivot = d[i]
        for k in range(len(rates)):
            pivot -= rates[k, i] if targets[k, i] == i else 0.0
        for k in range(links):
            j = targets[k, i]
            for back in range(links if j < i else 0):
                pivot -= rates[k, i] * rates[back, j] * out[j] if targets[back, j] == i else 0.0
        out[i] = 1 / pivot


@kernel(allocates=False)
def precondition(targets: IntMatrix, rates: Matrix, inverse: Vector, transposed: bool, x: Vector) -> None:
    """Solve with the factors, or with their transpose, in place."""
    n = len(x)
    if transposed:
        for i in range(n):
            for k in range(len(rates)):
                if targets[k, i] > i:
                    x[targets[k, i]] += rates[k, i] * x[i] * inverse[i]
        for i in range(n - 1, -1, -1):
            x[i] *= inverse[i]
            for k in range(len(rates)):
                if targets[k, i] < i:
                    x[targets[k, i]] += rates[k, i] * x[i]
        return
    for i in range(n):
        total = x[i]
        for k in range(len(rates)):
            total += rates[k, i] * x[targets[k, i]] if targets[k, i] < i else 0.0
        x[i] = total * inverse[i]
    for i in range(n - 1, -1, -1):
        total = 0.0
        for k in range(len(rates)):
            total += rates[k, i] * x[targets[k, i]] if targets[k, i] > i else 0.0
        x[i] += total * inverse[i]
