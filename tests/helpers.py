"""What the tests share."""

import json
import os
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import fipde_cli
from fipde_cli.model.language.source import Source
from fipde_cli.model.reading.document import parse_document
from fipde_cli.model.runtime.problem import Problem

ROOT = Path(__file__).parent.parent
PROBLEMS = Path(__file__).parent / "problems"
FIPDE = [sys.executable, "-m", "fipde_cli"]

MINIMAL = """\
name: minimal
horizon: 1
parameters: {k: 1, sigma: 0.3}
states:
  x: {drift: a, noise: sigma}
controls:
  a: {}
initial:
  x: normal(0.5, 0.2)
cost:
  running: k*a^2 + var(x)
  terminal: x^2
"""

# Every way in which the law, the noise and time can enter, in one model.
TANGLED = """\
horizon: 0.5
parameters: {p: 1.5}
definitions:
  crowd: pairwise(exp(-(x - other(x))^2))
states:
  x:
    drift: a + 0.3*sin(y) + 0.4*pairwise((other(x) - x) / (1 + (y - other(y))^2)^p) + 0.2*tanh(mean(a*x))
    noise: {W: 0.3 + 0.1*sin(a) + 0.1*cos(x)*mean(y), B: 0.2}
  y:
    drift: -t*y + 0.3*a*crowd
    noise: {W: 0.2*sqrt(1 + var(x))}
controls:
  a: {}
initial: {x: normal(0.3, 0.3), y: uniform(0, 1)}
cost:
  running: a^2/2 + log(1 + var(a + x)) + 0.3*pairwise(cos(a - other(a))) + mean(crowd*(y - mean(x)))^2
  terminal: x*y + pairwise(tanh(crowd - other(y))) + exp(mean(x))
"""


def source_of(text, **parameters):
    return Source(parse_document(text, "model.yaml"), parameters, {})


def problem_of(text, **parameters):
    return Problem(source_of(text, **parameters).definition, as_stated=True)


def solved(model, parameters=None, **settings):
    """`model` may also name a file in tests/problems. Warnings are left for the test to read in the solution."""
    path = next(PROBLEMS.rglob(f"{model}.yaml"), model) if isinstance(model, str) and "/" not in model else model
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        loaded = fipde_cli.load_model(path, **(parameters or {}))
        return fipde_cli.solve(loaded, **settings)


def solved_text(text, parameters=None, **options):
    Path("model.yaml").write_text(text)
    return solved("model.yaml", parameters, **options)


def relative(values, exact):
    return np.linalg.norm(np.subtract(values, exact)) / np.linalg.norm(exact)


def error_along_particles(solution, exact, count=200):
    """`exact(t, states)` has the signature of `Solution.policy`."""
    particles = solution._run.particles
    sites = [(t, x[:, :count].T) for t, x in zip(particles["times"], particles["controlled"])]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return relative([solution.policy(t, x) for t, x in sites], [exact(t, x) for t, x in sites])


def process(*words, env=None, **options):
    options.setdefault("timeout", 600)
    environment = {**os.environ, **(env or {})}
    return subprocess.run([*FIPDE, *map(str, words)], capture_output=True, text=True, env=environment, **options)


def started(*words, env=None):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([*FIPDE, *map(str, words)], text=True, env={**os.environ, **(env or {})}, **pipes)


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def numbers(folder):
    """All of a run that must be reproducible."""
    found = summary(folder)
    history = [line.rpartition(",")[0] for line in (Path(folder) / "convergence.csv").read_text().splitlines()]
    return [found[key] for key in ("status", "value", "value_error", "value_discrete", "policy_digest")], history


def compile_latex(name):
    """Compile the file, and require that nothing runs over the margins. CI installs pdflatex."""
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "-halt-on-error", name], capture_output=True)
    log = Path(name).with_suffix(".log").read_text("latin-1")
    assert done.returncode == 0, log[-1500:]
    assert re.findall(r"Overfull.*|Missing character.*|Float too large.*", log) == []
