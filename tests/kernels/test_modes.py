"""The stock and checked modes of the kernels, and the fall from the fast mode to the stock one."""

import json
import os
import subprocess
import sys

import pytest
from helpers import PROBLEMS, ROOT, process

CALLS = """
import numpy as np
from fipde_cli.kernels.jit import kernel
from fipde_cli.kernels.primitives import call, scratch
from fipde_cli.kernels.signatures import Vector

@kernel(inner=True)
def fill(count: int, out: Vector) -> None:
    work = scratch((1,), np.float64)
    work[0] = 2.0
    for i in range(count):
        out[i] = work[0]

@kernel()
def right(address: int, count: int, out: Vector) -> None:
    call(address, (count, out))

@kernel()
def strided(address: int, count: int, out: Vector) -> None:
    call(address, (count, out[::2]))
"""


def ran(tmp_path, statement, mode="fast"):
    (tmp_path / "calls.py").write_text(CALLS)
    env = os.environ | {"FIPDE_KERNELS": mode, "FIPDE_CACHE_DIR": str(tmp_path / "cache")}
    program = f"from calls import *\nout = np.zeros(3)\n{statement}\nprint(out)"
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, env=env, cwd=tmp_path)


@pytest.mark.parametrize(
    ("statement", "fault"),
    [
        ("strided(fill.address, 1, out)", "TypeError: The kernel fill takes"),
        ("right(fill.address, 4, out)", "IndexError"),
        ("right(12345, 1, out)", "no kernel at the address"),
    ],
)
def test_the_checked_mode_names_a_faulty_call(tmp_path, statement, fault):
    done = ran(tmp_path, statement, "checked")
    assert done.returncode == 1 and fault in done.stderr


@pytest.mark.parametrize(
    "change",
    [
        "import sys; sys.modules['fipde_cli.kernels.internals'] = None",
        "from fipde_cli.kernels import internals; internals.compiler = None",
        "from fipde_cli.kernels import internals; del internals.PRIMITIVES['call']",
    ],
    ids=["no import", "changed pipeline", "after a fast kernel"],
)
def test_a_changed_internal_of_numba_falls_back_on_stock_compilation(tmp_path, change):
    done = ran(tmp_path, f"{change}\naddress = fill.address\nright(address, 2, out)")
    assert done.stdout == "[2. 2. 0.]\n" and done.stderr.count("slower ones are used") == 1


def test_only_one_module_reaches_into_numba():
    private = ("numba.core", "llvmlite", "intrinsic", "pipeline_class", "_nrt", ".overloads")
    files = [path for path in (ROOT / "fipde_cli").rglob("*.py") if any(word in path.read_text() for word in private)]
    assert [path.name for path in files] == ["internals.py"]


@pytest.mark.slow
def test_every_scheme_passes_the_checked_mode_with_the_fast_modes_value():
    sizes = "--time-steps", 12, "--force", "--json", "--no-plots"
    for words in [
        ("cs2d", "--beta", 10, "--method", "fipde", "--nodes", 17, "--iterations", 2),
        ("merton", "--nodes", 33),
        ("mountain-car", "--nodes", 25),
        (PROBLEMS / "crowds/exit.yaml", "--nodes", 32),
        ("aversion", "--game", "--nodes", 32),
        (PROBLEMS / "extended/battery-noisy.yaml", "--nodes", 33),
        (PROBLEMS / "extended/bryson-denham.yaml",),
        (
            PROBLEMS / "many-states/trap.yaml",
            "--method",
            "shooting",
            "--iterations",
            1,
            "--adam-steps",
            2,
            "--particles",
            40,
        ),
    ]:
        fast, checked = (process("run", *words, *sizes, env={"FIPDE_KERNELS": mode}) for mode in ("fast", "checked"))
        assert "Traceback" not in checked.stderr
        assert json.loads(checked.stdout)["value"] == pytest.approx(json.loads(fast.stdout)["value"], rel=1e-4)
