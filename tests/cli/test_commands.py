import csv
import json
import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from helpers import FIPDE, MINIMAL, summary

from fipde_cli import __version__


def test_a_run_writes_its_folder(cli):
    done = cli("run", "--lambda", "1/4", "liquidation", "--q0_max=2.5", "--s0", "-.5", "--json")
    (folder,) = Path("results/liquidation").iterdir()
    found = json.loads(done.out)
    assert (
        done.status == 0
        and found == summary(folder)
        and folder.name.startswith("fipde_lambda=0.25_q0_max=2.5_s0=-0.5-")
    )
    assert {"model.yaml", "policy.npz", "control.png", "convergence.png", "particles.png", "report.html"} <= set(
        os.listdir(folder)
    )
    with open(folder / "convergence.csv") as stream:
        history = list(csv.DictReader(stream))
    assert list(history[0]) == ["iteration", "value", "residual", "step_size", "seconds"]
    assert len(history) == found["iterations"] + 1 and float(history[-1]["residual"]) <= found["settings"]["tolerance"]
    assert float(history[-1]["value"]) == pytest.approx(found["value_discrete"], abs=1e-3)
    assert (folder / "control.csv").read_text().startswith("t,s,q,a\n") and "\x1b" not in done.err


def test_a_failed_run_exits_3_and_keeps_its_history(cli):
    done = cli("run", "price-impact", "--T", 2, "--out", "run")
    assert done.status == 3 and "unbounded" in done.err and "1.5494" in done.err
    assert summary("run")["status"] == "diverged" and len(Path("run/convergence.csv").read_text().splitlines()) > 5


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("run liqudation", "'liquidation'"),
        ("run", "MODEL"),
        ("rnu", "run"),
        ("run liquidation --lamda 1", "'--lambda'"),
        ("run liquidation --set kk2=1", "'k2'"),
        ("run liquidation --k2 -1", "at least 0"),
        ("run liquidation --k2 nan", "finite"),
        ("run liquidation --k2 1e999", "finite"),
        ("run liquidation --k2 0,5", "point"),
        ("run liquidation --q0-min 3", "reversed"),
        ("run liquidation --method fipdee", "'fipde'"),
        ("run liquidation --preset papre", "'paper'"),
        ("run liquidation --step-size inf", "finite"),
        ("run liquidation --particles 0", "--particles"),
        ("run liquidation --particles 1e12", "memory"),
        ("run liquidation --nodes 1e6", "memory"),
        ("run liquidation --threads 0", "--threads"),
        ("run liquidation --iterations 3 --accuracy 0.1", "one of them"),
        ("run liquidation --initial none.csv", "none.csv"),
        ("run liquidation --base nowhere", "nowhere"),
        ("run liquidation --k1 0 --method riccati", "no quadratic term"),
        (f"run liquidation --out {os.devnull}/run", "Cannot write"),
        ("run cs6d --d 2.5", "whole number"),
        ("run cs6d --adjoint grid", "3 states"),
        ("compare", "--method"),
        ("compare --method emrg", "'emreg'"),
        ("compare cs6d --method emreg", "3 states"),
        ("compare --k1 0 --method riccati", "cannot serve"),
        ("robustness", "--vary"),
        ("robustness --q0-range 2 1", "reversed"),
        ("robustness --q0-range 2", "both"),
        ("robustness cs2d --q0-range", "q0_min"),
        ("robustness --vary k1=2:1:3", "reversed"),
        ("robustness cs6d --vary d=3,4", "other sizes"),
        ("evaluate nowhere", "nowhere"),
        ("report .", "not a run folder"),
        ("collect .", "not a sweep"),
        ("sweep liquidation --grid k2=1,-1", "k2=-1"),
        ("sweep liquidation --grid sede=1,2", "'seed'"),
        ("sweep liquidation --grid k2=0,1 --k2 1", "both swept"),
        ("sweep cs6d --grid method=fipde,emreg", "method=emreg"),
        ("sweep liquidation --grid k2=0,1 --shard 2/2", "I from 0"),
        ("sweep liquidation --grid k2=0,1 --slurm --dry-run --partition a;b", "--partition"),
        ("sweep liquidation --grid k2=0,1 --slurm --dry-run --sbatch --qos=a\nls", "one line"),
        ("reproduce cs2", "'cs2d'"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(words, expected, cli):
    done = cli(*words.split(" "))
    assert (done.status, done.out) == (2, "") and expected in done.err and not os.listdir()


def test_help_lists_the_models_flags_and_set_reaches_a_taken_name(cli):
    Path("model.yaml").write_text(MINIMAL.replace("k: 1", "seed: 1, k: {default: 1, help: '[/bold] :cat: cost'}"))
    text = cli("run", "model.yaml", "--help").out
    assert "--sigma" in text and "[/bold] :cat: cost" in text
    found = json.loads(cli("run", "model.yaml", "--set", "seed=5", "--seed", 7, "--json", "--no-plots").out)
    assert (found["parameters"]["seed"], found["settings"]["seed"]) == (5, 7)


def test_list_show_and_version(cli):
    assert {"liquidation", "cs2d", "cs6d", "log-target"} <= set(cli("list").out.split())
    assert cli("--version").out == f"fipde {__version__}\n"
    shown = cli("show", "liquidation").out
    assert "(d/dt + L) u_q = -2*q" in shown and "u_s = -q" in shown
    Path("mine.yaml").write_text(cli("show", "cs6d", "--source").out)
    assert "(d/dt + L) u_v[1]" in cli("show", "mine.yaml", "--beta", 1, "--d", 2).out


@pytest.mark.parametrize("words", ["--help", "list", "run cs2d --help"])
def test_light_commands_import_nothing_heavy(words):
    probe = "import sys; from fipde_cli.cli.main import execute; execute(sys.argv[1:]); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", probe, *words.split()], capture_output=True, text=True
    ).stdout.split()
    assert "typer" in loaded and not {"numba", "sympy", "matplotlib"} & set(loaded)


def test_a_terminal_gets_a_progress_bar_and_a_table():
    ours, theirs = pty.openpty()
    env = os.environ | {"TERM": "xterm", "PYTHONIOENCODING": "utf-8"}
    job = subprocess.Popen([*FIPDE, "run", "tracking", "--no-plots"], stdout=theirs, stderr=theirs, env=env)
    os.close(theirs)
    screen = b""
    with suppress(OSError):
        while chunk := os.read(ours, 4096):
            screen += chunk
    assert job.wait() == 0 and "━".encode() in screen and "╭".encode() in screen
