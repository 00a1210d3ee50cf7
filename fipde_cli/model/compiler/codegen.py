"""Python source for a derivation's kernels, and the plan that says how to call them.

Every pointwise kernel is `name(lo, hi, c, x, a, w, y, z, s, out)`. `c` holds t, dt, the parameters, moments
and their multipliers; `w` holds pair sums and their multipliers; `s` holds slopes of the adjoint. A kernel
writes rows of `out`, and returns its sums over the points.
"""

import math
from collections.abc import Sequence
from typing import Any

import sympy
from sympy.printing.str import StrPrinter

from fipde_cli.model.compiler.derive import Derivation, Derived, partials
from fipde_cli.model.compiler.symbolic import TIME, Expr, Moments, PairSums, ordered, primed, symbol

_DT = sympy.Symbol("dt")
_HEADER = """\
from math import cos, inf, nan, sin, sqrt

import numpy as np

from fipde_cli.kernels.elementary import exp
from fipde_cli.kernels.elementary import log
from fipde_cli.kernels.elementary import lowered
from fipde_cli.kernels.elementary import power
from fipde_cli.kernels.elementary import tanh
from fipde_cli.kernels.elementary import where
"""


class _Printer(StrPrinter):
    def _print_Number(self, e: Expr) -> str:
        value = float(e)
        return repr(value) if math.isfinite(value) else "nan"

    _print_Float = _print_Integer = _print_Rational = _print_Zero = _print_Exp1 = _print_Pi = _print_Number

    def _print_ComplexInfinity(self, e: Expr) -> str:
        return "nan"

    _print_Infinity = _print_NegativeInfinity = _print_ImaginaryUnit = _print_ComplexInfinity

    def _print_Pow(self, e: Expr, rational: bool = False) -> str:
        base = f"({self._print(e.base)})"
        if not e.exp.is_Integer or abs(e.exp) > 16:
            return f"power({base}, {self._print(e.exp)})"
        product = "*".join([base] * abs(int(e.exp)))
        return f"({product})" if e.exp > 0 else f"(1.0/({product}))"

    def _print_Power(self, e: Expr) -> str:
        base, exponent = map(self._print, e.args)
        return f"sqrt({base})" if exponent == "0.5" else f"power({base}, {exponent})"

    def _print_Lowered(self, e: Expr) -> str:
        return f"lowered({self.stringify(e.args, ', ')})"

    def _print_Where(self, e: Expr) -> str:
        return f"where({self.stringify(e.args, ', ')})"

    def _print_Magnitude(self, e: Expr) -> str:
        return f"abs({self._print(e.args[0])})"


def generate(derivation: Derivation, parameters: int) -> dict[str, Any]:
    d, sources = derivation, [_HEADER]
    running = _Writer("running", d.running, parameters, sources)
    moved = [symbol("x", i) + _DT * b for i, b in enumerate(d.drift)]
    for i, brownian, sigma in d.noise:
        moved[i] += sigma * symbol("y", brownian)  # this kernel takes the Brownian increments as y
    plan = {
        "running": running.plan(),
        "terminal": _Writer("terminal", d.terminal, parameters, sources).plan(),
        "advance": running.pointwise("advance", moved, [d.running.cost]),
        "coefficients": running.pointwise("coefficients", [*d.drift, *(sigma for _, _, sigma in d.noise)]),
        "volatility": running.pointwise("volatility", list(d.z.values())),
        "curvature": running.pointwise("curvature", [*d.curvature, *d.reach]),
        "noise": [[i, brownian] for i, brownian, _ in d.noise],
        "z": list(d.z),
        "slopes": d.slopes,
        "quadratic": d.quadratic,
    }
    return plan | {"source": "\n\n".join(sources)}


class _Writer:
    def __init__(self, prefix: str, derived: Derived, parameters: int, sources: list[str]) -> None:
        self.prefix, self.derived, self.sources = prefix, derived, sources
        scalars = [TIME, _DT, *(symbol("k", i) for i in range(parameters))]
        rows: list[Expr] = []
        for layer, multipliers in zip(derived.layers, derived.multipliers):
            (scalars if isinstance(layer, Moments) else rows).extend([*layer.symbols.values(), *multipliers])
        self.scalars = {s: i for i, s in enumerate(scalars)}
        self.rows = {s: i for i, s in enumerate(rows)}

    def plan(self) -> dict[str, Any]:
        d, layers = self.derived, []
        for index, (layer, inputs, sensitivities) in enumerate(zip(d.layers, d.inputs, d.sensitivities)):
            first = next(iter(layer.symbols.values()))
            if isinstance(layer, Moments):
                forward = self.pointwise(f"mean{index}", sums=inputs)
                backward = self.pointwise(f"multiplier{index}", sums=sensitivities)
                layers.append({"first": self.scalars[first], "forward": forward, "backward": backward})
                continue
            others = [primed(s) for s in layer.other]
            pair = {
                "own": len(layer.own),
                "other": len(others),
                "charges": len(layer.symbols),
                "nested": layer.level > 1,
                "values": self._pair(f"values{index}", layer, layer.own, others, slopes=False),
                "slopes": self._pair(f"slopes{index}", layer, layer.own, others, slopes=True),
                "transposed": self._pair(f"transposed{index}", layer, others, layer.own, slopes=True),
            }
            forward = self.pointwise(f"inputs{index}", inputs)
            backward = self.pointwise(f"covector{index}", sensitivities)
            layers.append({"first": self.rows[first], "forward": forward, "backward": backward, "pair": pair})
        read = ordered({s for sensitivities in d.sensitivities for e in sensitivities for s in e.free_symbols})
        return {
            "scalars": len(self.scalars),
            "rows": len(self.rows),
            "layers": layers,
            "cost": self.pointwise("cost", sums=[d.cost]),
            "gradient": self.pointwise("gradient", d.gradient),
            "reads": [[int(s.name[1:]) for s in read if s.name[0] == letter] for letter in "yz"],
        }

    def pointwise(self, name: str, rows: Sequence[Expr] = (), sums: Sequence[Expr] = ()) -> dict[str, Any]:
        expressions = [sympy.sympify(e) for e in (*rows, *sums)]
        used = ordered(set().union(*(e.free_symbols for e in expressions)))
        steps, results, work = _statements(expressions)
        loads = [
            f"{s} = w[{self.rows[s]}, i]" if s in self.rows else f"{s} = {s.name[0]}[{s.name[1:]}, i]"
            for s in used
            if s not in self.scalars
        ]
        totals = [f"total{j}" for j in range(len(sums))]
        loop = [
            *loads,
            *steps,
            *(f"out[{j}, i] = {result}" for j, result in enumerate(results[: len(rows)])),
            *(f"{total} += {result}" for total, result in zip(totals, results[len(rows) :])),
        ]
        body = [
            *self._scalar_loads(used),
            *(f"{total} = 0.0" for total in totals),
            "for i in range(np.uint64(lo), np.uint64(hi)):",
            *_indented(loop or ["pass"]),
            f"return ({''.join(f'{total}, ' for total in totals)})" if totals else "return None",
        ]
        description = self._function(name, "c, x, a, w, y, z, s, out", body)
        return description | {"rows": len(rows), "nanoseconds": 0.05 * work + 0.15 * (len(loads) + len(rows))}

    def _pair(self, name: str, layer: PairSums, here: list[Expr], there: list[Expr], slopes: bool) -> dict[str, Any]:
        """Row (d * charges + j) of `out` sums charge j against the core (d = 0) or its slope in variable d - 1."""
        cores = [layer.core, *(partials(layer.core, here) if slopes else [])]
        steps, results, work = _statements(cores)
        channels = [(d, j) for d in range(len(cores)) for j in range(len(layer.symbols))]
        inner = [
            *(f"{s} = sources[{row}, j]" for row, s in enumerate(there)),
            *steps,
            *(f"core{d} = {result}" for d, result in enumerate(results)),
            *(f"total{row} += core{d} * charges[{j}, j]" for row, (d, j) in enumerate(channels)),
        ]
        outer = [
            *(f"{s} = targets[{row}, i]" for row, s in enumerate(here)),
            *(f"total{row} = 0.0" for row in range(len(channels))),
            "for j in range(sources.shape[1]):",
            *_indented(inner),
            *(f"out[{row}, i] = total{row}" for row in range(len(channels))),
        ]
        constants = [s for s in ordered(layer.core.free_symbols) if s not in here + there]
        body = [*self._scalar_loads(constants), "for i in range(lo, hi):", *_indented(outer)]
        description = self._function(name, "c, targets, sources, charges, out", body)
        return description | {"rows": len(channels), "nanoseconds": 0.03 * (work + len(channels))}

    def _scalar_loads(self, symbols: list[Expr]) -> list[str]:
        return [f"{s} = c[{self.scalars[s]}]" for s in symbols if s in self.scalars]

    def _function(self, name: str, arguments: str, body: list[str]) -> dict[str, Any]:
        name = f"{self.prefix}_{name}"
        self.sources.append("\n".join([f"def {name}(lo, hi, {arguments}):", *_indented(body), ""]))
        return {"name": name}


def _statements(expressions: list[Expr]) -> tuple[list[str], list[str], int]:
    """Assignments of the shared subexpressions, the results in terms of them, and a rough count of operations."""
    shared, results = sympy.cse(expressions, symbols=sympy.numbered_symbols("e"), order="none")
    show = _Printer({"order": "none"}).doprint
    steps, texts = [f"{name} = {show(e)}" for name, e in shared], [show(e) for e in results]
    code = " ".join(steps + texts)
    slow = sum(map(code.count, ("exp(", "log(", "power(", "tanh("))) + 5 * sum(map(code.count, ("sin(", "cos(")))
    return steps, texts, sum(map(code.count, "+-*/")) + 30 * slow


def _indented(lines: list[str]) -> list[str]:
    return ["    " + line for line in lines]
