"""The scheduler, the shell, the libraries and people's files, as they really behave."""

import errno
import fcntl
import json
import os
import pstats
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import FIPDE, MINIMAL, ROOT, process, solved, source_of, started, summary

from fipde_cli import resources
from fipde_cli.model.language.source import Source
from fipde_cli.store.layout import run_folder

slow = pytest.mark.slow
INPUTS = ROOT / "tests/inputs"
SWEEP = ("sweep", "tracking", "--grid", "seed=1,2", "--no-plots", "--out", "sweep")


@pytest.fixture(scope="module")
def liquidation(tmp_path_factory):
    return solved("liquidation", method="riccati").save(tmp_path_factory.mktemp("runs") / "run", plots=False)


def test_a_slurm_sweep_is_checked_against_what_it_asks_for(cli):
    words = ("sweep", "liquidation", "--grid", "k2=0,1", "--nodes", 3001, "--slurm", "--dry-run", "--force")
    assert cli(*words, "--mem", "200G").status == cli(*words, "--cpus", 50, "--sbatch=--mem-per-cpu=4G").status == 0
    assert "there is 2 GB" in cli(*words, "--mem", "2G").err


def test_a_run_that_memory_stopped_says_so_and_is_tried_again(cli, monkeypatch):
    words = (*SWEEP[:3], "seed=1", *SWEEP[4:], "--method", "fipde", "--accuracy", 0.0002)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "12")
    done = cli(*words)
    assert done.status == 3 and "Memory stopped the refinement" in done.err
    monkeypatch.delenv("SLURM_MEM_PER_NODE")
    assert cli(*words).status == 0


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/job/step", {"job/memory.max": "3000000", "job/step/memory.max": "max", "job/cpu.max": "150000 100000"}),
        (
            "4:memory:/job/step\n2:cpu,cpuacct:/job",
            {"memory/job/memory.limit_in_bytes": "3000000", "cpu/job/cpu.cfs_quota_us": "200000"}
            | {"cpu/job/cpu.cfs_period_us": "100000", "cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"},
        ),
    ],
)
def test_nested_control_groups_and_slurms_memory_per_core(monkeypatch, own, files):
    for name, text in (files | {"own": own}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(resources, "_PROCESS", Path("own"))
    monkeypatch.setattr(resources, "_GROUPS", Path())
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(64)))
    assert (resources.memory_limit(), resources.cores()) == (3e6, 2)
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "1")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert resources.memory_limit() == 2 * 2**20


def test_waiting_for_a_job_on_another_cluster(cli, monkeypatch):
    """As the manual has it: --parsable prints id;cluster, and squeue names the cluster even without a header."""
    Path("sbatch").write_text("#!/bin/sh\necho '41;other'\n")
    Path("squeue").write_text(
        '#!/bin/sh\ncase "$*" in *--clusters=other*) ;; *) echo "Invalid job id specified" >&2; exit 1;; esac\n'
        'echo "CLUSTER: other"; echo asked >> asked; [ "$(wc -l < asked)" -ge 2 ] || echo 41_0\n'
    )
    for name in ("sbatch", "squeue"):
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{os.getcwd()}:{os.environ['PATH']}")
    cli(*SWEEP, "--slurm", "--wait", "--sbatch=--clusters=other")
    assert Path("asked").read_text().split() == ["asked"] * 2


def test_a_requeued_task_keeps_what_it_has_forced(cli):
    cli(*SWEEP, "--method", "riccati")
    script = json.loads(cli(*SWEEP, "--method", "riccati", "--slurm", "--dry-run", "--force", "--json").out)["script"]
    (file,) = Path("sweep").glob("points/0_*/summary.json")
    times = [file.stat().st_mtime_ns]
    for _ in range(2):
        subprocess.run(["bash", script], env=os.environ | {"SLURM_ARRAY_TASK_ID": "0"}, check=True, capture_output=True)
        times.append(file.stat().st_mtime_ns)
    assert times[0] < times[1] == times[2]


def test_a_stale_lock_on_nfs_is_taken_again(monkeypatch):
    real, errors = fcntl.flock, [OSError(errno.ESTALE, "Stale file handle")]

    def flock(*arguments):
        if errors:
            raise errors.pop()
        real(*arguments)

    monkeypatch.setattr(fcntl, "flock", flock)
    with run_folder(Path("run")).locked():
        assert not errors and Path("run/.fipde-lock").exists()


@slow
def test_ctrl_c_stops_a_shell_loop():
    loop = 'for i in 1 2; do "$@" --out run$i; done'
    words = ["bash", "-c", loop, "bash", *FIPDE, "run", "tracking", "--iterations", "5000"]
    job = subprocess.Popen(
        words,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert any(line.startswith("iteration") for line in job.stderr)
    os.killpg(job.pid, signal.SIGINT)
    job.communicate(timeout=60)
    assert summary("run1")["status"] == "interrupted" and not Path("run2").exists()


@slow
def test_grid_engines_warning_of_a_suspension_stops_nothing():
    job = started("run", "tracking", "--iterations", 60, "--no-plots", env={"SGE_JOB_SPOOL_DIR": "spool"})
    assert any(line.startswith("iteration") for line in job.stderr)
    job.send_signal(signal.SIGUSR1)
    job.communicate()
    assert job.returncode == 0


@slow
def test_a_users_matplotlib_settings_change_nothing(liquidation):
    assert process("report", liquidation).returncode == 0
    plain = (liquidation / "control.png").read_bytes()
    Path("matplotlibrc").write_text("axes.formatter.use_mathtext: True\nsavefig.bbox: tight\n")
    saving = f"import fipde_cli; fipde_cli.load_run({str(liquidation)!r}).save('copy')"
    absent = {"MPLBACKEND": "no_such_backend"}
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", saving], env=os.environ | absent, check=True)
    assert process("report", liquidation, env=absent).returncode == 0
    assert Path("copy/control.png").read_bytes() == (liquidation / "control.png").read_bytes() == plain


def test_a_failure_in_drawing_costs_no_result(cli, monkeypatch):
    monkeypatch.setattr("fipde_cli.report.style.render", lambda *arguments: 1 / 0)
    with pytest.warns(UserWarning, match="figures could not be drawn"):
        assert cli("anarchy", "trade-crowding", "--method", "riccati", "--out", "both").status == 0
    assert summary("both/game")["status"] == "converged" and Path("both/anarchy.csv").exists()


@slow
def test_numbas_settings_have_their_own_cache():
    code = [sys.executable, "-c", "from fipde_cli.kernels import cache; print(cache.folder())"]
    settings = ({}, {"NUMBA_OPT": "0"}, {"NUMBA_BOUNDSCHECK": "1"}, {"NUMBA_LOOP_VECTORIZE": "0"})
    assert (
        len({subprocess.run(code, env=os.environ | s, capture_output=True, check=True).stdout for s in settings}) == 4
    )


@slow
@pytest.mark.parametrize("walls", ["", ", walls: [-1, 2]"])
def test_the_kernels_run_as_python(walls):
    Path("model.yaml").write_text(MINIMAL.replace("sigma}", f"sigma{walls}}}").replace("x^2", "log(1 + exp(x))"))
    sizes = ("--nodes", 16, "--time-steps", 8, "--particles", 16, "--iterations", 1, "--no-plots", "--json", "--force")
    compiled, python = (process("run", "model.yaml", *sizes, env={"NUMBA_DISABLE_JIT": flag}) for flag in "01")
    assert python.returncode == 0, python.stderr
    assert json.loads(python.stdout)["value"] == pytest.approx(json.loads(compiled.stdout)["value"], rel=1e-4)


def test_overlapping_solves_give_blas_its_threads_back():
    code = """
import threading, threadpoolctl
from fipde_cli.kernels import threads
threadpoolctl.threadpool_limits(2)
first, second = threads.using(1), threads.using(1)
first.__enter__()
def other():
    with second:
        entered.set()
        left.wait()
entered, left = threading.Event(), threading.Event()
thread = threading.Thread(target=other)
thread.start(), entered.wait(), first.__exit__(None, None, None)
during = threadpoolctl.threadpool_info()[0]["num_threads"]
left.set(), thread.join()
print(during, threadpoolctl.threadpool_info()[0]["num_threads"])
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split() == ["1", "2"]


def test_a_profiler_gets_its_output_and_a_closed_stream_no_traceback():
    subprocess.run([sys.executable, "-m", "cProfile", "-o", "out", *FIPDE[1:], "--version"], check=True)
    assert pstats.Stats("out").total_calls > 1000
    done = subprocess.run(["sh", "-c", '"$@" list >&-', "sh", *FIPDE], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_total_is_not_an_account():
    solution = solved("liquidation", method="riccati", initial=INPUTS / "total-row.csv")
    assert (
        solution.reference == pytest.approx(-0.47065, abs=1e-5)
        and "line 5: this row is a total" in solution.warnings[0]
    )
    Path("rows.csv").write_text("Konto,q\na,1.2\nb,1.5\nc,1.8\nAlle,4.5\n")
    assert "sum of the others" in Source.open("liquidation").with_initial("rows.csv").definition.remarks[0]


@pytest.mark.parametrize(
    ("file", "encoding", "text"), [("cyrillic", "cp1251", "Север"), ("japanese", "shift_jis", "東京本店")]
)
def test_an_encoding_is_named_or_warned_of(cli, liquidation, file, encoding, text):
    words = "control", liquidation, "--at", INPUTS / f"{file}.csv"
    assert "was read as" in cli(*words).err
    done = cli(*words, "--encoding", encoding)
    assert f",{text}," in done.out and not done.err
    assert cli(*words, "--encoding", "nonsense").status == cli(*words, "--encoding", "utf-8").status == 2


def test_text_comes_out_as_it_went_in(cli, liquidation):
    assert ",-2.5E-03," in cli("control", liquidation, "--at", INPUTS / "capital-e.csv").out
    assert "read as cp1252" in cli("control", liquidation, "--at", INPUTS / "stray-byte.csv").err
    Path("at.csv").write_text("t,s,q,note,note,cell\n0,2,1,a\u00a0b\u200b,-5%,=1+1\n")
    assert ",a\u00a0b\u200b,-5%,'=1+1," in cli("control", liquidation, "--at", "at.csv").out


@pytest.mark.parametrize(("file", "drift"), [("wrapped-line", "a + max(x, 0)"), ("leading-minus", "- x + a")])
def test_formulas_as_people_type_them(file, drift):
    assert Source.open(INPUTS / f"{file}.yaml").root.plain()["states"]["x"]["drift"] == drift
    assert source_of(MINIMAL.replace("drift: a", f"drift: {drift}")).root.plain()["states"]["x"]["drift"] == drift


def test_prose_that_looks_like_a_number_stays_prose():
    exported = source_of(MINIMAL.replace("minimal", '"1.50"\ndescription: "007"')).export({})["model.yaml"]
    assert (source_of(exported).definition.name, source_of(exported).definition.description) == ("1.50", "007")
