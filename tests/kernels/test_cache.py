import json
import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest
import threadpoolctl
from helpers import MINIMAL, process, source_of, started

import fipde_cli
from fipde_cli.kernels import heap, threads
from fipde_cli.model.compiler.compiled import compile_model
from fipde_cli.model.language.source import Source

QUICK = ("run", "tracking", "--json", "--quiet", "--no-plots", "--method", "riccati")
PAIRED = MINIMAL.replace("var(x)", "pairwise(exp(-sigma*(x - other(x))^2/0.7))")


def pair_source(text):
    return compile_model(source_of(text).definition).running.layers[0].slopes.source


def test_a_parameter_value_does_not_recompile_unless_it_is_structure():
    def compiled(model, **parameters):
        return compile_model(Source.open(model, parameters).definition)

    assert compiled("liquidation") is compiled("liquidation", k1=2, k2=1, sigma=0, T=3)
    assert compiled("cs2d", beta=10) is compiled("cs2d", beta=2) is not compiled("cs2d", beta=0)


def test_no_text_of_the_user_reaches_generated_code():
    source = pair_source(PAIRED.replace("sigma", "__import__").replace("minimal", "marker"))
    assert "__import__" not in source and "marker" not in source


def test_editing_a_number_in_a_formula_compiles_nothing():
    assert pair_source(PAIRED) == pair_source(PAIRED.replace("0.7", "0.8"))


def test_a_warm_run_needs_neither_sympy_nor_scipy():
    words = "run", "liquidation", "--k2", "1", "--no-plots"  # which the best response checks
    assert process(*words).returncode == 0
    probe = "import sys; from fipde_cli.cli.main import execute; execute(sys.argv[1:]); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", probe, *words, "--force"], capture_output=True, text=True).stdout
    assert not {"sympy", "scipy.linalg", "matplotlib"} & set(loaded.split()) and "numba" in loaded.split()


@pytest.mark.slow
def test_eight_cold_starts_at_once_and_then_a_damaged_cache(tmp_path):
    env = {"FIPDE_CACHE_DIR": str(tmp_path / "cache")}
    jobs = [started("run", "tracking", "--json", "--no-plots", "--out", f"run{i // 2}", env=env) for i in range(8)]
    values = {json.loads(job.communicate()[0])["value"] for job in jobs}
    assert [job.returncode for job in jobs] == [0] * 8 and len(values) == 1
    for file in (tmp_path / "cache").rglob("*.*"):
        file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    assert {json.loads(process("run", "tracking", "--json", "--no-plots", env=env).stdout)["value"]} == values


@pytest.mark.slow
def test_an_unwritable_home_falls_back_and_each_cpu_has_its_own_folder(tmp_path):
    (tmp_path / "tmp").mkdir()
    env = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "FIPDE_CACHE_DIR"), os.devnull) | {"TMPDIR": str(tmp_path / "tmp")}
    for cpu in ({}, {"NUMBA_CPU_NAME": "generic"}):
        done = process("run", "tracking", "--method", "riccati", "--force", "--quiet", env=env | cpu)
        assert (done.returncode, done.stderr) == (0, "")
    assert len(list((tmp_path / "tmp").glob("fipde-cache-*/*/"))) == 2


@pytest.mark.slow
@pytest.mark.parametrize("interpreter", [sys.executable, "false", "/absent/python"])
def test_a_helper_fills_the_cache_and_one_that_fails_costs_only_time(interpreter, tmp_path):
    probe = (
        "import sys, time, numpy; from fipde_cli.kernels import helpers, threads, vectors\n"
        "sys.executable = sys.argv[1]\n"
        "with threads.using(2): helpers.compile_ahead([vectors.total])\n"
        "time.sleep(0.5); print(vectors.total(0, 3, numpy.ones(3)), 'numba.np.arraymath' in sys.modules)"
    )
    env = os.environ | {"FIPDE_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", probe, interpreter], capture_output=True, text=True, env=env)
    compiled_here = interpreter != sys.executable  # Numba imports that module only to compile.
    assert (done.stdout.split(), done.stderr) == (["3.0", str(compiled_here)], "")


PROBE = "import numpy; from fipde_cli.kernels import vectors; print(vectors.total(0, 3, numpy.ones(3)))"


@pytest.mark.slow
def test_an_entry_with_zeroed_bytes_is_compiled_again(tmp_path):
    env = os.environ | {"FIPDE_CACHE_DIR": str(tmp_path)}
    for _ in range(2):
        done = subprocess.run([sys.executable, "-c", PROBE], capture_output=True, text=True, env=env)
        assert (done.returncode, done.stdout) == (0, "3.0\n")
        (entry,) = tmp_path.rglob("*.nbc")
        content = bytearray(entry.read_bytes())
        start = content.index(b"\x7fELF") + 64
        assert any(content[start : start + 400])
        content[start : start + 400] = bytes(400)
        entry.write_bytes(content)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "starts"), [("python3", True), ("host-program", False)])
def test_a_helper_that_hangs_costs_only_time_and_no_other_program_is_started(name, starts, tmp_path):
    (tmp_path / name).write_text(f"#!/bin/sh\ntouch {tmp_path}/started\nexec cat 3>&1 >/dev/null\n")
    (tmp_path / name).chmod(0o755)
    probe = (
        "import sys, time; from fipde_cli.kernels import helpers, jit, threads, vectors\n"
        "sys.executable, jit.PATIENCE = sys.argv[1], 0.5\n"
        f"with threads.using(2): helpers.compile_ahead([vectors.total])\ntime.sleep(0.5); {PROBE}"
    )
    env = os.environ | {"FIPDE_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", probe, tmp_path / name], capture_output=True, env=env, timeout=100)
    assert done.stdout == b"3.0\n" and (tmp_path / "started").exists() == starts


@pytest.mark.slow
def test_a_helper_stops_in_the_middle_of_a_kernel_when_its_parent_has_gone(tmp_path):
    env, command = os.environ | {"FIPDE_CACHE_DIR": str(tmp_path)}, [sys.executable, "-m", "fipde_cli.kernels.helpers"]
    done = subprocess.run(command, input=b"fipde_cli.kernels.vectors total\n", capture_output=True, env=env)
    assert (done.returncode, done.stdout) == (0, b"") and not list(tmp_path.rglob("*.nbc"))


def test_the_library_leaves_its_hosts_allocator_alone(monkeypatch):
    calls = []
    allocator = SimpleNamespace(mallopt=lambda *hint: calls.append(hint), malloc_trim=lambda pad: None)
    monkeypatch.setattr(heap, "_allocator", lambda: allocator)
    assert fipde_cli.solve(fipde_cli.load_model("tracking"), method="riccati").status == "converged" and not calls


def test_a_limit_that_is_each_threads_own_is_set_in_the_pool(monkeypatch):
    class Mkl(threadpoolctl.LibController):
        user_api, internal_api, check_symbols, local = "blas", "mkl", ("MKL_Set_Num_Threads_Local",), threading.local()
        filepath, prefix, get_version = "mkl", "libmkl_rt", None

        def __init__(self):
            pass

        def get_num_threads(self):
            return getattr(self.local, "count", 8)

        def set_num_threads(self, count):
            self.local.count = count

    library = Mkl()
    monkeypatch.setattr(threads, "_blas", lambda: threadpoolctl.ThreadpoolController._from_controllers([library]))
    with threads.using(5):
        assert set(threads.ahead(lambda _: library.get_num_threads(), range(20))) == {library.get_num_threads()} == {1}
    assert library.get_num_threads() == 8
