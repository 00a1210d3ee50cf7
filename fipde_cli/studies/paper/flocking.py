"""Section 5.2: Cucker-Smale flocks in two and six dimensions."""

from collections.abc import Iterator, Mapping

import numpy as np

from fipde_cli.policies.field import distance
from fipde_cli.report import figures
from fipde_cli.report.view import View
from fipde_cli.store.run import Run
from fipde_cli.studies.paper.bench import Bench, Finding, claim, number, timing


def plane(bench: Bench) -> Iterator[Finding]:
    yield from _momentum(bench, 0, 0.55, "30 s")
    runs = {"Exact": bench.run("cs2d", method="riccati"), "FIPDE": bench.run("cs2d")}
    view = View(runs["FIPDE"]).showing("v", 1, 2, beside="x")
    bench.page.figure("cs2d-control", figures.controls_side_by_side(runs, view), "The control for beta = 0.")
    exact = view.over_states(runs["Exact"])[None]
    papers, ours = (
        distance(view.over_states(run)[None], exact) for run in (bench.run("cs2d", preset="paper"), runs["FIPDE"])
    )
    yield number("Control error at t = 0 (%), paper's settings", 1.7, 100 * papers, 0.3)
    yield claim("Control error at t = 0 (%)", "1.7", f"{100 * ours:.2g}", ours < 0.017 * 1.3)
    summary = runs["FIPDE"].summary
    yield Finding("FIPDE: cost", "not stated", f"{summary['value']:.5g}", f"{summary['reference']:.5g}")


def plane_interacting(bench: Bench) -> Iterator[Finding]:
    yield from _momentum(bench, 10, 0.5, "10 min")
    runs = _with_rival(bench, "cs2d", {"beta": 10})
    view = View(runs["FIPDE"]).showing("v", 1, 2, beside="x")
    bench.page.figure("cs2d-beta10-controls", figures.controls_side_by_side(runs, view), "The controls for beta = 10.")
    bench.page.figure("cs2d-beta10-particles", figures.particles(runs["FIPDE"]), "The flock without and with control.")
    near, far = runs["FIPDE"].control()(0.0, np.array([[1.8, 1.2], [1.8, 1.8]]))[0]
    yield claim("a(0, x, v = 1.8) at x = 1.2 and 1.8", "weaker at 1.8", f"{far:.3f}, {near:.3f}", abs(near) < abs(far))
    yield Finding(
        "Costs of FIPDE and NNPG", "not stated", ", ".join(f"{run.summary['value']:.4g}" for run in runs.values())
    )
    yield timing("NNPG: whole training", "2 h", runs["NNPG"].summary["seconds"]["solve"])


def space(bench: Bench) -> Iterator[Finding]:
    runs = {"Exact": bench.run("cs6d", method="riccati"), "FIPDE": bench.run("cs6d", base="none")}
    runs["NNPG"] = bench.run("cs6d", method="nnpg")
    view = _third_axis(runs["FIPDE"])
    bench.page.figure("cs6d-controls", figures.controls_side_by_side(runs, view), "The linear-quadratic controls.")
    bench.page.figure("cs6d-particles", figures.particles(runs["FIPDE"]), "Velocities without and with control.")
    exact = view.over_time(runs["Exact"])[None]
    error = {name: distance(view.over_time(runs[name])[None], exact) for name in ("FIPDE", "NNPG")}
    summary = runs["FIPDE"].summary
    close = abs(summary["value"] - summary["reference"]) < 7e-4
    yield claim("FIPDE: cost", "within 0.0007", f"{summary['value']:.5g}", close, summary["reference"])
    errors = f"{error['FIPDE']:.1%}, {error['NNPG']:.1%}"
    yield claim(
        "Control errors of FIPDE and NNPG on the slice", "NNPG's is larger", errors, error["FIPDE"] < error["NNPG"]
    )
    yield timing("FIPDE: time per iteration", "20 min", summary["seconds"]["per_iteration"])
    yield timing("NNPG: whole training", "20 to 40 min", runs["NNPG"].summary["seconds"]["solve"])


def sparse(bench: Bench) -> Iterator[Finding]:
    pair = _with_rival(bench, "cs6d", {"gamma2": 0.3})
    runs = {"FIPDE, gamma2 = 0.1": bench.run("cs6d", {"gamma2": 0.1})} | {
        f"{n}, gamma2 = 0.3": r for n, r in pair.items()
    }
    view = _third_axis(pair["FIPDE"])
    figure = figures.controls_side_by_side(runs, view, over_states=False)
    bench.page.figure("cs6d-sparse", figure, "Sparse controls. They are exactly zero between the dashed lines.")
    fipde, nnpg = (run.summary["value"] for run in pair.values())
    yield number("gamma2 = 0.3: cost of FIPDE", 0.1596, fipde, 0.01)
    yield number("gamma2 = 0.3: cost of NNPG", 0.1635, nnpg, 0.01, why="the paper's figure is the cost of no control")
    yield claim(
        "NNPG's cost above FIPDE's",
        "2.4%",
        f"{nnpg / fipde - 1:.1%}",
        nnpg > 1.015 * fipde,
        why="a tuned NNPG is closer",
    )
    first, last = (np.mean(view.along(pair["FIPDE"], t) == 0) * np.ptp(view.line(view.main)) / 2 for t in (0, 1))
    yield claim("Half-width of the idle band at t = 0 and 1", "shrinks", f"{first:.2f}, {last:.2f}", bool(last < first))


def space_interacting(bench: Bench) -> Iterator[Finding]:
    runs = _with_rival(bench, "cs6d", {"beta": 1})
    bench.page.figure("cs6d-beta1-particles", figures.particles(runs["FIPDE"]), "Velocities for beta = 1.")
    for (name, run), cost, variance in zip(runs.items(), (0.111, 0.114), (0.007, 0.01)):
        why = "a tuned NNPG matches FIPDE" if name == "NNPG" else ""
        yield number(f"{name}: cost", cost, run.summary["value"], 0.0125, why=why)
        final = run.particles["controlled"][-1, 3:].var(axis=1).sum()
        yield number(f"{name}: final variance of v", variance, final, 0.15, why=why)
    yield timing("FIPDE: time per iteration", "8 h", runs["FIPDE"].summary["seconds"]["per_iteration"])


def _momentum(bench: Bench, beta: float, rate: float, time: str) -> Iterator[Finding]:
    """Momentum shows at the paper's short step. With ours, both methods converge in about ten iterations."""
    runs = {name: bench.run("cs2d", {"beta": beta}, method=name.lower(), preset="paper") for name in ("FIPDE", "IPDE")}
    histories = {name: run.history for name, run in runs.items()}
    caption = f"FIPDE and IPDE for beta = {beta}, at the paper's settings."
    bench.page.figure(f"cs2d-convergence-beta={beta}", figures.convergence(histories), caption)
    costs = np.array([row.value for row in histories["FIPDE"]])
    factor = np.exp(np.polyfit(np.arange(1, 14), np.log(np.maximum(costs[1:14] - costs.min(), 1e-9)), 1)[0])
    slower = histories["IPDE"][-1].value
    yield number(
        "Cost error's factor per iteration", rate, factor, 0.2, why="it falls faster here" if factor < rate else ""
    )
    yield claim(
        "Euler costs of FIPDE and IPDE at iteration 15",
        "FIPDE's is lower",
        f"{costs[-1]:.4f}, {slower:.4f}",
        costs[-1] < slower,
    )
    yield timing("FIPDE: 15 iterations", time, runs["FIPDE"].summary["seconds"]["solve"])


def _with_rival(bench: Bench, model: str, parameters: Mapping[str, float]) -> dict[str, Run]:
    return {"FIPDE": bench.run(model, parameters), "NNPG": bench.run(model, parameters, method="nnpg")}


def _third_axis(run: Run) -> View:
    return View(run, control=2).showing("v[2]", -0.5, 1.5, beside="x[2]", held_at=0.5)
