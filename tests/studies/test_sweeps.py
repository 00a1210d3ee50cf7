import csv
import json
import os
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
from helpers import numbers, process, started

from fipde_cli.resources import cores

SWEEP = ("sweep", "price-impact", "--grid", "impact=0.5:1.5:3", "seed=1,2", "--no-plots")


def rows(folder):
    with open(Path(folder) / "sweep.csv") as stream:
        return list(csv.DictReader(stream))


def results(folder):
    return [numbers(Path(folder) / row["folder"]) for row in rows(folder)]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.slow
def test_local_sharded_and_single_runs_give_the_same_numbers(cli):
    assert process(*SWEEP, "--jobs", 2, "--out", "local").returncode == 0
    released = ["impact", "seed", "status", "value", "value_error", "seconds", "folder"]
    assert list(rows("local")[0]) == [*released, "optimality_gap", "control_error", "warnings"]
    assert cli(*SWEEP, "--shard", "1/2", "--out", "shards").status == 0
    partial = cli("collect", "shards", "--no-plots")
    assert partial.status == 3 and "3 missing" in partial.out and "(impact=0.5, seed=1): missing" in partial.out
    assert cli(*SWEEP, "--shard", "0/2", "--out", "shards").status == cli("collect", "shards").status == 0
    cli("run", "price-impact", "--impact", 1.5, "--seed", 2, "--no-plots", "--out", "single")
    assert results("local") == results("shards") and results("local")[-1] == numbers("single")
    assert len({row["value"] for row in rows("local")}) == 6 and Path("shards/sweep.png").exists()


@pytest.mark.slow
def test_a_failed_point_stops_nothing_and_a_repeat_does_only_what_is_missing(cli):
    words = ("sweep", "price-impact", "--grid", "T=2,0.5", "method=fipde,ipde", "--quiet", "--out", "sweep")
    done = cli(*words)
    assert done.status == 3 and "(T=2, method=fipde): diverged: The problem is unbounded" in done.err
    assert [row["status"] for row in rows("sweep")] == ["diverged"] * 2 + ["converged"] * 2
    before = rows("sweep")
    shutil.rmtree(Path("sweep", before[3]["folder"]))
    cli(*words)
    assert rows("sweep")[:3] == before[:3] and rows("sweep")[3]["value"] == before[3]["value"]
    assert cli(*words, "--sigma", 0.4).status == 2
    assert cli(*words, "--sigma", 0.4, "--force").status == 3 and rows("sweep")[3]["value"] != before[3]["value"]


@pytest.mark.slow
def test_a_killed_worker_and_a_stopped_sweep_lose_nothing():
    words = ("sweep", "tracking", "--grid", "seed=0:5:6", "--iterations", 300, "--no-plots", "--jobs", 2, "--out")
    process(*words, "unbroken")
    job = started(*words, "sweep")
    wait_until(lambda: list(Path("sweep").glob("points/*/checkpoint.npz")))
    children = Path(f"/proc/{job.pid}/task/{job.pid}/children").read_text().split()
    os.kill(int(children[-1]), signal.SIGKILL)
    assert any("its process ended" in line for line in job.stderr)
    job.terminate()
    job.communicate()
    assert job.returncode == 128 + signal.SIGTERM
    assert process(*words, "sweep").returncode == 0 and results("sweep") == results("unbroken")


def test_the_slurm_script_packs_points_and_keeps_text_as_text(cli):
    folder = "a b'$(touch ran);\"%j"
    words = ("--slurm", "--dry-run", "--max-tasks", 4, "--time", "1:30:00", "--mem", "2G", "--cpus", 2, "--json")
    done = cli(*SWEEP, *words, "--sbatch", "--comment=`touch ran` too", "--out", folder)
    script = json.loads(done.out)["script"]
    lines = Path(script).read_text().splitlines()
    expected = ["--array=0-2", "--time=1:30:00", "--mem=2G", "--cpus-per-task=2", '--comment="`touch ran` too"']
    assert {f"#SBATCH {option}" for option in expected} <= set(lines)
    subprocess.run(["bash", script], env=os.environ | {"SLURM_ARRAY_TASK_ID": "1"}, check=True, capture_output=True)
    cli("collect", folder, "--no-plots")
    assert [row["status"] == "converged" for row in rows(folder)] == [False, True, False] * 2
    assert not list(Path().rglob("ran"))


def test_threads_follow_the_allocation(monkeypatch):
    monkeypatch.setattr("fipde_cli.resources._GROUPS", Path("none"))
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1, 2, 3}, raising=False)
    for allocated, expected in (("", 4), ("2", 2), ("64", 4)):
        monkeypatch.setenv("SLURM_CPUS_PER_TASK", allocated)
        monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)
        assert cores() == expected


@pytest.mark.skipif(not os.environ.get("FIPDE_TEST_SLURM"), reason="needs a Slurm of its own, which .ci/run starts")
def test_a_sweep_on_slurm_with_a_cancelled_task():
    words = ("sweep", "tracking", "--grid", "seed=0:3:4", "--iterations", 400, "--no-plots", "--out")
    slurm = (*words, "on slurm 5%j", "--slurm", "--partition", "debug", "--time", "10", '--sbatch=--comment=a "b" #c')
    job = json.loads(process(*slurm, "--json").stdout)["job"]
    wait_until(lambda: list(Path().glob("on*/points/0_*/checkpoint.npz")))
    subprocess.run(["scancel", f"{job}_0"], check=True)
    wait_until(lambda: not subprocess.run(["squeue", "-h", "-j", job], capture_output=True).stdout)
    collected = process("collect", "on slurm 5%j", "--no-plots")
    assert (
        collected.returncode == 3 and "(seed=0): interrupted" in collected.stdout and "3 finished" in collected.stdout
    )
    hostile = {
        "SQUEUE_STATES": "FAILED",
        "SBATCH_ARRAY_INX": "5",
        "SBATCH_PARTITION": "none",
        "SBATCH_OUTPUT": "/dev/null",
    }
    assert process(*slurm, "--wait", "--sbatch=--quiet", "--throttle", 2, env=hostile).returncode == 0
    assert re.search("--array=0-0%2$", Path("on slurm 5%j/slurm/sweep.sbatch").read_text(), re.MULTILINE)
    assert len(list(Path("on slurm 5%j/slurm").glob("*.log"))) == 5
    process(*words, "local")
    for shard in ("0/2", "1/2"):
        process(*words, "shards", "--shard", shard)
    process("collect", "shards", "--no-plots")
    assert results("on slurm 5%j") == results("local") == results("shards")
