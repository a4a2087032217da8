"""JSON records that the release 2d2957d wrote."""

import json

import pytest

from tests.release import cases
from tests.release.observe import FIXTURES, KINDS, assert_close, assert_holds, expected, stored_in_use

NAMES = [*cases.RECORDS, "approximate"]


def read(name):
    text = (FIXTURES / "records" / f"{name}.json").read_text(encoding="utf-8")
    stored = json.loads(text)
    return KINDS[stored["kind"]].from_json(text), stored


@pytest.mark.parametrize("name", NAMES)
def test_a_record_opens_whole_and_is_written_back_whole(name):
    record, stored = read(name)
    assert_holds(record, stored)
    again = type(record).from_json(record.to_json())
    assert again == record
    assert_holds(again, stored)
    assert_holds(json.loads(record.to_json()), stored)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("name", expected("records"))
def test_a_record_decides_and_evaluates_alike(name):
    assert_close(stored_in_use(name, read(name)[0]), expected("records")[name])


def test_the_records_cover_the_format():
    records = [read(name)[1] for name in NAMES]
    assert {record["kind"] for record in records} == set(KINDS)
    thresholds = [record for record in records if record["kind"] == "threshold"]
    for field, values in {
        "method": {"crc-c", "crc", "erm", "monotone", "certified", "ltt"},
        "beta_source": {"bootstrap", "discretisation", "lipschitz", "selective", "user", None},
        "rule": {"threshold", "multilabel", "multiclass", "selective", "custom"},
        "scale": {"log-odds", "probability", "raw"},
        "guarantee": {"proved", "high-probability", "estimated", "approximate"},
        "status": {"ok", "vacuous"},
    }.items():
        assert {record[field] for record in thresholds} == values
    for field in ("class_n", "warnings", "fingerprint", "method_settings"):
        assert any(record[field] for record in thresholds), field
    assert all(cut in [record["cut"] for record in thresholds] for cut in ("inf", "-inf"))
