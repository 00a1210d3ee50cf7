"""The examples in the docs, run as a reader would. A block whose fence names a file is saved under that name."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, compile_latex

from fipde_cli.iteration.settings import OPTIONS, flag

DOCS = ROOT / "docs"
PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
slow = pytest.mark.slow
PAGES = (
    "tutorial",
    "models",
    "data",
    "experiments",
    "games",
    "constraints",
    "long-run",
    "jumps",
    "commands",
    "clusters",
)


@pytest.mark.parametrize("page", ["python", *(pytest.param(p, marks=slow) for p in PAGES)])
def test_examples(page, cli):
    blocks = re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", (DOCS / f"{page}.md").read_text(), re.MULTILINE | re.DOTALL)
    assert blocks
    for language, name, text in blocks:
        if name:
            Path(name).write_text(text)
        elif language == "python":
            exec(text, {})
        else:
            for program, *words in map(shlex.split, text.splitlines()):
                if program == "pdflatex":
                    compile_latex(words[-1])
                    continue
                done = cli(*words)
                assert (program, done.status) == ("fipde", 0), done.err


@slow
@pytest.mark.parametrize(
    ("script", "variable", "first"), [("pbs.sh", "PBS_ARRAY_INDEX", 0), ("sge.sh", "SGE_TASK_ID", 1)]
)
def test_scheduler_scripts(script, variable, first, cli):
    # PBS gives a job the site's own PATH, and Grid Engine with -V the submitting shell's.
    env = os.environ | {
        "PBS_O_WORKDIR": os.getcwd(),
        "PBS_O_PATH": PATH,
        "PATH": os.defpath if script == "pbs.sh" else PATH,
    }
    for task in range(first, first + 4):
        subprocess.run(["bash", DOCS / "examples" / script], env=env | {variable: str(task)}, check=True)
    assert "8 finished" in cli("collect", "results/costs", "--no-plots").out


@slow
@pytest.mark.skipif(not shutil.which("parallel"), reason="needs GNU parallel")
def test_the_script_for_gnu_parallel():
    env = os.environ | {"PATH": PATH, "PARALLEL_HOME": os.getcwd()}
    done = subprocess.run(["bash", DOCS / "examples/parallel.sh"], env=env, capture_output=True, text=True, check=True)
    assert "8 points: 8 finished" in done.stdout


def test_every_setting_is_documented_and_every_link_leads_somewhere():
    assert [name for name in OPTIONS if flag(name) not in (DOCS / "commands.md").read_text()] == []
    for page in [ROOT / "README.md", *DOCS.glob("*.md")]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
