"""A record's guarantee, statement and warnings follow from its checks."""

import dataclasses
from pathlib import Path

import pytest

from lightning_crc import Calibration, FNRLoss, calibrate
from lightning_crc.calibration.checks import Check, checks_of_both, verdicts
from lightning_crc.calibration.record import with_checks
from tests.losses.cases import masks

FIXTURES = Path(__file__).parents[1] / "fixtures"
NOTHING_CHECKED = dict.fromkeys(("unseen", "distinct", "selection", "scores", "state"), "not checked")
LEAK = Check("unseen", "failed", "it was trained on", "Split it.")
REPEAT = Check("distinct", "failed", "it repeats")


@pytest.fixture
def record():
    return calibrate(FNRLoss()(*masks(200)), 0.1)


@pytest.mark.parametrize("path", ["release_1/records/approximate.json", "release_2/sensitivity.json"])
def test_an_older_record_has_nothing_checked(path):
    assert Calibration.from_json((FIXTURES / path).read_bytes()).checks == NOTHING_CHECKED


@pytest.mark.parametrize("outcome", ["passed", "not checked"])
def test_only_a_failure_changes_the_result(record, outcome):
    checked = with_checks(record, [Check("unseen", outcome, "of the evidence")])
    assert checked == record
    assert checked.checks == NOTHING_CHECKED | {"unseen": outcome}


def test_a_failure_outweighs_a_pass(record):
    passed = Check("unseen", "passed", "the indices differ")
    for checks in ([LEAK, passed], [passed, LEAK]):
        assert with_checks(record, checks).checks["unseen"] == "failed"


def test_each_failure_is_warned_about_once(record):
    checked = with_checks(with_checks(record, [LEAK, REPEAT, LEAK]), [REPEAT])
    assert checked.warnings == (
        "The guarantee is only approximate, because it was trained on. Split it.",
        "The guarantee is only approximate, because it repeats.",
    )


def test_a_record_from_json_can_still_lose_its_proof(record):
    checked = with_checks(Calibration.from_json(record.to_json()), [LEAK])
    assert checked.guarantee == "approximate"
    assert "Proved" not in checked.statement
    assert "because it was trained on" in checked.statement


def test_checks_survive_json(record):
    checked = with_checks(record, [LEAK, Check("scores", "passed", "they replay")])
    assert Calibration.from_json(checked.to_json()).check_results == checked.check_results


def line_of(record, start):
    [line] = [line for line in str(record).splitlines() if line.startswith(start)]
    return line


def test_print_tells_a_pass_from_what_was_not_checked(record):
    findings = [Check("unseen", "passed", "no patient was in training"), Check("state", "not checked", "none is saved")]
    checked = with_checks(record, findings)
    assert line_of(checked, "Checked:") == "Checked: no patient was in training."
    assert "training" not in line_of(checked, "Not checked:")
    assert "that the saved model is the one measured (none is saved)" in line_of(checked, "Not checked:")


def test_print_never_claims_that_new_data_was_checked(record):
    checked = with_checks(record, [Check(name, "passed", "") for name in NOTHING_CHECKED])
    assert line_of(checked, "Not checked:") == "Not checked: that new data is like the calibration data."


def test_print_gives_a_failure_with_its_fix_once(record):
    checked = with_checks(record, [LEAK, Check("unseen", "passed", "the indices differ")])
    assert line_of(checked, "Failed:") == "Failed: it was trained on. Split it."
    assert str(checked).count("Split it.") == 1
    assert "the indices differ" not in str(checked)


def test_print_keeps_the_other_warnings(record):
    checked = with_checks(dataclasses.replace(record, warnings=("Too few.",)), [LEAK])
    assert line_of(checked, "Warning:") == "Warning: Too few."


def test_a_rule_of_two_results_passes_only_what_both_passed():
    both = Check("scores", "passed", "they replay")
    joined = checks_of_both([both, Check("state", "passed", "it restores")], [both, LEAK])
    assert verdicts(joined) == NOTHING_CHECKED | {"scores": "passed", "unseen": "failed"}
