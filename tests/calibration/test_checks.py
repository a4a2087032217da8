"""A record's guarantee, statement and warnings follow from its checks."""

from pathlib import Path

import pytest

from lightning_crc import Calibration, FNRLoss, calibrate
from lightning_crc.calibration.checks import Check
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
