"""Kernels for sums over pairs. Their inner loop is all the work, so the short ones are generated and compiled."""

import importlib.util
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache as remembered

import numpy as np

from fipde_cli.arrays import NO_ROWS, Array
from fipde_cli.files import digest
from fipde_cli.kernels import cache
from fipde_cli.kernels.jit import Kernel
from fipde_cli.model.compiler.lowering import lowered
from fipde_cli.model.compiler.program import Places, Program
from fipde_cli.model.compiler.terms import Term, in_order

_HEADER = """\
from math import atan2, cos, erf, log1p, sin, sqrt

from numpy import floor

from fipde_cli.kernels.elementary import exp, gate, is_whole, larger, log, lowered, power, tanh, where, whole_power
from fipde_cli.kernels.jit import inline
from fipde_cli.kernels.signatures import Matrix, Vector

"""
_HEAD = (
    "def pair_sums(lo: int, hi: int, numbers: Vector, c: Vector, "
    "targets: Matrix, sources: Matrix, charges: Matrix, out: Matrix):"
)
_FORMS = {
    "negative": "-{0}", "multiply": "{0} * {1}", "divide": "{0} / {1}", "square": "{0} * {0}",
    "max": "larger({0}, {1})", "min": "-larger(-{0}, -{1})",
}  # fmt: skip
# The time that each slow function takes, in multiplications.
_SLOW = {"exp": 30, "log": 30, "power": 60, "tanh": 30, "sin": 150, "cos": 150, "atan2": 500, "erf": 500}
_NANOSECONDS = 0.03  # of one multiplication
# The time to compile a kernel grows faster than its length, and neither a signal nor a time limit can end it. This many
# operations and sums take about ten seconds. A longer kernel is interpreted, and sums by matrix products.
_LONGEST_COMPILED = 200
_PAIRS_AT_ONCE = 4096  # enough to hide the cost of a call


@dataclass(frozen=True)
class CompiledPairs:
    source: str
    numbers: Array  # A formula's numbers are arguments, so that editing one compiles nothing.
    rows: int
    nanoseconds: float

    def run(self, lo: int, hi: int, c: Array, targets: Array, sources: Array, charges: Array, out: Array) -> None:
        _kernel(self.source)(lo, hi, self.numbers, c, targets, sources, charges, out)


@dataclass(frozen=True)
class InterpretedPairs:
    cores: Program  # It reads the target's variables and then the source's from the rows of w.
    rows: int
    nanoseconds: float

    def run(self, lo: int, hi: int, c: Array, targets: Array, sources: Array, charges: Array, out: Array) -> None:
        count = sources.shape[1]
        block = max(_PAIRS_AT_ONCE // count, 1)
        for first in range(lo, hi, block):
            some = targets[:, first : min(first + block, hi)]
            pairs = np.vstack([np.repeat(some, count, axis=1), np.tile(sources, some.shape[1])])
            cores = np.empty((self.cores.rows, pairs.shape[1]))
            self.cores.run(0, pairs.shape[1], c, pairs, NO_ROWS, pairs, NO_ROWS, NO_ROWS, NO_ROWS, cores)
            sums = (cores.reshape(-1, count) @ charges.T).reshape(len(cores), some.shape[1], len(charges))
            out[:, first : first + some.shape[1]] = sums.transpose(0, 2, 1).reshape(self.rows, -1)


# `run` fills the columns lo to hi of `out`. Row (d * charges + j) sums charge j against the d-th core.
PairProgram = CompiledPairs | InterpretedPairs


def pair_program(
    cores: list[Term], here: list[Term], there: list[Term], charges: int, scalars: Mapping[str, int]
) -> PairProgram:
    """`here` are the symbols that the rows of the targets give, and `there` those of the sources."""
    sums = len(cores) * charges
    if len(in_order(cores)) + sums <= _LONGEST_COMPILED:
        return _generated(cores, here, there, charges, scalars)
    program = Places(scalars, {symbol.name: row for row, symbol in enumerate(here + there)}).program(cores)
    return InterpretedPairs(program, sums, program.nanoseconds + _NANOSECONDS * sums)


def _generated(
    cores: list[Term], here: list[Term], there: list[Term], charges: int, scalars: Mapping[str, int]
) -> CompiledPairs:
    order = in_order(cores := lowered(cores))
    names = {term: f"v{index}" for index, term in enumerate(order)}
    numbers = [term for term in order if term.operation == "number"]
    leaves = [term for term in order if not term.arguments]

    def loads(array: str, symbols: list[Term], point: str) -> list[str]:
        return [f"{names[s]} = {array}[{row}, {point}]" for row, s in enumerate(symbols) if s in names]

    def steps(terms: list[Term]) -> list[str]:
        return [f"{names[term]} = {_formula(term, names)}" for term in terms if term.arguments]

    arguments = ", ".join(names[leaf] for leaf in leaves)
    channels = list(enumerate((d, j) for d in range(len(cores)) for j in range(charges)))

    def loops(function: str) -> list[str]:
        inner = [
            *loads("sources", there, "j"),
            f"cores = {function}({arguments})",
            *(f"total{row} += cores[{d}] * charges[{j}, j]" for row, (d, j) in channels),
        ]
        outer = [
            *loads("targets", here, "i"),
            *(f"total{row} = 0.0" for row, _ in channels),
            *_block("for j in range(sources.shape[1]):", inner),
            *(f"out[{row}, i] = total{row}" for row, _ in channels),
        ]
        return _block("for i in range(lo, hi):", outer)

    body = [
        *(f"{names[term]} = numbers[{index}]" for index, term in enumerate(numbers)),
        *(f"{names[term]} = c[{scalars[term.name]}]" for term in leaves if term.name and term not in here + there),
    ]
    # The sums may be reordered, and the cores may not. So those are a function of their own.
    results = f"return ({''.join(f'{names[core]}, ' for core in cores)})"
    lines = ["@inline", *_block(f"def _cores({arguments}):", [*steps(order), results])]
    # A power is most of a core's work. Whether its exponent is whole is known only when the parameters are.
    exponents = [term.arguments[1] for term in order if term.operation == "power"]
    if exponents and set(in_order(exponents)).isdisjoint(here + there):
        lines += [line.replace("_cores", "_whole_cores").replace("power(", "whole_power(") for line in lines]
        whole = " and ".join(f"is_whole({names[exponent]})" for exponent in exponents)
        body += [*steps(in_order(exponents)), *_block(f"if {whole}:", [*loops("_whole_cores"), "return"])]
    lines += _block(_HEAD, body + loops("_cores"))
    work = sum(_SLOW.get(term.operation, len(term.arguments) / 2) for term in order) + len(channels)
    values = np.array([term.value for term in numbers], float)
    return CompiledPairs(_HEADER + "\n".join(lines) + "\n", values, len(channels), _NANOSECONDS * work)


def _formula(term: Term, names: Mapping[Term, str]) -> str:
    arguments = [names[argument] for argument in term.arguments]
    if term.operation in _FORMS:
        return _FORMS[term.operation].format(*arguments)
    return " + ".join(arguments) if term.operation == "add" else f"{term.operation}({', '.join(arguments)})"


def _block(head: str, lines: list[str]) -> list[str]:
    return [head, *("    " + line for line in lines)]


@remembered
def _kernel(source: str) -> Kernel:
    name = f"fipde_pairs_{digest(source)}"
    spec = importlib.util.spec_from_file_location(name, cache.cached_file(f"{name}.py", lambda: source))
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    sys.modules[name] = module  # Numba looks a cached function's module up by name.
    return Kernel(module.pair_sums)
