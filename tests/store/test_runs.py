import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import MINIMAL, numbers, solved, summary

import fipde_cli
from fipde_cli.store.layout import run_folder

RUN = ("run", "tracking", "--no-plots", "--out", "run")
STORED = Path(__file__).parent / "format1"


def contents(folder="run"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


@pytest.mark.parametrize("name", sorted(path.name for path in STORED.glob("*") if (path / "summary.json").exists()))
def test_runs_of_format_1_open_whole(name, cli):
    assert_opens_whole(STORED / name, cli)


def assert_opens_whole(folder, cli):
    shutil.copytree(folder, "run")
    solution, table = fipde_cli.load_run("run"), np.loadtxt("run/control.csv", delimiter=",", skiprows=1)
    states = 1 + len(solution.model.states)
    assert solution.policy(table[:, 0], table[:, 1:states]) == pytest.approx(table[:, states:], abs=1e-4)
    found = json.loads(cli("evaluate", "run", "--json").out)
    error = (
        found["value_error"]
        if solution.checked_by == "exact" and solution.optimality_gap == 0
        else solution.value_error
    )
    assert found["value"] == pytest.approx(solution.value, abs=2 * error)  # An exact value has no error of its own.
    assert cli("report", "run").status == 0


def test_a_sweep_of_format_1_opens_and_needs_no_more_work(cli):
    shutil.copytree(STORED / "sweep", "sweep")
    assert cli("work", "sweep").status == cli("collect", "sweep", "--no-plots").status == 0
    assert Path("sweep/sweep.csv").read_text() == (STORED / "sweep/sweep.csv").read_text()


def test_a_saved_solution_loads_with_the_same_control():
    solution, states = solved("liquidation", {"k2": 1}), np.array([[-2, 0], [6, 4], [2, 1.3]])
    solution.save("run", plots=False)
    loaded = fipde_cli.load_run("run")
    loaded = pickle.loads(pickle.dumps(loaded))  # as a worker process would return it
    assert loaded.summary == solution.summary and (loaded.policy(0.37, states) == solution.policy(0.37, states)).all()
    with pytest.warns(UserWarning, match="1 of 1 points lie outside"):
        assert loaded.policy(1, [[9, 5]]) == loaded.policy(1, [[6, 4]])
    with pytest.raises(fipde_cli.InputError, match="force"):
        solved("tracking").save("run")
    with pytest.raises(fipde_cli.InputError, match="shape"):
        loaded.policy(0, np.zeros((2, 3)))


def test_the_stored_model_repeats_the_run(cli):
    Path("rows.csv").write_text("q\n1\n1.5\n")
    cli(
        "run",
        "liquidation",
        "--k2",
        "1/3",
        "--initial",
        "rows.csv",
        "--preset",
        "paper",
        "--iterations",
        2,
        "--seed",
        5,
        "--no-plots",
        "--out",
        "run",
    )
    Path("rows.csv").unlink()
    assert cli("run", "run/model.yaml", "--no-plots", "--out", "again").status == 0
    assert numbers("again") == numbers("run") and summary("again")["configuration"] == summary("run")["configuration"]


def test_a_finished_run_is_replaced_only_by_force_and_only_by_a_result(cli):
    cli(*RUN)
    Path("run/notes.txt").write_text("mine")
    Path("run/control.pdf").write_text("an old figure")
    before = contents()
    assert cli(*RUN).status == 0 and "already" in cli(*RUN).err
    refused = cli(*RUN, "--seed", 1)
    assert refused.status == 2 and "seed: 0 there, 1 here" in refused.err
    assert cli(*RUN, "--force", "--step-size", 99).status == 3 and summary("run/failed")["status"] == "diverged"
    assert contents() == before
    assert cli(*RUN, "--seed", 1, "--force").status == 0 and summary("run")["settings"]["seed"] == 1
    assert contents().keys() == before.keys() - {"control.pdf"}


@pytest.mark.parametrize("name", ["model.yaml", "summary.json"])
def test_other_peoples_files_are_never_overwritten(name, cli):
    Path("run").mkdir()
    Path("run", name).write_text("{}")
    assert cli(*RUN, "--force").status == 2 and contents() == {name: b"{}"}


@pytest.mark.parametrize("operations", range(1, 20, 2))
def test_a_replacement_cut_short_at_any_point_leaves_one_whole_result(operations, monkeypatch):
    def write(folder, text):
        for name in ("control.csv", "policy.npz", "model.yaml", f"initial-{len(text)}.csv"):
            (folder / name).write_text(text)
        (folder / "summary.json").write_text(json.dumps({"format": 1, "configuration": text}))

    folder, left = run_folder(Path("run")), [operations]
    folder.path.mkdir()
    write(folder.path, "old")

    def dying(original):
        def operation(*arguments, **options):
            left[0] -= 1
            if left[0] < 0:
                raise SystemExit
            return original(*arguments, **options)

        return operation

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        for name in ("unlink", "rename", "replace", "rmdir"):
            patch.setattr(Path, name, dying(getattr(Path, name)))
        with folder.replacement() as staging:
            write(staging, "newer")
        raise SystemExit
    if record := folder.record():
        assert {path.read_text() for path in folder.own_files() if path.suffix != ".json"} == {record["configuration"]}
    assert folder.settled_record()["configuration"] == "newer" and len(contents()) == 5


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("policy.npz", lambda data: data[:1000], "policy.npz is damaged"),
        ("policy.npz", lambda data: (STORED / "grid/policy.npz").read_bytes(), "another run"),
        ("summary.json", lambda data: data[:50], "summary.json is damaged"),
        ("summary.json", lambda data: data.replace(b'"format": 2', b'"format": 3'), "Upgrade"),
        ("summary.json", lambda data: data.replace(b'"status"', b'"state"'), "'status'"),
        ("model.yaml", lambda data: MINIMAL.replace("x", "y").encode(), "states"),
        ("convergence.csv", lambda data: b"a,b\n", "convergence.csv"),
    ],
)
def test_a_damaged_or_foreign_folder_is_refused(name, change, words, cli):
    cli(*RUN)
    Path("run", name).write_bytes(change(Path("run", name).read_bytes()))
    for command in (["evaluate", "run"], ["report", "run"], ["run", "tracking", "--base", "run"]):
        done = cli(*command)
        assert done.status == 2 and words in done.err
    assert not Path("results").exists()


def test_a_base_run_gives_the_first_control_or_says_why_it_cannot(cli):
    cli("run", "cs6d", "--no-plots", "--out", "base")
    assert cli("run", "cs6d", "--K", 1.1, "--base", "base", "--no-plots", "--out", "run").status == 0
    assert fipde_cli.load_run("run")._run.history[0].residual < 0.1
    for change, words in ((["--d", 2], "6 in all"), (["--T", 2], "horizon is 1, not 2")):
        done = cli("run", "cs6d", *change, "--base", "base")
        assert done.status == 2 and words in done.err


def test_a_run_of_an_older_solver_is_solved_afresh_and_kept(cli):
    shutil.copytree(STORED / "grid", "run")
    before = contents()
    done = cli("run", "run/model.yaml", "--no-plots", "--out", "run")
    (kept,) = Path("run").glob("earlier-*")
    assert done.status == 0 and "older solver" in done.err and summary("run")["optimality_gap"] is not None
    assert contents(kept) == before and fipde_cli.load_run(kept).summary["format"] == 1
    assert "already" in cli("run", "run/model.yaml", "--no-plots", "--out", "run").err


def test_the_default_method_recognises_its_runs_from_release_1(cli):
    """That release knew this command by another hash."""
    cli(*RUN)
    older = {key: value for key, value in summary("run").items() if key != "solver"}
    Path("run/summary.json").write_text(json.dumps(older | {"configuration": "d3fd5c5e"}))
    assert cli(*RUN).status == 2
    Path("run/summary.json").write_text(json.dumps(older | {"configuration": "f1257407c01c7a2a2369dabc"}))
    assert "older solver" in cli(*RUN).err and "solver" in summary("run")


def test_a_sweep_of_an_older_solver_says_so_and_keeps_its_results_when_forced(cli):
    shutil.copytree(STORED / "sweep", "sweep")
    assert "1 of these points come from an older solver" in cli("collect", "sweep", "--no-plots").err
    assert cli("work", "sweep", "--force").status == 0 and len(list(Path("sweep").glob("points/*/earlier-*"))) == 1
    done = cli("collect", "sweep", "--no-plots")
    assert done.status == 0 and "older" not in done.err


@pytest.mark.parametrize("kind", ["stretched", "tracker", "generator", "paths", "regimes"])
def test_runs_of_format_2_open_whole(kind, cli):
    assert_opens_whole(STORED.with_name("format2") / kind, cli)
