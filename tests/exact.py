"""Exact controls from routes that share nothing with the solver."""

import numpy as np
from scipy.linalg import solve_banded
from scipy.stats import norm


def sparse_flock(gamma2, gamma1=0.3, sigma=0.1, steps=2000):
    """With beta = 0, each axis is a scalar HJB equation in the deviation of v from its mean."""
    w = np.linspace(-1.5, 1.5, 1201)
    h, dt, slope, controls = w[1] - w[0], 1 / steps, 2 * w, []
    for _ in range(steps + 1):
        controls.append(-np.sign(slope) * np.maximum(abs(slope) - gamma2, 0) / (2 * gamma1))
        drift = controls[-1] - w
        up, down = (dt * (sigma**2 / (2 * h * h) + sign * drift / (2 * h)) for sign in (1, -1))
        up[0], down[0], up[-1], down[-1] = dt * drift[0] / h, 0, 0, -dt * drift[-1] / h
        slope = solve_banded((1, 1), [np.r_[0, -up[:-1]], 1 + up + down + dt, np.r_[-down[1:], 0]], slope + 2 * dt * w)
    return lambda t, z: np.interp(z[:, z.shape[1] // 2 :] - 0.5, w, controls[steps - round(t * steps)])


def log_target(t, x):
    """The Cole-Hopf transform makes the control a ratio of Gaussian expectations."""
    noise = np.random.default_rng(0).standard_normal((10_000, 1, x.shape[1])) * np.sqrt(2 * (1 - t))
    y = x + np.concatenate([noise, -noise])
    weight = 1 / (1 + np.square(y).sum(axis=2, keepdims=True))
    return -(2 * y * weight**2).mean(axis=0) / weight.mean(axis=0)


def waves(t, x, sigma=0.8):
    """The value and the control for the cost a^2/2 + cos(2 x) at t = 1, by the same transform."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    y = np.asarray(x)[..., None] + sigma * np.sqrt(1 - t) * nodes
    likelihood = weights / weights.sum() * np.exp(-np.cos(2 * y) / sigma**2)
    return -(sigma**2) * np.log(likelihood.sum(-1)), (2 * np.sin(2 * y) * likelihood).sum(-1) / likelihood.sum(-1)


def transport_on_a_line(start, weight, potential, crowding):
    """The least mean of weight * (y - x)^2 + potential(y) + crowding(density), by Newton's method on the quantiles.

    `start` is a frozen law of SciPy's.
    """
    levels = norm.cdf(np.sinh(np.linspace(-5, 5, 1001)) / 15)  # They crowd at the median, where two heaps part.
    x, between = start.ppf(levels), np.diff(levels)
    at, line = np.convolve(between, [0.5, 0.5]), np.linspace(-8, 8, 20001)
    guess = np.cumsum(np.exp(-potential(line) / (crowding(np.e) - crowding(1))))
    y = np.interp(levels, guess / guess[-1], line)

    def own(y):
        return at * (weight * (y - x) ** 2 + potential(y))

    def shared(gaps):
        return between * crowding(between / gaps)

    def cost(y):
        return own(y).sum() + shared(np.diff(y)).sum() if (np.diff(y) > 0).all() else np.inf

    def derivatives(f, v, h):
        return (f(v + h) - f(v - h)) / (2 * h), np.abs(f(v + h) + f(v - h) - 2 * f(v)) / h**2

    for _ in range(1000):
        (slope, bend), (push, stiff) = derivatives(own, y, 1e-4), derivatives(shared, np.diff(y), 1e-3 * np.diff(y))
        bands = [np.r_[0, -stiff], bend + np.convolve(stiff, [1, 1]), np.r_[-stiff, 0]]
        step, before = solve_banded((1, 1), bands, np.convolve(push, [1, -1]) - slope), cost(y)
        y = next((y + step / 2**k for k in range(40) if cost(y + step / 2**k) < before), y)
        if before - cost(y) < 1e-11:
            return cost(y)
    raise AssertionError("the reference has not converged")
