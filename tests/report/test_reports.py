import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from helpers import MINIMAL, summary

from fipde_cli.files import csv_text
from fipde_cli.report import study_figures
from fipde_cli.report.page import Page
from fipde_cli.report.tables import Table, with_error

HOSTILE = r"<script>document.title='ran'</script> [bold]:smile: $\frac{ 50% & _#"


@pytest.fixture
def hostile_run(cli):
    Path("model.yaml").write_text(MINIMAL.replace("name: minimal", f"name: >-\n  {HOSTILE}").replace("x", "ξ_1"))
    done = cli("run", "model.yaml", "--out", "run")
    assert done.status == 0 and HOSTILE in done.out


def test_a_report_is_self_contained_and_keeps_text_as_text(hostile_run, cli):
    page = Path("run/report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page
    assert re.findall(r'(?:src|href)="(\w+:)', page) == ["data:"] * 4
    assert r"\$\textbackslash{}frac\{ 50\% \& \_\#" in Path("run/summary.tex").read_text()
    Path("run/report.html").unlink()
    assert cli("report", "run", "--format", "pdf,svg").status == 0 and Path("run/report.html").read_text() == page
    assert Path("run/control.pdf").read_bytes().startswith(b"%PDF") and "<svg" in Path("run/particles.svg").read_text()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on the PATH")
def test_the_page_in_a_browser(hostile_run, tmp_path):
    flags = "headless dump-dom no-first-run disable-gpu disable-quic disable-sync"
    flags += " disable-background-networking disable-component-update"
    flags += f" user-data-dir={tmp_path / 'profile'}" + " no-sandbox" * (os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), (tmp_path / "run/report.html").as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert page.count("<img") == 4 and "<title>&lt;script" in page and "<script" not in page


def test_a_comparison_draws_both_controls(cli, monkeypatch):
    model = MINIMAL.replace("drift: a", "drift: a + b").replace("a: {}", "a: {}\n  b: {}").replace("k*a^2", "a^2 + b^2")
    Path("model.yaml").write_text(model)
    drawn = {}
    monkeypatch.setattr(Page, "figure", lambda page, name, figure, caption: drawn.update({name: figure}))
    assert cli("compare", "model.yaml", "--method", "riccati").status == 0
    assert {"a", "b"} <= {axes.get_ylabel() for axes in drawn["controls"].axes}


def test_a_slice_of_a_run_without_a_control_is_refused(cli):
    Path("model.yaml").write_text(MINIMAL.replace("terminal: x^2", "terminal: -9*x^2"))
    assert cli("run", "model.yaml", "--out", "run", "--no-plots").status == 3
    done = cli("report", "run", "--at", "x=0")
    assert done.status == 2 and "has no control" in done.err


def test_a_robustness_study_without_rows_has_a_report(cli):
    Path("model.yaml").write_text(MINIMAL.replace("terminal: x^2", "terminal: -9*x^2"))
    flags = "--method", "fipde", "--vary", "k=1,2", "--out", "study", "--no-plots"
    assert cli("robustness", "model.yaml", *flags).status == 3
    assert cli("report", "study").status == 0


def test_a_rival_may_be_named_by_a_number():
    Path("gaps.csv").write_text("method,k,value,optimal,gap,relative_gap\n2024,1,2,1,1,1\n")
    figure = study_figures.relative_gaps(study_figures.Gaps(Table.read(Path("gaps.csv"))))
    assert figure.axes[0].get_title() == "2024"


def test_cells_are_escaped():
    assert csv_text(["a"], [["=1+1"], [-1.0], [float("nan")]]) == 'a\n\'=1+1\n-1.0\n""\n'
    assert r"$\sigma$\_1 & {[}x{]}" in Table(["σ_1", "[x]"], []).latex()


def test_a_value_is_shown_to_the_digits_of_its_error():
    assert with_error(0.0787291, 1.04e-4) == "0.07873 ± 0.0001"


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("aiyagari", {"stationary"}),
        ("market-maker", {"control", "statistics"}),
        pytest.param("american-put", {"stopping", "statistics", "particles"}, marks=pytest.mark.slow),
        pytest.param("fleet", {"control", "prices", "statistics", "particles"}, marks=pytest.mark.slow),
    ],
)
def test_each_kind_of_model_has_its_figures_and_its_commands_work(name, figures, cli):
    assert cli("run", name, "--out", "run").status == 0
    assert {path.stem for path in Path("run").glob("*.png")} == figures | {"convergence"}
    value, found = summary("run")["value"], json.loads(cli("evaluate", "run", "--json").out)
    assert found["value"] == pytest.approx(value, rel=1e-3)
    assert cli("simulate", "run", "--paths", 2).status == cli("simulate", "run", "--observe", "1").status == 0


@pytest.mark.slow
def test_studies_take_a_stationary_model(cli):
    found = json.loads(cli("anarchy", "circle-game", "--json", "--out", "both").out)
    assert found["ratio"] == pytest.approx(0.9300012 / 0.887495, rel=1e-3) and Path("both/controls.png").exists()
    assert cli("sweep", "ramsey", "--grid", "gamma=2,3", "--out", "sweep").status == 0
    assert cli("compare", "ramsey", "--method", "hjb", "--out", "compared").status == 0
    assert cli("robustness", "ramsey", "--vary", "delta=0.04,0.06", "--out", "robust").status == 0
