"""JSON records that the release a7eaa6b wrote."""

import json

import pytest

from tests.release.format_2 import FOLDER
from tests.release.observe import KINDS, assert_close, assert_holds, read_record
from tests.release.second import cases
from tests.release.second.observe import ROUNDING, expected, in_use, triage_in_use

pytestmark = pytest.mark.usefixtures("quiet")


def read(name):
    return read_record(FOLDER / "records" / f"{name}.json")


def stored(name):
    return json.loads((FOLDER / "records" / f"{name}.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", cases.RECORDS)
def test_a_record_opens_whole(name):
    assert_holds(read(name), stored(name))


@pytest.mark.parametrize("name", cases.RECORDS)
def test_a_record_is_written_back_whole(name):
    record = read(name)
    again = type(record).from_json(record.to_json())
    assert again == record
    assert_holds(again, stored(name))


@pytest.mark.parametrize("name", expected("records"))
def test_a_record_decides_and_evaluates_alike(name):
    assert_close(in_use(name, read(name)), expected("records")[name], ROUNDING)


@pytest.mark.parametrize("name", expected("triages"))
def test_two_records_join_into_the_same_triage(name):
    assert_close(triage_in_use(name, cases.triage(name, read)), expected("triages")[name], ROUNDING)


def test_the_records_cover_the_format():
    records = [stored(name) for name in cases.RECORDS]
    assert {record["version"] for record in records} == {2}
    assert {record["kind"] for record in records} == set(KINDS)
    assert {record["kind"] for record in records if record["guarantee"] == "approximate"} == {"threshold", "multigroup"}
    thresholds = [record for record in records if record["kind"] == "threshold"]
    for field, values in {
        "method": {"proved", "crc-c", "crc", "erm", "monotone", "certified", "ltt"},
        "rule": {"threshold", "multilabel", "multiclass", "selective", "custom"},
        "scale": {"log-odds", "probability", "raw"},
        "guarantee": {"proved", "high-probability", "estimated", "approximate"},
        "status": {"ok", "vacuous"},
        "class_dim": {1, -1},
        "scores_from": {"forward", "step", None},
    }.items():
        assert {record[field] for record in thresholds} >= values, field
    for field in ("class_n", "classes", "cost", "warnings", "fingerprint", "scores_at", "precision"):
        assert any(record[field] for record in thresholds), field
