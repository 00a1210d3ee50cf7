"""What a solution leads to, against the closed forms of tracking and liquidation."""

import csv
import io
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from helpers import ROOT, solved, solved_text
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.stats import norm

import fipde_cli

TIMES = np.array([0, 0.33, 0.7, 1])


@pytest.fixture(scope="module")
def tracking():
    return solved("tracking")


@pytest.fixture(scope="module")
def liquidation():
    return solved("liquidation")


def tracking_moments(t):
    """The mean goes straight to half of itself, and deviations have the gain 1."""
    return 0.5 * (1 - t / 2), 0.045 - 0.005 * np.exp(-2 * t)


def liquidation_paths(t):
    """The mean inventory, and what is left of a deviation from it: both solve q'' = q."""
    mean = 1.5 * np.cosh(t) - 1.5 * (np.sinh(1) + 0.25 * np.cosh(1)) / (np.cosh(1) + 0.25 * np.sinh(1)) * np.sinh(t)
    return mean, (np.cosh(1 - t) + 0.5 * np.sinh(1 - t)) / (np.cosh(1) + 0.5 * np.sinh(1))


def test_observe(tracking, liquidation):
    mean, variance = tracking_moments(TIMES)
    assert tracking.observe("x", TIMES) == pytest.approx(mean, rel=1e-3)
    assert tracking.observe("var(x)", TIMES) == pytest.approx(variance, rel=0.01)
    assert tracking.observe("x > mean(x)", 0.5) == pytest.approx(0.5, abs=0.02)
    mean, share = liquidation_paths(TIMES)
    assert liquidation.observe("q", TIMES) == pytest.approx(mean, rel=2e-3)
    assert liquidation.observe("std(q)*sqrt(12)", TIMES) == pytest.approx(share, rel=2e-3)
    assert liquidation.observe("s - s0", TIMES) == pytest.approx(0.5 * (mean - 1.5), abs=2e-3)
    with pytest.raises(fipde_cli.InputError, match="from 0 to the horizon"):
        tracking.observe("x", [2])


def test_simulate(tracking):
    paths = tracking.simulate(10_000, seed=1)
    assert paths.states.shape == paths.controls.shape == (len(paths.t), 10_000, 1)
    mean, variance = tracking_moments(paths.t)
    assert paths.states.mean(axis=(1, 2)) == pytest.approx(mean, abs=3e-3)
    assert paths.states.var(axis=(1, 2)) == pytest.approx(variance, rel=0.03)
    one, again, other = (tracking.simulate(1, seed).states for seed in (0, 0, 1))
    assert np.array_equal(one, again) and not np.array_equal(one, other)


def test_cost_to_go(tracking, liquidation):
    """A deviation d from the mean m pays d^2/2 in all, and meets the mean's speed -1/4 and its end 1/4."""
    x = np.linspace(-0.5, 1.5, 9)
    for t in TIMES:
        d, left = x - tracking_moments(t)[0], 1 - t
        exact = d**2 / 2 + d / 4 + (0.045 + 1 / 32) * left + 1 / 32
        assert tracking.cost_to_go(t, x) == pytest.approx(exact, abs=1e-3)
    # The price enters only through the sale of the whole inventory, at its mean.
    speed = np.gradient(liquidation_paths(grid := np.linspace(0, 1, 2001))[0], grid, edge_order=2)

    def slope(t, y):
        own = np.interp(t, grid, speed) - (np.sinh(1 - t) + 0.5 * np.cosh(1 - t)) / (
            np.cosh(1 - t) + 0.5 * np.sinh(1 - t)
        ) * (y[1] - liquidation_paths(t)[0])
        return [0.5 * np.interp(t, grid, speed), own, own * y[0] + y[1] ** 2 + own**2]

    for t, s, q in ((0, 2, 1.5), (0.4, 1, 0.7), (0.8, 3, 2)):
        end = solve_ivp(slope, (t, 1), [s, q, 0], rtol=1e-8).y[:, -1]
        assert liquidation.cost_to_go(t, [s, q]) == pytest.approx(end[2] - end[1] * (end[0] - 0.5 * end[1]), abs=3e-3)


def test_density(tracking, liquidation):
    x = np.linspace(-0.4, 1.2, 17)
    for t in TIMES:
        mean, variance = tracking_moments(t)
        assert tracking.density(t, x) == pytest.approx(norm.pdf(x, mean, variance**0.5), abs=5e-3)
    mean, share = liquidation_paths(0.5)
    points = np.column_stack([np.linspace(1, 2.6, 9), mean + share * np.linspace(-0.3, 0.3, 9)])
    exact = norm.pdf(points[:, 0], 2 + 0.5 * (mean - 1.5), 0.7 * 0.5**0.5) / share
    assert liquidation.density(0.5, points[:-1]) == pytest.approx(exact[:-1], rel=0.02)
    assert liquidation.density(0.5, points[-1]) == pytest.approx(exact[-1], rel=0.05)  # a few cells from a jump
    assert liquidation.density(0.5, [[2, mean + share], [50, 1]]) == pytest.approx(0, abs=1e-4)


def test_a_crowd_that_leaves():
    solution = solved("exit")
    x = (np.arange(400) + 0.5) / 400
    assert solution.cost_to_go(0, x[(x > 0.1) & (x < 0.5)]).mean() == pytest.approx(solution.value, rel=1e-3)
    paths, table = solution.simulate(4000), solution._run.statistics
    there = np.interp(0.5, paths.t, np.isfinite(paths.states[:, :, 0]).mean(axis=1))
    assert solution.density(0.5, x).mean() == pytest.approx(there, abs=0.025)
    assert np.interp(0.5, table["t"], table["remaining"]) == pytest.approx(there, abs=0.025)
    assert solution.observe("x", 0.5) == pytest.approx(np.average(x, weights=solution.density(0.5, x)), rel=2e-3)


@pytest.mark.slow
def test_the_density_with_a_shared_noise():
    text = "horizon: 1\nstates: {x: {size: 2, drift: 0*a, noise: {W: 1}}}\ncontrols: {a: {}}\n"
    solution = solved_text(text + "initial: {x: 'normal(0, 1)'}\ncost: {running: a^2 + sum(x^2)}", method="riccati")
    assert solution.density(1, [0, 0]) == pytest.approx(1 / (2 * np.pi * 3**0.5), rel=0.06)


def test_statistics_and_the_command(cli, tracking):
    tracking.save("run")

    def columns(text):
        header, *rows = csv.reader(io.StringIO(text))
        return dict(zip(header, np.array(rows, float).T))

    table = columns(Path("run/statistics.csv").read_text())
    mean, variance = tracking_moments(table["t"])
    assert table["x_mean"] == pytest.approx(mean, rel=2e-3) and table["x_sd"] == pytest.approx(variance**0.5, rel=0.04)
    assert table["x_q75"] == pytest.approx(norm.ppf(0.75, mean, variance**0.5), abs=0.02)
    assert table["a_mean"] == pytest.approx(-0.25, rel=0.01) and table["cost_so_far"][-1] == pytest.approx(
        0.1275, rel=0.02
    )
    page = Path("run/report.html").read_text()
    assert page.index("<math") < page.index("<table>") and "from the Riccati equations" in page
    observed = columns(cli("simulate", "--observe", "x", "-a*2", "run").out)
    assert list(observed) == ["t", "x", "'-a*2"] and observed["x"] == pytest.approx(
        tracking_moments(observed["t"])[0], rel=1e-3
    )
    paths = columns(cli("simulate", "run", "--paths", 3).out)
    assert list(paths) == ["t", "path", "x", "a"] and set(paths["path"]) == {0, 1, 2}
    assert "unknown name 'y'" in cli("simulate", "run", "--observe", "y").err
    Path("run").rename("a")
    assert list(columns(cli("simulate", "a", "--observe", "x", "a").out)) == ["t", "x", "a"]


def test_figures_and_progress(tracking, capsys):
    assert [figure.get_label() for figure in tracking.plot() if isinstance(figure, Figure)][:2] == [
        "control",
        "statistics",
    ]
    assert "<math" in tracking._repr_html_()
    solved("tracking", iterations=2, progress=True)
    assert "iteration   2" in capsys.readouterr().err


@pytest.mark.slow
def test_the_notebook_runs_in_jupyter():
    notebook = nbformat.read(ROOT / "docs/tour.ipynb", 4)
    nbclient.NotebookClient(notebook, timeout=600).execute()
    shown = [
        output.get("data", {}).get("text/html", "") for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert sum("data:image/png" in page for page in shown) >= 2
