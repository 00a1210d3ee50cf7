import errno
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
from helpers import PROBLEMS, numbers, process, source_of, started, summary

import fipde_cli
from fipde_cli.interrupts import STOPPING
from fipde_cli.iteration.progress import Observer
from fipde_cli.model.language.source import Source
from fipde_cli.solving.solve import solve_job
from fipde_cli.store.jobs import make_job
from fipde_cli.store.npz import read_arrays, write_arrays
from fipde_cli.store.run import Run

LONG = ("run", "liquidation", "--k2", "1", "--iterations", "100", "--no-plots")
ONE_STATE = "horizon: 1\nstates: {x: {drift: a, noise: NOISE}}\ncontrols: {a: {}}\ninitial: {x: 0}\n"
CYCLING = ONE_STATE.replace("NOISE", "0") + "cost:\n  running: a^2/2\n  terminal: x*where(mean(x) > 0, 1, -1)"
FAR_EXIT = ONE_STATE.replace("NOISE", "0.3") + "exit: x > 1000\ncost: {running: a^2/2 + x^2}"
TWO_PARTS = """\
horizon: 1
states: {x: {size: 3, drift: a, noise: 0.3}, y: {drift: b - y^3, noise: 0.2}}
controls: {a: {size: 3}, b: {}}
initial: {x: 0.5, y: 1}
cost: {running: sum(a^2 + x^4) + b^2 + y^2}
"""


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("mean-variance", {}),  # moves its box and refines
        (PROBLEMS / "law-noise.yaml", {"method": "ipde", "iterations": 4}),
        ("liquidation", {"method": "emreg", "iterations": 4}),
        ("cs6d", {"base": "none", "accuracy": 0.01}),
        ("tracking", {"trainer": "adam", "iterations": 3, "adam_steps": 20, "refit_steps": 20}),
        ("tracking", {"method": "nnpg", "iterations": 3, "adam_steps": 3}),
        (PROBLEMS / "textbook/fishery.yaml", {}),
        (
            PROBLEMS / "many-states/corridor.yaml",
            {"method": "shooting", "iterations": 2, "adam_steps": 3, "particles": 32},
        ),
        ("aversion", {"game": True, "nodes": 64}),
        ("trade-crowding", {"game": True, "method": "hjb"}),
        ("liquidation", {"game": True, "method": "fipde"}),
        (CYCLING, {"game": True, "method": "hjb"}),
        (CYCLING, {"game": True, "method": "hjb", "nodes": 41}),
        (FAR_EXIT, {}),
        (PROBLEMS / "textbook/crowded-wells.yaml", {}),
        ("double-well", {"base": "hjb"}),
        ("liquidation", {"method": "riccati"}),
        (TWO_PARTS, {}),
        ("aiyagari", {}),
        ("goddard", {}),
        (PROBLEMS / "extended/discounted-lq.yaml", {}),
    ],
    ids=[
        "fipde",
        "ipde",
        "emreg",
        "network",
        "adam",
        "nnpg",
        "hjb",
        "shooting",
        "cells",
        "hjb game",
        "fipde game",
        "cycling game",
        "cycling on fixed sizes",
        "far exit",
        "second method",
        "from hjb",
        "riccati",
        "parts",
        "generator",
        "collocation",
        "algebraic riccati",
    ],
)
@pytest.mark.slow
def test_every_checkpoint_resumes_to_the_same_result(model, options):
    options, source = dict(options), source_of(model) if "\n" in str(model) else Source.open(model)
    job, saved = make_job(source.with_game(options.pop("game", None)), options), []

    class Saver(Observer):
        def iteration(self, history, snapshot):
            saved.append(Path(f"{len(saved)}.npz"))
            write_arrays(saved[-1], snapshot())

    def outcome(result):
        run = Run.of(job, result)
        timeless = {key: value for key, value in run.summary.items() if key != "seconds"}
        return timeless, repr([row[:4] for row in run.history])

    unbroken = outcome(solve_job(job, Saver()))
    if model == CYCLING:
        assert unbroken[0]["status"] == "not_converged"
    if model == FAR_EXIT:
        assert any("exit holds nowhere" in text for text in unbroken[0]["warnings"])
    for path in {*saved[:: len(saved) // 3 + 1], saved[-1]}:
        assert outcome(solve_job(job, Observer(), read_arrays(path))) == unbroken


def after_iteration(job, iteration):
    assert any(line.split()[:2] == ["iteration", str(iteration)] for line in job.stderr)
    return job


@pytest.mark.slow
def test_signals_save_and_stop(cli):
    cli(*LONG, "--out", "unbroken")
    for iteration, number in zip((3, 15, 30, 45, 60), STOPPING):
        signal.signal(signal.SIGHUP, signal.SIG_DFL)  # The tests themselves may run under nohup.
        job = after_iteration(started(*LONG, "--out", "run", "--resume"), iteration)
        job.send_signal(number)
        assert "--resume" in job.communicate()[1] and job.returncode == (
            -number if number == signal.SIGINT else 128 + number
        )
        assert summary("run")["status"] == "interrupted" and summary("run")["iterations"] >= iteration
    assert cli(*LONG, "--out", "run", "--seed", 1).status == 2
    assert "Resuming from iteration" in cli(*LONG, "--out", "run", "--resume").err
    assert numbers("run") == numbers("unbroken") and not Path("run/checkpoint.npz").exists()


@pytest.mark.slow
def test_kills_at_many_points_lose_nothing():
    process(*LONG, "--out", "unbroken")
    clock = time.monotonic()
    process(*LONG, "--out", "run", "--seed", 1)
    duration, allowed = time.monotonic() - clock, [numbers("run"), numbers("unbroken")]
    for share in [*range(10, 100, 10), *range(80, 104, 2)]:
        job = started(*LONG, "--out", "run", "--force", "--quiet")
        time.sleep(duration * share / 100)
        job.kill()
        job.communicate()
        assert fipde_cli.load_run("run").status == "completed" and numbers("run") in allowed
    job = after_iteration(started(*LONG, "--out", "fresh"), 80)
    job.kill()
    job.communicate()
    assert not Path("fresh/summary.json").exists()
    assert "Resuming" in process(*LONG, "--out", "fresh", "--resume").stderr and numbers("fresh") == numbers("unbroken")


@pytest.mark.parametrize("files", range(7))
def test_a_full_disk_keeps_the_old_result(files, cli, monkeypatch):
    words, left = ("run", "tracking", "--no-plots", "--iterations", 1, "--out", "run"), [files]
    cli(*words)
    before = numbers("run"), sorted(os.listdir("run"))

    def filling(descriptor):
        left[0] -= 1
        if left[0] < 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", filling)
    done = cli(*words, "--force", "--seed", 1)
    assert done.status == 1 and "No space left" in done.err
    assert (numbers("run"), sorted(set(os.listdir("run")) - {"checkpoint.npz"})) == before


def test_two_jobs_aimed_at_one_folder():
    jobs = [started("run", "tracking", "--no-plots", "--out", "run", "--seed", seed) for seed in (1, 2)]
    statuses = [(job.communicate(), job.returncode)[1] for job in jobs]
    assert sorted(statuses) == [0, 2]
    assert fipde_cli.load_run("run").summary["settings"]["seed"] == 1 + statuses.index(0)


@pytest.mark.slow
def test_a_disk_that_really_fills(tmp_path):
    Path("disk").mkdir()
    if subprocess.run("mount -t tmpfs -o size=2m tmpfs disk", shell=True, capture_output=True).returncode:
        pytest.skip("needs the right to mount a small file system")
    try:
        words = ("run", "tracking", "--no-plots", "--quiet", "--out", "disk/run")
        # On a slow machine this run saves a checkpoint too, for which the disk has no room.
        assert process(*words[:-1], "first").returncode == 0
        shutil.copytree("first", "disk/run")
        before = numbers("disk/run")
        # The cache is on the full disk too, and must not be what fails.
        done = process(
            *words, "--force", "--seed", 1, "--nodes", 3201, env={"FIPDE_CACHE_DIR": str(tmp_path / "disk/cache")}
        )
        assert done.returncode == 1 and "No space left on device: disk/run" in done.stderr
        assert numbers("disk/run") == before and fipde_cli.load_run("disk/run").status == "converged"
    finally:
        subprocess.run(["umount", "disk"], check=True)
