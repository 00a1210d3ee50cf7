"""Work in forked processes gives what it gives in one, errors included."""

import json
import subprocess
import sys

import pytest
from helpers import PROBLEMS, process

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")

START = """
import os, signal, time
from fipde_cli.kernels import heap, processes, threads
parent = os.getpid()
def fails(item):
    if item in (4, 6):
        raise ValueError(item)
    return item
def dies(item):
    return item if os.getpid() == parent else os.kill(os.getpid(), signal.SIGKILL)
"""


def printed(statement, ours=True):
    program = f"{START}{'heap.take_over()' if ours else ''}\nwith threads.using(3):\n    {statement}"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=60)
    return done.stdout.strip() or done.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        ("print(processes.each(lambda i: i * i, range(7), 1))", "[0, 1, 4, 9, 16, 25, 36]"),
        ("print(len(set(processes.each(lambda i: os.getpid(), range(7), 1))))", "3"),
        ("print(len(set(processes.each(lambda i: os.getpid(), range(7), 1e-3))))", "1"),
        ("processes.each(fails, range(9), 1)", "ValueError: 4"),
        ("print(processes.each(dies, range(5), 1))", "[0, 1, 2, 3, 4]"),
        ("print(processes.each(lambda i: lambda: i, range(3), 1)[2]())", "2"),
        ("with processes.beside(os.getpid, 1) as other: print(other() != parent)", "True"),
        ("with processes.beside(lambda: time.sleep(600), 1): print('not wanted')", "not wanted"),
        ("print(list(processes.ahead((i * i for i in range(5)), 1)))", "[0, 1, 4, 9, 16]"),
        ("print(parent in processes.ahead((os.getpid() for _ in range(1)), 1))", "False"),
        ("print(list(processes.ahead((dies(i) if i == 2 else i for i in range(5)), 1)))", "[0, 1, 2, 3, 4]"),
        ("list(processes.ahead(map(fails, range(9)), 1))", "ValueError: 4"),
    ],
    ids=[
        "order",
        "shared",
        "too short",
        "first error",
        "killed",
        "no pickle",
        "beside",
        "abandoned",
        "ahead",
        "made elsewhere",
        "killed midway",
        "error midway",
    ],
)
def test_tasks(statement, expected):
    assert printed(statement) == expected


def test_a_host_program_is_never_forked():
    assert printed("print(set(processes.each(lambda i: os.getpid(), range(4), 1)) == {parent})", ours=False) == "True"


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        [PROBLEMS / "textbook/pendulum.yaml"],
        [PROBLEMS / "many-states/trap.yaml"],
        ["cs6d", "--beta", 1],
        ["evacuation", "--nodes", 64],
    ],
    ids=["nodes", "shooting", "network", "cells"],
)
def test_a_whole_run_does_not_depend_on_the_cores(words, cli):
    runs = (process("run", *words, "--threads", n, "--force", "--json", "--no-plots") for n in (1, 3))
    one, three = (json.loads(run.stdout) for run in runs)
    for key in ("value", "value_error", "optimality_gap", "control_error", "policy_digest", "warnings"):
        assert one[key] == three[key]
