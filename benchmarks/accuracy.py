"""Print the accuracy table of docs/benchmarks.md: the bundled models on default settings, beside independent answers.

python benchmarks/accuracy.py
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fipde_cli import Solution
from fipde_cli.report.tables import with_error

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

import exact
from helpers import error_along_particles, relative, solved

Control = Callable[[float, Any], Any]
RICCATI = "Riccati equations"
# The model, its parameters, the optimal cost, and where that comes from.
ROWS: list[tuple[str, dict[str, float], float, str]] = [
    ("liquidation", {}, -0.44932, RICCATI),
    ("liquidation", {"k2": 1}, 0.07873, "A convex programme"),
    ("cs2d", {}, 0.026298, RICCATI),
    ("systemic-risk", {}, 0.164187, RICCATI),
    ("price-impact", {}, 0.125026, RICCATI),
    ("mean-variance", {}, -1.81082, RICCATI),
    ("tracking", {}, 0.1275, RICCATI),
    ("cs6d", {"gamma2": 0.1}, 0.12951, "A scalar HJB equation"),
    ("cs6d", {"gamma2": 0.3}, 0.15855, "A scalar HJB equation"),
    ("log-target", {"d": 3}, 0.78887, "The Cole-Hopf transform"),
    ("log-target", {"d": 10}, 2.15702, "The Cole-Hopf transform"),
]


def exact_control(model: str, parameters: dict[str, float], source: str) -> Control | None:
    if source == RICCATI:
        return solved(model, parameters, method="riccati").policy
    if "gamma2" in parameters:
        return exact.sparse_flock(parameters["gamma2"])
    return exact.log_target if model == "log-target" else None


def error_on_box(solution: Solution, control: Control) -> float:
    low, high = np.array(solution.summary["box"]).T
    states = np.random.default_rng(0).uniform(low, high, (200, len(low)))
    times = np.linspace(0, solution.model.horizon, 11)
    return relative([solution.policy(t, states) for t in times], [control(t, states) for t in times])


def main() -> None:
    print("| Model | States | Value | Optimum | From | Control's error: where agents go | On the box |")
    print("|---" * 7 + "|")
    for model, parameters, optimum, source in ROWS:
        solution, control = solved(model, parameters), exact_control(model, parameters, source)
        errors = (error_along_particles(solution, control, 40), error_on_box(solution, control)) if control else ()
        command = " ".join([model, *(f"--{name} {value}" for name, value in parameters.items())])
        cells = f"`{command}`", len(solution.model.states), with_error(solution.value, solution.value_error), optimum
        shares = [f"{100 * error:.2g}%" for error in errors] or ["", ""]
        print("|", " | ".join(map(str, (*cells, source, *shares))), "|", flush=True)


if __name__ == "__main__":
    main()
