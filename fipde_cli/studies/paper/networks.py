"""Section 5.2.2: the paper's experiments on its own network trainer."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from fipde_cli.files import write_csv
from fipde_cli.interrupts import OutOfTime
from fipde_cli.iteration.progress import Observer
from fipde_cli.kernels import threads
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import simulate
from fipde_cli.montecarlo.sample import Stream, draw, generator
from fipde_cli.policies.field import Policy
from fipde_cli.report import figures
from fipde_cli.report.tables import Table
from fipde_cli.solvers.riccati.solver import riccati_base
from fipde_cli.solving.job import Job
from fipde_cli.solving.solve import find_control
from fipde_cli.studies.paper.bench import Bench, Finding, claim

_ITERATIONS = (1, 3, 6, 9, 12, 15)
# Depth, width and activation, with the paper's errors in cost and in control at its last iteration.
_ARCHITECTURES = {
    (2, 20, "sigmoid"): (0.0007, 0.0283),
    (4, 20, "sigmoid"): (0.0005, 0.0346),
    (2, 40, "sigmoid"): (0.0009, 0.0300),
    (2, 20, "tanh"): (0.0013, 0.0346),
}
_DIRECT_STEPS = (200, 500, 1000)


def architectures(bench: Bench) -> Iterator[Finding]:
    rows: list[list[Any]] = []
    for (depth, width, activation), papers in _ARCHITECTURES.items():
        name = f"L = {depth}, H = {width}, {activation}"
        shape = {"depth": depth, "width": width, "activation": activation, "refit_steps": 2500}
        job = bench.job("cs6d", {}, shape | {"base": "none", "scheme": "paper", "step_size": 0.2, "iterations": 15})
        errors = bench.remembered(job, partial(_errors_by_iteration, bench))
        for kind, paper, ours in zip(("cost", "control"), papers, zip(*errors)):
            rows.append([name, kind, *(float(f"{error:.2g}") for error in ours)])
            yield claim(
                f"{name}: {kind} error at iteration 15", f"{paper:g}", f"{ours[-1]:.2g}", ours[-1] < 1.5 * paper, 0.0
            )
    table = Table(["network", "error in", *(f"m = {m}" for m in _ITERATIONS)], rows)
    write_csv(bench.page.folder / "architectures.csv", table.header, table.rows)
    bench.page.table(table, latex="architectures")


def residual_approximation(bench: Bench) -> Iterator[Finding]:
    """Both start from the linear-quadratic FIPDE control. Only the candidate and the number of Adam steps differ."""
    bench.run("cs6d", base="none")
    base = str(bench.path(bench.job("cs6d", {}, {"base": "none"})))
    shared = {"base": base, "depth": 4, "width": 40, "activation": "sigmoid", "step_size": 0.2, "iterations": 10}
    shared |= {"batch": 20, "learning_rate": 0.005}
    runs = {"RA, 100 steps": bench.run("cs6d", {"gamma2": 0.1}, adam_steps=100, **shared)}
    for steps in _DIRECT_STEPS:
        runs[f"DM, {steps} steps"] = bench.run("cs6d", {"gamma2": 0.1}, adam_steps=steps, candidate="none", **shared)
    caption = "Residual approximation (RA) against the Direct Method (DM), for gamma2 = 0.1."
    bench.page.figure("cs6d-residual", figures.convergence({name: run.history for name, run in runs.items()}), caption)
    (_, ours), *direct = ((name, run.summary) for name, run in runs.items())
    why = "the Direct Method is lower"
    for name, theirs in direct:
        costs = f"{ours['value']:.5f}, {theirs['value']:.5f}"
        yield claim(
            f"Costs of RA, 100 steps and {name}", "RA's is lower", costs, ours["value"] < theirs["value"], why=why
        )
    residuals = ", ".join(f"{run.summary['pde_residual']:.1%}" for run in runs.values())
    yield Finding("PDE residuals of RA and the three DMs", "not stated", residuals)


def _errors_by_iteration(bench: Bench, job: Job) -> list[list[float]]:
    """|J - J*|, and the root mean square of sup |alpha - alpha*| over time, both on common noise."""
    policies: dict[int, Policy] = {}

    class Keeper(Observer):
        def control(self, iteration: int, policy: Policy) -> None:
            bench.listener.count("Iterations", iteration, _ITERATIONS[-1])
            policies[iteration] = policy

    with threads.using(bench.manner.threads):
        problem = Problem(job.model)
        if find_control(job, problem, Keeper()).out_of_time:
            raise OutOfTime
        sample = draw(job.model, 4096, 100, generator(job.settings.seed, Stream.VALUE))
        exact, errors = simulate(problem, riccati_base(problem, job.settings).policy, sample), []
        for iteration in _ITERATIONS:
            path = simulate(problem, policies[iteration], sample)
            squares = [np.square(ours.cloud.a - best.cloud.a).sum(axis=0) for ours, best in zip(path.laws, exact.laws)]
            errors.append([abs(path.cost - exact.cost), float(np.sqrt(np.max(squares, axis=0).mean()))])
    return errors
