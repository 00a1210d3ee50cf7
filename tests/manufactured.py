"""Control problems with manufactured solutions.

In variables without units, z = (x - centre) / unit and s = t / horizon, the dynamics are dz = (b(z) + B u) ds + S dW.
A value function V is drawn as a quadratic plus a few cosines, and the running cost is defined so that V solves the HJB
equation:

    f(s, z) = -dV/ds - b . DV - tr(S S^T D2V) / 2 - min_u { B^T DV . u + r |u|^2 / 2 + l(u) }.

The optimum is then E V(0, Z0), which has a closed form. To solve a range of seeds and score them, run

    python tests/manufactured.py FIRST COUNT
"""

import sys
import time
import warnings
from dataclasses import dataclass

import numpy as np

import fipde_cli

KINDS = ("quadratic", "bounds", "l1", "l1 and bounds", "l2", "ball", "l2 and ball")
WAVES = 2


@dataclass(frozen=True)
class Manufactured:
    model: dict
    optimum: float
    tolerance: float  # of the value: 0.5%, or 1% beyond three states
    description: str

    def score(self, solution):
        """Return whether the solution is right, and whether its gap and error bar cover its true miss."""
        if solution.value is None:
            return False, False
        miss, gap = abs(solution.value - self.optimum), solution.optimality_gap or 0
        right = solution.status == "converged" and miss <= self.tolerance + min(solution.value_error, self.tolerance)
        return right, miss <= gap + solution.value_error


def manufactured(seed):
    random = np.random.default_rng([seed, 22])
    d = int(random.choice([1, 1, 2, 2, 2, 3, 3, 4, 4, 5, 6, 8, 10, 12]))
    m, kind, noisy = int(random.integers(1, min(d, 4) + 1)), KINDS[seed % len(KINDS)], random.random() < 0.65
    state_units, (control_unit, horizon, cost_unit) = (10 ** random.uniform(-3, 4, size) for size in (d, 3))
    centre = state_units * random.normal(0, 2, d)

    def matrix(rows, columns, size):
        return size * random.normal(size=(rows, columns)) / np.sqrt(columns)

    linear, coupling, pushes = matrix(d, d, 1.0), matrix(d, d, 1.0), matrix(d, m, 1.5) + np.eye(d, m)
    root, growth = matrix(d, d, 0.6), random.uniform(-0.5, 1)
    hessian = (root @ root.T + np.diag(random.uniform(0.3, 1.2, d))) / np.sqrt(d)
    waves, phases = matrix(WAVES, d, 1.3), random.uniform(0, 2 * np.pi, WAVES)
    heights, sigma = random.uniform(0.05, 0.25, WAVES), random.uniform(0.1, 0.6, d) * noisy
    mean, spread = random.normal(0, 0.8, d), random.uniform(0.1, 0.4, d) * (random.random() < 0.8)
    r, weight, limit = 10 ** random.uniform(-0.7, 0.3), random.uniform(0.1, 0.6), random.uniform(0.3, 1.2)

    parameters = {
        "units": state_units, "centre": centre, "A": linear, "C": coupling, "B": pushes, "P": hessian, "W": waves,
        "phases": phases, "heights": heights, "sigma": sigma, "Wsigma": np.square(waves * sigma).sum(axis=1),
    }  # fmt: skip
    arrays = {name: np.array(value).tolist() for name, value in parameters.items()}
    numbers = {"T": horizon, "U": control_unit, "J": cost_unit, "r": r, "growth": growth, "limit": limit}
    numbers["trace"] = float(np.diag(hessian) @ sigma**2)
    numbers["w"] = weight if "l1" in kind or "l2" in kind else 0.0
    grouped, limited = "l2" in kind or "ball" in kind, "bounds" in kind or "ball" in kind
    unlimited = "max(push - w, 0)/r"
    definitions = {
        "z": "(x - centre)/units",
        "weight": "1 + growth*(1 - t/T)",
        "angles": "W @ z + phases",
        "shape": "z @ P @ z/2 + sum(heights*(1 + cos(angles)))",
        "DV": "weight*(P @ z - transpose(W) @ (heights*sin(angles)))",
        "b": "A @ z + 0.7*sin(C @ z)",
        "p": "transpose(B) @ DV",
        "push": "sqrt(sum(p^2) + 1e-20)" if grouped else "abs(p)",
        "best": f"min({unlimited}, limit)" if limited else unlimited,
        "diffusion": "weight*(trace - sum(heights*Wsigma*cos(angles)))/2",
        "f": "growth*shape - sum(b*DV) - diffusion - sum(r*best^2/2 + (w - push)*best)",
    }
    control = {"size": m} | {name: "w*J/(T*U)" for name in ("l1", "l2") if name in kind}
    control |= {"bounds": ["-limit*U", "limit*U"]} if "bounds" in kind else {}
    control |= {"ball": "limit*U"} if "ball" in kind else {}
    state = {"size": d, "drift": "units*(b + B @ a/U)/T"} | ({"noise": "units*sigma/sqrt(T)"} if noisy else {})
    starts = zip((centre + state_units * mean).tolist(), (state_units * spread).tolist())
    model = {
        "name": f"manufactured-{seed}",
        "horizon": "T",
        "parameters": {name: float(value) for name, value in numbers.items()} | arrays,
        "definitions": definitions,
        "states": {"x": state},
        "controls": {"a": control},
        "initial": {"x": [f"normal({x!r}, {sd!r})" if sd else x for x, sd in starts]},
        "cost": {"running": "J*(f + r*sum((a/U)^2)/2)/T", "terminal": "J*shape"},
    }
    cosines = np.cos(waves @ mean + phases) * np.exp(-np.square(waves * spread).sum(axis=1) / 2)
    shape = (mean @ hessian @ mean + np.diag(hessian) @ spread**2) / 2 + heights @ (1 + cosines)
    optimum = float(cost_unit * (1 + growth) * shape)
    description = f"{d} states, {m} controls, {kind}, {'noise' if noisy else 'no noise'}"
    return Manufactured(model, optimum, (0.01 if d > 3 else 0.005) * optimum, description)


def main(first, count):
    warnings.simplefilter("ignore", UserWarning)
    right = wrong = covered = 0
    for seed in range(first, first + count):
        problem, started = manufactured(seed), time.process_time()
        solution = fipde_cli.solve(fipde_cli.load_model(problem.model), threads=1)
        is_right, is_covered = problem.score(solution)
        is_wrong = solution.status == "converged" and not is_right
        right, wrong, covered = right + is_right, wrong + is_wrong, covered + is_covered
        miss, gap, error = (
            (np.nan if number is None else number) / problem.optimum
            for number in (
                solution.value and solution.value - problem.optimum,
                solution.optimality_gap,
                solution.value_error,
            )
        )
        print(
            f"{'right' if is_right else 'WRONG' if is_wrong else 'failed':6} {time.process_time() - started:4.0f} s  "
            f"{seed}: {problem.description}; {solution.summary['method']}; "
            f"miss {miss:.2%}, gap {gap:.2%}, error {error:.2%}{'' if is_covered else ', not covered'}",
            flush=True,
        )
    print(f"{right} of {count} right, {wrong} wrong; the gap and the error bar cover {covered}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
