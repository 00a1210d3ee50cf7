"""All LaTeX that fipde writes compiles, and fits an article's page."""

from pathlib import Path

import pytest
from helpers import ROOT, compile_latex

from fipde_cli.report.tables import Table

AWKWARD = """\
name: "café ≤ 50% & ж"
horizon: 1
parameters: {σ_ω: 0.2, coût: 1, αβ: 2, ж_1: 1, _a_b_: 1}
data: {prix_é: f.csv}
states:
  θ: {drift: ω, noise: σ_ω*θ}
  φ_θ: {drift: -φ_θ*αβ, noise: {Ω: ж_1}}
controls: {ω: {bounds: [null, 1], l1: coût}}
initial: {θ: 1, φ_θ: "shaped(1 + φ_θ, 0, 1)"}
reward: {running: -ω^2 - _a_b_*prix_é(θ), terminal: -θ^2 - t*φ_θ}
"""


def compiled(parts):
    preamble = "\\documentclass{article}\n\\usepackage{amsmath,amssymb,booktabs}\n\\begin{document}\n"
    Path("all.tex").write_text(
        preamble + "".join(f"\\clearpage\\noindent\n{part}\n" for part in parts) + "\\end{document}\n"
    )
    compile_latex("all.tex")


def test_awkward_names(cli):
    Path("f.csv").write_text("x,y\n0,0\n1,2\n")
    Path("m.yaml").write_text(AWKWARD)
    text = cli("show", "m.yaml").out
    assert "[-inf, 1]" in text and "θ_T^2" in text and "minus the reward" in text and "H + 1*|ω|" in text
    names = Table(["σ_ω", "é ≤ ß"], [["café ≤ 50% & ж", 1.5]])
    compiled([cli("show", "m.yaml", "--latex").out, names.latex()])


def test_the_bellman_equation_has_the_nonsmooth_cost(cli):
    Path("m.yaml").write_text(
        "horizon: 1\nstates: {x: {drift: a, noise: 1, walls: [0, 1]}}\ncontrols: {a: {l1: 0.3}}\n"
        "initial: {x: 0.5}\ncost: {running: a^2 + x}\n"
    )
    assert "0.3*|a|]" in cli("show", "m.yaml").out


def test_wide_and_long_tables():
    header = ["beta", "status", "value", "value_error", "seconds", "optimality_gap", "control_error", "warnings"]
    long = Table(
        header, [[i / 7, "not_converged", -1234.56789, 1.2e-5, 12.0, 3.4e-5, 0.012, "yes"] for i in range(150)]
    )
    wordy = Table(
        ["item", "what", "paper", "ours"], [["a-very-long-name-with-no-space", "word " * 30, "0.1", 0.2]] * 40
    )
    compiled([long.latex(), wordy.latex(), *(path.read_text() for path in (ROOT / "results/paper").glob("*.tex"))])


@pytest.mark.slow
def test_every_model(cli):
    models = [*(ROOT / "experiments").glob("*.yaml"), *(ROOT / "tests/problems").rglob("*.yaml")]
    shown = {path.name: cli("show", path, "--latex") for path in sorted(models)}
    assert len(shown) > 100
    compiled(f"% {name}\n{done.out}" for name, done in shown.items() if done.status == 0)
