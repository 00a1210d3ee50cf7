import contextlib
from pathlib import Path

import numpy as np
import pytest
from helpers import MINIMAL, TANGLED, source_of
from hypothesis import given, settings
from hypothesis import strategies as st

from fipde_cli import InputError
from fipde_cli.kernels import machine
from fipde_cli.model.compiler.compiled import PairPlan, compile_model
from fipde_cli.model.compiler.equations import equations
from fipde_cli.model.language.expand import read_number
from fipde_cli.model.language.notation import Text
from fipde_cli.model.language.smoothness import discontinuity_warnings
from fipde_cli.model.language.source import Source
from fipde_cli.model.language.statement import Statement
from fipde_cli.model.reading.document import parse_document
from fipde_cli.model.reading.text import decode

CLEAN = source_of(MINIMAL).definition.identity()


def opened(data):
    Path("model.yaml").write_bytes(data)
    return Source.open("model.yaml")


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(encoding, ending):
    assert opened(("# Café – 5 €\n" + MINIMAL).replace("\n", ending).encode(encoding)).definition.identity() == CLEAN


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.3", "3e-1"), ("0.3", ".3"), ("0.3", "3/10"), ("0.3", "'0.3'"), ("0.3", "“0.3”"), ("k: 1", "k: 01"),
        ("a^2", "a**2"), ("a^2", "a²"), ("k*a", "k·a"), (": normal", ":\u00a0normal"), ("{k: 1,", "{k:\t1,"),
        ("\n  x: normal(0.5, 0.2)", " {x: normal(0.5, 0.2)}"), ("a: {}", "a:"), ("name", "---\nname"),
        ("{drift: a,", "{<<: {drift: a},"), ("horizon: 1", "horizon: 1\t"), ("x^2\n", "x^2\t\n\t\n"),
    ],
)  # fmt: skip
def test_other_spellings_give_the_same_model(old, new):
    assert opened(MINIMAL.replace(old, new).encode()).definition.identity() == CLEAN


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-.5", -0.5),
        ("−1/4", -0.25),
        ("1E−3", 1e-3),
        ("010", 10),
        ("10⁻²", 0.01),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("½", 0.5),
    ],
)
def test_numbers(text, value):
    assert read_number(text, "it") == pytest.approx(value)


@pytest.mark.parametrize("name", ["σ", "lambda", "gamma", "E", "I", "N", "S", "Q", "no", "on", "exp", "e"])
def test_ordinary_names(name):
    source = source_of(MINIMAL.replace("sigma", name), **{name: 0.7})
    assert source.parameters[name] == source.definition.states[0].noise[0].constant == 0.7


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("drift:", "drfit:", ["line 5", "states.x.drfit", "'drift'"]),
        ("horizon: 1", "horizon: 1\nhorizon: 2", ["line 3", "duplicate", "line 2"]),
        ("noise: sigma", "noise: sigam", ["line 5", "states.x.noise", "'sigma'"]),
        ("var(x)", "abs(a)", ["line 11", "cost.running", "l1"]),
        ("var(x)", "sqrt(a^2)", ["line 11", "l2"]),
        ("var(x)", "other(x)", ["line 11", "pairwise"]),
        ("var(x)", "pairwise(mean(other(x)))", ["line 11", "other"]),
        ("var(x)", "vra(x)", ["'var'"]),
        ("var(x)", "2x", ["2*x"]),
        ("var(x)", "x[1]", ["index"]),
        ("var(x)", "__import__('os').system('true')", ["line 11"]),
        ("x^2", "a^2", ["line 12", "terminal", "control"]),
        ("a: {}", "a: {size: 2}", ["line 5", "mismatched sizes"]),
        ("a: {}", "a: {size: 1.5}", ["line 7", "whole number"]),
        ("a: {}", "a: {l1: -1}", ["line 7", "negative"]),
        ("a: {}", "a: {bounds: [1, -1]}", ["line 7", "reversed"]),
        ("a: {}", "a: {bounds: [0, 1], ball: 1}", ["cannot be combined"]),
        ("a: {}", "x: {}", ["duplicate name 'x'"]),
        ("0.3", "0,3", ["line 3", "point"]),
        ("horizon: 1", "horizon: 1,5", ["line 2", "point"]),
        ("horizon: 1", "horizon: 1:30", ["line 2"]),
        ("horizon: 1", "horizon: 0", ["line 2", "positive"]),
        ("0.3", "1/0", ["line 3", "finite"]),
        ("0.3", "9^9^9", ["line 3", "finite"]),
        ("0.3", "sigma", ["itself"]),
        ("normal(0.5, 0.2)", "gauss(0, 1)", ["line 9", "law"]),
        ("normal(0.5, 0.2)", "uniform(2, 1)", ["line 9", "reversed"]),
        ("normal(0.5, 0.2)", "x", ["line 9", "parameters alone"]),
        ("noise: sigma", "periodic: true", ["domain"]),
        ("  a: {}", "\ta: {}", ["line 7", "tabs"]),
        ("minimal", "!!python/object/apply:os.getcwd []", ["line 1", "tags"]),
        ("x^2", "(" * 500 + "x" + ")" * 500, ["limit"]),
        ("x^2", "x+" * 20_000 + "x", ["limit"]),
        ("minimal", "[" * 500 + "]" * 500, ["limit"]),
        (
            "name: minimal",
            "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(12)),
            ["limit"],
        ),
        (
            "name: minimal",
            "definitions:\n  d0: x\n" + "".join(f"  d{i + 1}: d{i}*d{i}\n" for i in range(40)),
            ["limit"],
        ),
        (
            "name: minimal",
            "definitions:\n" + "".join(f"  d{i}: d{i + 1}\n" for i in range(999)) + "  d999: x",
            ["limit"],
        ),
        ("name: minimal", "#" * 2**20, ["limit"]),
    ],
    ids=lambda value: str(value)[:25],
)
def test_mistakes_are_located_and_explained(old, new, expected):
    with pytest.raises(InputError) as caught:
        opened(MINIMAL.replace(old, new).encode())
    assert all(part in str(caught.value) for part in ["model.yaml", *expected]), caught.value


@pytest.mark.parametrize(
    ("cost", "jumps"),
    [
        ("where(x < 1, 0, 1)", True),
        ("where(x > 1e6, x, 0)", True),
        ("where(x < 1, (x - 1)^2, 0)", False),
        ("where(t < 0.5, x, 0)", False),
    ],
)
def test_a_jump_in_a_cost_is_reported(cost, jumps):
    assert bool(list(discontinuity_warnings(source_of(MINIMAL.replace("var(x)", cost)).definition))) == jumps


@pytest.mark.parametrize(
    ("cost", "expected"),
    [
        ("x*mean(a) + exp(t)*x^2", True),
        ("(k - 1)*x^4", True),
        ("abs(x)^2", False),
        ("var(x^2)", False),
        ("max(x - 100, 0)", False),
    ],
)
def test_linear_quadratic_models_are_recognised(cost, expected):
    assert source_of(MINIMAL.replace("var(x)", cost)).definition.linear_quadratic == expected


def test_an_exported_model_is_the_same_model():
    Path("rows.csv").write_text("x,weight\n0.1,2\n1e-7,1\n")
    source = source_of(TANGLED).with_parameters({"p": "1/3"}).with_initial("rows.csv")
    for name, text in source.export({}).items():
        Path(name).write_text(text)
    Path("rows.csv").unlink()
    assert Source.open("model.yaml").definition.identity() == source.definition.identity()


PIECES = [*"xakt0129.e+-*/^()[],<>= :{}&#'\"!|\n\t²−σ", "mean(", "var(", "pairwise(", "other(", "where(", "1e999", "- "]
PIECES += [
    "@",
    "[1:]",
    "[0, 1]",
    " and ",
    " not ",
    "[[1, 2], [3]]",
    "data: ",
    "reward",
    "walls: [0, inf]",
    "density(x)",
]
EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "a", "k", "t", "0", "1", "2", "-1", "0.5", "1e308", "other(x)"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/^"), inner)
        | st.builds(
            "{}({})".format,
            st.sampled_from(["exp", "log", "sqrt", "abs", "sin", "tanh", "mean", "var", "pairwise"]),
            inner,
        )
        | st.builds("{}({})".format, st.sampled_from(["tan", "asin", "erf", "floor", "softplus", "sign", "std"]), inner)
        | st.builds("where(not {} < {} <= 1 or x > 2 and {} > 0, 1, atan2(x, a))".format, inner, inner, inner)
        | st.builds("({})[{}] @ clip({}, 0, 1)".format, inner, st.sampled_from(["0", ":", "-1:", "1", "::-1"]), inner)
        | st.builds("where({} < {}, {}, max({}, x))".format, inner, inner, inner, inner)
    ),
    max_leaves=8,
)


@settings(max_examples=400)
@given(st.integers(0, len(TANGLED)), st.integers(0, 12), st.lists(st.sampled_from(PIECES), max_size=6))
def test_any_edit_gives_a_model_or_a_clear_error(start, length, pieces):
    try:
        assert source_of(TANGLED[:start] + "".join(pieces) + TANGLED[start + length :]).definition.states
    except InputError as error:
        assert "model.yaml" in str(error)


EXTENDED = """\
horizon: 2
prices: {p: {clears: mean(a | z == up) - 0.1, start: 1}}
states:
  x: {drift: a - p, bounds: [0, inf]}
  z: {values: [up, down], rates: [[0, 1], [2, 0]]}
  n: {integers: [0, 3]}
controls: {a: {bounds: [-1, 1 + x]}}
jumps:
  - {rate: n + 1, to: {x: x + exponential(0.5), n: n - 1}, cost: 1}
constraints: [mean(x) <= 3, a >= -x]
final: [x >= 0.5]
initial: {x: 1, z: {up: 0.25, down: 0.75}, n: 3}
cost: {running: a^2, stop: 2 - x}
"""
KEYWORDS = ["inf", "stationary", "==", "|", "up", "p", "0", "-1", "[]", "{}", "null", "normal(0, 1)", "mean(x)"]


@settings(max_examples=600)
@given(st.integers(0, len(EXTENDED)), st.integers(0, 14), st.lists(st.sampled_from([*PIECES, *KEYWORDS]), max_size=2))
def test_any_edit_of_constraints_prices_and_jumps_gives_a_model_or_a_clear_error(start, length, pieces):
    try:
        source = source_of(EXTENDED[:start] + "".join(pieces) + EXTENDED[start + length :])
    except InputError as error:
        assert "model.yaml" in str(error)
    else:
        assert Statement(source, Text()).lines()


def test_the_statement_has_the_constraints_prices_and_jumps():
    text = "\n".join(Statement(source_of(EXTENDED), Text()).lines())
    wanted = ("x must stay within [0, inf]", "E[x] <= 3 at all times", "x >= 0.5 at the horizon", "E[a | z == up]")
    assert all(words in text for words in (*wanted, "n becomes n - 1", "on choosing to stop")), text


@settings(max_examples=200)
@given(st.binary(max_size=80))
def test_any_bytes_give_a_document_or_a_clear_error(data):
    try:
        assert parse_document(decode(data, "model.yaml"), "model.yaml").line
    except InputError as error:
        assert "model.yaml" in str(error)


@settings(max_examples=120)
@given(EXPRESSIONS)
def test_any_accepted_expression_compiles_to_programs_that_stay_within_their_arrays(expression):
    with contextlib.suppress(InputError):
        compiled = compile_model(source_of(MINIMAL.replace("var(x)", expression)).definition)
        for program in (compiled.advance, compiled.curvature, compiled.running.gradient):
            rows, arrays = np.divmod(program.code[machine.HEADER :].reshape(-1, machine.WIDTH)[:, 1:], machine.ARRAYS)
            sizes = [program.code[2], program.code[1], program.rows, 1, 1, len(compiled.running.places.rows), 1, 1, 1]
            assert (rows < np.array(sizes)[arrays]).all()
        for layer in compiled.running.layers:
            if isinstance(layer, PairPlan):
                namespace = {}
                exec(layer.transposed.source, namespace)
                assert set(namespace["_cores"].py_func.__code__.co_names) <= {*namespace, "abs", "min"}


def with_cost(running, more=""):
    return source_of(f"""\
horizon: 1
parameters: {{k: 0}}
states: {{x: {{drift: a, noise: 1}}, y: {{drift: 0, noise: 1}}}}
controls: {{a: {{}}}}
initial: {{x: 0, y: 0}}
cost:
  running: {running}
{more}""").definition


def test_a_switch_in_time_may_hold_a_state_with_the_weight_zero():
    assert with_cost("a^2 + where(t + k*x > 0.5, x^2, 0)").timeline.breaks == pytest.approx([0.5])


def test_a_price_may_stand_beside_the_time_or_under_a_root():
    assert with_cost("sqrt(a^2 + p^2) + (p + sin(20*t))*a", "prices: {p: {clears: mean(a)}}").timeline.equal_steps > 8


@pytest.mark.parametrize("target", ["where(uniform(0, 1) < 0.3, 0, x)", "x + normal(0, 1 + t)"])
def test_a_draw_may_stand_in_a_condition_or_beside_the_time(target):
    model = with_cost("a^2 + x^2", f"jumps: {{rate: 1, to: {{x: '{target}'}}}}")
    assert model.timeline.equal_steps == 1
    assert not any(discontinuity_warnings(model))


def test_the_equations_of_a_conditional_density_are_written():
    model = with_cost("a^2 + density(x | y > 0)")
    assert "E[where(y > 0, 1, 0) | x]" in str(list(equations(model, Text())))
