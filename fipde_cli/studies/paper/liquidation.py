"""Section 5.1: portfolio liquidation."""

from collections.abc import Iterator

import numpy as np

from fipde_cli.policies.field import distance
from fipde_cli.report import figures, study_figures
from fipde_cli.report.view import View
from fipde_cli.store.run import Run
from fipde_cli.studies.paper.bench import Bench, Finding, claim, number, timing


def convergence(bench: Bench) -> Iterator[Finding]:
    for k2 in (0, 1):
        runs = {
            name: bench.run("liquidation", {"k2": k2}, method=name.lower(), preset="paper")
            for name in ("FIPDE", "EMReg")
        }
        histories = {name: run.history for name, run in runs.items()}
        caption = f"Liquidation with k2 = {k2}, at the paper's settings."
        bench.page.figure(f"liquidation-convergence-k2={k2}", figures.convergence(histories), caption)
        lowest = min(row.value for row in histories["FIPDE"])
        if k2:
            error = histories["FIPDE"][4].value - lowest
            yield claim("k2 = 1: cost error after 4 iterations", "small", f"{error:.1e}", error < 1e-3)
            continue
        for name, history in histories.items():
            error = history[5].value - lowest
            yield claim(f"{name}: cost error after 5 iterations", "below 0.01", f"{error:.1e}", error < 0.01)
        errors = [row.value - lowest for row in histories["FIPDE"][1:11]]
        slope = np.polyfit(np.log(np.arange(1, 11)), np.log(np.maximum(errors, 1e-9)), 1)[0]
        yield number("FIPDE: order of the cost error over 10 iterations", -2.7, slope, 0.25, why="it falls faster here")
        yield timing("FIPDE: time per iteration", "1 s", runs["FIPDE"].summary["seconds"]["per_iteration"])
        yield timing("EMReg: time per iteration", "5 min", runs["EMReg"].summary["seconds"]["per_iteration"])


def controls(bench: Bench) -> Iterator[Finding]:
    runs = {name: bench.run("liquidation", method=method) for name, method in _METHODS.items()}
    view = _inventories(runs["FIPDE"])
    figure = figures.controls_side_by_side(runs, view, over_states=False)
    bench.page.figure("liquidation-controls", figure, "The exact control, and those of FIPDE and EMReg.")
    exact = view.over_time(runs["Exact"])[None]
    error = {name: distance(view.over_time(runs[name])[None], exact) for name in ("FIPDE", "EMReg")}
    yield claim(
        "FIPDE: control error on q in [0.5, 2.5]", "almost none", f"{error['FIPDE']:.3%}", error["FIPDE"] < 0.02
    )
    yield claim("EMReg: control error on q in [0.5, 2.5]", "large", f"{error['EMReg']:.0%}", error["EMReg"] > 0.2)
    summary = runs["FIPDE"].summary
    yield Finding("FIPDE: cost", "not stated", f"{summary['value']:.5g}", f"{summary['reference']:.5g}")


def robustness(bench: Bench) -> Iterator[Finding]:
    gaps = bench.inventory_gaps({}, ["fipde", "emreg"])
    caption = "The controls for Q0 ~ U(1, 2), applied to Q0 ~ U(q0_min, q0_max)"
    bench.page.figure("robustness-absolute", study_figures.absolute_gaps(gaps), f"{caption}: absolute gaps.")
    bench.page.figure("robustness-relative", study_figures.relative_gaps(gaps), f"{caption}: relative gaps.")
    share, typical = np.mean(gaps.relative[0] < 0.02), np.median(gaps.relative[1, gaps.values[1] > 2])
    yield claim("FIPDE: models with a relative gap below 2%", "most", f"{share:.0%}", bool(share > 0.5))
    yield claim("EMReg: median relative gap for q0_max > 2", "20% to 1000%", f"{typical:.0%}", bool(0.2 < typical < 10))


def nonsmooth(bench: Bench) -> Iterator[Finding]:
    run, gaps = bench.run("liquidation", {"k2": 1}), bench.inventory_gaps({"k2": 1}, ["fipde"])
    view = _inventories(run)
    figure = figures.controls_side_by_side({"FIPDE": run}, view, over_states=False)
    bench.page.figure("nonsmooth-control", figure, "The control for k2 = 1. It is exactly zero below the dashed line.")
    bench.page.figure("nonsmooth-robustness", study_figures.absolute_gaps(gaps), "Its gaps on perturbed models.")
    first, last = (np.mean(view.along(run, t) == 0) for t in (0, 1))
    yield claim("Idle share of q in [0.5, 2.5] at t = 0 and 1", "grows", f"{first:.0%}, {last:.0%}", bool(last > first))
    yield claim(
        "Largest gap on perturbed models", "small", f"{gaps.absolute.max():.2g}", bool(gaps.absolute.max() < 0.01)
    )


_METHODS = {"Exact": "riccati", "FIPDE": "fipde", "EMReg": "emreg"}


def _inventories(run: Run) -> View:
    return View(run).showing("q", 0.5, 2.5, held_at=2.0)
