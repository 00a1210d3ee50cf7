"""The time limit. A clock that counts the safe points stands in for the real one, so that no test depends on timing."""

import itertools
import json
from pathlib import Path

import pytest
from helpers import MINIMAL, PROBLEMS, numbers, solved, summary

import fipde_cli
from fipde_cli import interrupts

slow = pytest.mark.slow
PLAIN = ("--no-plots", "--threads", 1)


@pytest.fixture
def ticks(monkeypatch):
    """Each reading of the clock is one second later than the last."""
    counter = itertools.count()
    monkeypatch.setattr(interrupts, "clock", counter.__next__)
    return counter


def length_of(ticks, work):
    start = next(ticks)
    work()
    return next(ticks) - start


@pytest.mark.parametrize(
    "words",
    [
        ("liquidation", "--k2", 1),
        ("aversion", "--game"),
        ("double-well",),
        pytest.param(
            (PROBLEMS / "many-states/cart-pole.yaml", "--method", "shooting", "--iterations", 2, "--adam-steps", 20),
            marks=slow,
        ),
        pytest.param((PROBLEMS / "textbook/crowded-wells.yaml", "--game"), marks=slow),
    ],
    ids=lambda words: Path(words[0]).stem,
)
def test_a_larger_limit_goes_on_to_the_unbroken_result(cli, ticks, words):
    whole = length_of(ticks, lambda: cli("run", *words, *PLAIN, "--out", "unbroken", "--time-limit", 1e9))
    assert summary("unbroken")["time_limit"] is None and not Path("unbroken/checkpoint.npz").exists()
    first = cli("run", *words, *PLAIN, "--out", "run", "--time-limit", whole // 2)
    cut = summary("run")
    assert cut["time_limit"] == whole // 2 and "--time-limit" in first.err and Path("run/checkpoint.npz").exists()
    assert first.status == (0 if cut["status"] == "converged" else 3)
    assert fipde_cli.load_run("run").value == pytest.approx(summary("unbroken")["value"], rel=0.1)
    assert "Resuming" in cli("run", *words, *PLAIN, "--out", "run").err
    assert numbers("run") == numbers("unbroken") and not Path("run/checkpoint.npz").exists()
    assert [summary("run")[key] for key in ("status", "warnings")] == [
        summary("unbroken")[key] for key in ("status", "warnings")
    ]


@pytest.mark.parametrize(("model", "options"), [("cs6d", {}), ("aversion", {}), ("liquidation", {"method": "nnpg"})])
@pytest.mark.slow
def test_a_limit_may_fall_anywhere(ticks, model, options):
    options = options | ({"iterations": 2, "adam_steps": 2} if options else {})
    whole = length_of(ticks, lambda: solved(model, **options, threads=1, time_limit=1e9))
    found = [solved(model, **options, threads=1, time_limit=whole * share) for share in (1e-4, 0.1, 0.3, 0.6, 0.9)]
    assert (found[0].status, found[0].value) == ("not_converged", None) and found[-1].value is not None
    for solution in found:
        assert solution.status != "diverged" and any("time limit" in text for text in solution.warnings)
        assert solution.status != "converged" or solution.checked_by


@pytest.mark.parametrize(
    "words",
    [
        ("anarchy", "trade-crowding"),
        ("compare", "liquidation", "--method", "ipde"),
        pytest.param(("robustness", "liquidation", "--vary", "k1=1:2:8"), marks=slow),
    ],
    ids=lambda words: words[0],
)
@pytest.mark.slow
def test_a_study_shares_its_limit_and_goes_on(cli, ticks, words):
    whole = length_of(ticks, lambda: cli(*words, *PLAIN, "--out", "unbroken", "--time-limit", 1e9))
    assert length_of(ticks, lambda: cli(*words, *PLAIN, "--out", "study", "--time-limit", whole // 3)) < whole
    assert json.loads(Path("study/study.json").read_text())["time_limit"]
    rows = [json.loads(cli(*words, *PLAIN, "--out", out, "--json").out)["rows"] for out in ("study", "unbroken")]
    assert [row["value"] for row in rows[0]] == [row["value"] for row in rows[1]]


def test_each_point_of_a_sweep_has_the_limit(cli, ticks):
    words = ("sweep", "tracking", "--grid", "seed=0,1", *PLAIN, "--out", "sweep")
    assert cli(*words, "--time-limit", 1).status == 3
    cli(*words, "--slurm", "--dry-run", "--time-limit", 30)
    assert "--time-limit 30" in next(Path("sweep").rglob("*.sbatch")).read_text()
    assert cli(*words).status == 0


def test_the_paper_is_never_drawn_from_a_run_that_was_cut_short(cli, ticks):
    done = cli("reproduce", "liquidation-controls", "--time-limit", 50, "--out", "paper", "--json")
    assert done.status == 3 and json.loads(done.out)["rows"] == [] and "liquidation-controls" in done.err


def test_bad_limits_are_refused_and_a_parameter_keeps_its_flag(cli):
    for text in ("0", "-3", "soon"):
        done = cli("run", "tracking", "--time-limit", text)
        assert done.status == 2 and "--time-limit" in done.err
    Path("model.yaml").write_text(MINIMAL.replace("k: 1", "time_limit: 1").replace("k*a", "time_limit*a"))
    found = json.loads(cli("run", "model.yaml", "--time-limit", 0.001, "--method", "riccati", "--json", *PLAIN).out)
    assert (found["parameters"]["time_limit"], found["time_limit"]) == (0.001, None)
