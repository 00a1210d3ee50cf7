"""The verdict, as a pure function of an outcome and the settings."""

import math
import re
from itertools import product
from types import SimpleNamespace

import pytest
from helpers import ROOT

from fipde_cli.iteration.certificate import Certificate
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.settings import Settings
from fipde_cli.solving.status import judge

POLICY = SimpleNamespace(box=SimpleNamespace(low=[0.0]))
PASSED, FAILED = Certificate(1e-4, 1.0, "exact"), Certificate(0.3, 1.0, "second method")
FREE, SIZED, DEMANDING = Settings(), Settings(nodes=21), Settings(tolerance=1e-6)


def outcome(certificate, **facts):
    return Outcome(POLICY, method="fipde", certificate=certificate, **facts)


@pytest.mark.parametrize(
    ("found", "settings", "status"),
    [
        (outcome(PASSED), FREE, "converged"),
        (outcome(PASSED), SIZED, "converged"),
        (outcome(FAILED), FREE, "not_converged"),
        (outcome(FAILED), SIZED, "completed"),
        (outcome(Certificate.missing()), FREE, "not_converged"),
        (outcome(None), FREE, "completed"),
        (outcome(PASSED, fixed_work=True), FREE, "completed"),
        (outcome(FAILED, fixed_work=True), FREE, "completed"),
        (outcome(PASSED, unmet_rule="It stalled."), FREE, "converged"),
        (outcome(PASSED, unmet_rule="It stalled."), DEMANDING, "not_converged"),
        (outcome(PASSED, unmet_rule="It stalled."), SIZED, "not_converged"),
        (outcome(PASSED, failure="A part failed."), FREE, "not_converged"),
        (outcome(FAILED, cycling=True), SIZED, "not_converged"),
        (outcome(FAILED, cycling=True, fixed_work=True), SIZED, "completed"),
        (outcome(PASSED, out_of_time=True), FREE, "converged"),
        (outcome(FAILED, out_of_time=True, fixed_work=True), SIZED, "not_converged"),
        (Outcome(failure="It blew up."), FREE, "diverged"),
        (Outcome(failure="No control yet.", out_of_time=True), FREE, "not_converged"),
    ],
)
def test_statuses(found, settings, status):
    assert judge(found, settings).status == status


def test_a_rivals_large_gap_is_a_result():
    assert judge(outcome(FAILED), Settings("emreg"), rival=True).status == "completed"


def test_converged_never_stands_beside_a_failed_check_and_no_failure_is_silent():
    checks = [None, PASSED, FAILED, Certificate.missing(), Certificate(math.nan, 1.0, "refinement")]
    texts, flags = (None, "Why."), (False, True)
    for check, failure, unmet, fixed, cycling, rival, settings in product(
        checks, texts, texts, flags, flags, flags, (FREE, SIZED, DEMANDING)
    ):
        found = outcome(check, failure=failure, unmet_rule=unmet, fixed_work=fixed, cycling=cycling)
        verdict = judge(found, settings, rival)
        assert verdict.status != "converged" or check is PASSED
        assert (verdict.failure is not None) == (verdict.status == "not_converged")
        if check not in (None, PASSED):
            assert check.describe() in " ".join([verdict.failure or "", *verdict.warnings])


def test_a_limit_that_was_met_replaces_the_usual_remedy():
    assert "Try --method hjb" in judge(outcome(FAILED), FREE).failure
    assert judge(outcome(FAILED), FREE, limit="Time ran out.").failure == f"Time ran out. {FAILED.describe()}"
    assert judge(outcome(PASSED), FREE, limit="Time ran out.").warnings == ("Time ran out.",)


def test_one_module_writes_the_status():
    writers = [path.name for path in (ROOT / "fipde_cli").rglob("*.py") if re.search(r"Verdict\(", path.read_text())]
    assert writers == ["status.py"]
