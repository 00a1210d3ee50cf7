"""Compiled formulas against a direct evaluation of their text, at large offsets and scales."""

import numpy as np
import pytest
from helpers import problem_of
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.special import erf

MODEL = """\
horizon: 1
parameters: {k: 1.5}
states: {x: {drift: a}, y: {drift: 0}}
controls: {a: {}}
initial: {x: 0, y: 0}
cost:
  terminal: %s
"""
STEP = 1e-40


def direct(text, x, y):
    """On complex numbers, whose imaginary part carries the derivative without any cancellation."""
    names = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "where")}
    names["max"] = lambda p, q: np.where(np.real(p) > np.real(q), p, q)
    names |= {"tan": np.tan, "sinh": np.sinh, "cosh": np.cosh, "atan": np.arctan, "asin": np.arcsin, "erf": erf}
    names |= {"acos": np.arccos, "log10": np.log10, "sigmoid": lambda p: 1 / (1 + np.exp(-p))}
    names |= {"softplus": lambda p: np.log(1 + np.exp(p)), "atan2": lambda p, q: np.arctan(p / q)}
    names["abs"] = lambda p: p * np.sign(np.real(p))
    with np.errstate(all="ignore"):
        return eval(text.replace("^", "**"), names | {"x": x, "y": y, "k": 1.5}) + 0 * x.real


def compiled(text, points):
    terminal = problem_of(MODEL % text).terminal
    laws = [terminal.law(1.0, point[:, None].copy()) for point in points.T]
    whole = terminal.law(1.0, points)
    return np.array(list(map(terminal.mean_cost, laws))), terminal.gradient(whole, whole.cloud)


SHAPES = st.recursive(
    st.sampled_from(["X", "Y", "X", "Y", "k", "0.3"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{}({})".format, st.sampled_from(["exp", "sin", "cos", "tanh", "abs"]), inner)
        | st.builds("{}(1 + {}^2)".format, st.sampled_from(["log", "sqrt"]), inner.map("({})".format))
        | st.builds("({}/(1 + exp(-3*{})))".format, inner, inner)
        | st.builds("((2 + sin({}))^{})".format, inner, st.sampled_from(["k", "-3", "2.5", "X"]))
        | st.builds("{}(0.9*sin({}))".format, st.sampled_from(["tan", "asin", "acos", "sinh", "cosh", "erf"]), inner)
        | st.builds("{}(4*sin({}))".format, st.sampled_from(["atan", "sigmoid", "softplus"]), inner)
        | st.builds("atan2({}, log10(12 + cos({})))".format, inner, inner)
        | st.builds("max({}, {} + 0.1)".format, inner, inner)
        | st.builds("(1e200*{}/1e-100/1e250*1e-50)".format, inner)
    ),
    max_leaves=6,
)


@settings(max_examples=300)
@given(SHAPES, st.sampled_from([0.0, 35.45, -1e4, 1e9]), st.sampled_from([1e-12, 0.05, 1.0, 1e8]), st.integers(0, 9))
def test_values_and_slopes_are_those_of_the_text(shape, offset, scale, seed):
    assume(scale > 1e-11 * abs(offset))
    text = shape.replace("X", f"({1 / scale!r}*(x - {offset!r}))").replace("Y", f"((y + {offset!r})/{scale!r})")
    x, y = points = np.array([[offset], [-offset]]) + scale * np.random.default_rng(seed).normal(size=(2, 5))
    exact = direct(text, x, y)
    assume(np.abs(exact).max() < 1e6)
    slopes = [direct(text, x + 1j * STEP * scale, y).imag / STEP, direct(text, x, y + 1j * STEP * scale).imag / STEP]
    values, gradient = compiled(text, points)
    assert values == pytest.approx(exact, rel=1e-8, abs=1e-9)
    assert scale * gradient == pytest.approx(np.array(slopes), rel=1e-7, abs=1e-8)


@pytest.mark.parametrize(
    ("text", "x", "value", "slope"),
    [
        ("0.1/(1 + exp(-20*(x - 35.45)))", 35.45, 0.05, 0.5),
        ("0.1/(1 + exp(-20*(x - 35.45)))", -100, 0, 0),
        ("exp(x)/exp(x - 1)*exp(x)/exp(x)", 400, np.e, 0),
        ("(x + 1e16) - 1e16 + (x - 1e9) - (x - 1e9)", 0.5, 0, 1),
        ("where(x > 0, sqrt(x)*log(x), 2*x)", -1, -2, 2),
        ("sin(x) + cos(x)", 1e15, np.sin(1e15) + np.cos(1e15), np.cos(1e15) - np.sin(1e15)),
    ],
)
def test_formulas_that_rearranging_would_spoil(text, x, value, slope):
    values, gradient = compiled(text, np.array([[x], [0.0]]))
    assert [values[0], gradient[0, 0]] == pytest.approx([value, slope], abs=1e-12)


@pytest.mark.parametrize("power", [2, 3, 4])
def test_pair_sums_keep_their_digits_far_from_the_origin(power):
    terminal = problem_of(MODEL % f"y*pairwise((x - other(x))^{power})").terminal
    x, y = points = np.random.default_rng(0).normal(size=(2, 300)) + np.array([[1e8], [0]])
    gaps, law = x[:, None] - x, terminal.law(1.0, points)
    terminal.set_multipliers(law)
    pulls = power * gaps ** (power - 1) * y[:, None]
    assert terminal.mean_cost(law) == pytest.approx((y[:, None] * gaps**power).mean())
    assert terminal.gradient(law, law.cloud)[0] == pytest.approx(pulls.mean(axis=1) - pulls.mean(axis=0), abs=1e-6)
