"""Crowds without noise whose density costs only at the end, against their optimal quantiles."""

import numpy as np
import pytest
from exact import transport_on_a_line
from helpers import solved_text
from scipy.stats import norm

LINE = """\
horizon: 2
states: {{x: {{drift: a}}}}
controls: {{a: {{}}}}
initial: {{x: "normal(0.3, 0.6)"}}
cost: {{running: a^2, terminal: "{}"}}
"""
PLANE = """\
horizon: 2
states: {x: {drift: a}, y: {drift: b}}
controls: {a: {}, b: {}}
initial: {x: "normal(0.3, 0.6)", y: "normal(0, 0.6)"}
cost:
  running: a^2 + b^2
  terminal: 4*(log(density(x, y)) - log(exp(-(x - 1.5)^2/0.8) + exp(-(x + 1.5)^2/0.8)) + (y - 2.5)^2/0.8 + log(1.6*pi))
"""
TWO_HEAPS = "4*(log(density(x)) - log(exp(-(x - 1.5)^2/0.8) + exp(-(x + 1.5)^2/0.8)) + log(3.2*pi)/2)"


def two_heaps(x):
    return -4 * (np.logaddexp(norm.logpdf(x, 1.5, 0.4**0.5), norm.logpdf(x, -1.5, 0.4**0.5)) - np.log(2))


def entropy(density):
    return 4 * np.log(density)


def assert_right(solution, optimum):
    assert solution.status == "converged"
    assert abs(solution.value - optimum) <= solution.value_error + solution.optimality_gap <= 0.01 * optimum


@pytest.mark.parametrize(
    ("terminal", "potential", "crowding"),
    [
        pytest.param(TWO_HEAPS, two_heaps, entropy, marks=pytest.mark.slow),
        ("3*density(x) + (x - 2)^2", lambda x: (x - 2) ** 2, lambda m: 3 * m),
    ],
    ids=["parting", "leaving-empty-ground"],
)
def test_on_a_line(terminal, potential, crowding):
    assert_right(solved_text(LINE.format(terminal)), transport_on_a_line(norm(0.3, 0.6), 0.5, potential, crowding))


@pytest.mark.slow
def test_the_rounds_settle_on_one_cost_whatever_way_rounding_sends_them():
    texts = [LINE.format(TWO_HEAPS).replace("0.6", width) for width in ("0.6", "0.6000001", "0.6000004")]
    assert np.ptp([solved_text(text, iterations=2).value_discrete for text in texts]) < 2e-4


@pytest.mark.slow
def test_a_crowd_parts_in_the_plane():
    across = transport_on_a_line(norm(0, 0.6), 0.5, lambda y: -4 * norm.logpdf(y, 2.5, 0.4**0.5), entropy)
    assert_right(solved_text(PLANE), across + transport_on_a_line(norm(0.3, 0.6), 0.5, two_heaps, entropy))
