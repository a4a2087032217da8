"""The files of format 3 open whole, decide as they did, and go on where they stopped."""

import json
import shutil
import warnings

import pytest
import torch

import lightning_crc as crc
from tests.release import cases, format_3
from tests.release.format_3 import FOLDER, KEY, MONITORS, RECORDS, SAVED_AFTER
from tests.release.observe import KINDS, assert_close, assert_holds, decisions, expected, numbers, read_record
from tests.release.second.observe import SOLVER

pytestmark = pytest.mark.usefixtures("quiet")

CHECKPOINT = FOLDER / "trained.ckpt"


def read(name):
    return read_record(FOLDER / "records" / f"{name}.json")


def stored(name):
    return expected(f"records/{name}", FOLDER)


def stored_entry():
    return torch.load(CHECKPOINT, weights_only=True)[KEY]


def resumed_monitor(name, **options):
    return crc.RiskMonitor.from_json((FOLDER / "monitors" / f"{name}.json").read_bytes(), **options)


@pytest.mark.parametrize("name", RECORDS)
def test_a_record_opens_and_is_written_back_whole(name):
    record = read(name)
    assert_holds(record, stored(name))
    assert_holds(type(record).from_json(record.to_json()), stored(name))


@pytest.mark.parametrize("name", RECORDS)
def test_a_record_decides_and_evaluates_alike(name):
    assert_close(format_3.applied(name, read(name)), expected("records", FOLDER)[name], SOLVER)


@pytest.mark.parametrize("name", RECORDS)
def test_a_call_gives_the_numbers_of_its_record(name):
    assert_close(numbers(format_3.made(name)), numbers(read(name)), SOLVER)


def test_the_records_cover_what_the_format_added():
    records = [*map(stored, RECORDS), *stored_entry()["calibrations"].values()]
    assert {record["version"] for record in records} == {3}
    assert {record["kind"] for record in records} == set(KINDS)
    outcomes = {check["outcome"] for record in records for check in record["check_results"]}
    assert outcomes == {"passed", "failed", "not checked"}
    thresholds = [record for record in records if record["kind"] == "threshold"]
    for field in ("statement_parts", "score_sizes"):
        assert any(record[field] for record in thresholds), field
    for field in ("mean_weight", "prevalence"):
        assert {type(record[field]) for record in thresholds} == {type(None), float, list}, field
    assert {len(share) for record in thresholds for share in record["shares"]} == {0, 1, 2}
    values = {"rule": "detection", "status": "unreachable", "guarantee": "none", "procedure": "ladder"}
    for field, value in values.items():
        assert any(record[field] == value for record in thresholds), field


@pytest.mark.parametrize("name", expected("checkpoint", FOLDER))
def test_a_checkpoints_record_opens_whole_and_decides_alike(name):
    record = crc.load_calibration(CHECKPOINT, name=name)
    assert_holds(record, stored_entry()["calibrations"][name])
    assert_close(format_3.applied(name, record), expected("checkpoint", FOLDER)[name], SOLVER)


def test_a_checkpoints_record_wraps_the_restored_model_without_a_warning():
    model = cases.Model.load_from_checkpoint(CHECKPOINT, map_location="cpu")
    record = crc.load_calibration(CHECKPOINT, name="fdr")
    inputs = cases.SOURCES["fdr"].outputs()
    with warnings.catch_warnings():
        warnings.simplefilter("error", crc.CalibrationWarning)
        assert decisions(record.wrap(model)(inputs)) == decisions(record.predict(model(inputs)))


def test_adding_a_calibration_keeps_the_rest_of_the_entry(tmp_path):
    path = shutil.copyfile(CHECKPOINT, tmp_path / "copy.ckpt")
    crc.save_calibration(crc.load_calibration(path, name="fdr"), path, name="again")
    entry = torch.load(path, weights_only=True)[KEY]
    del entry["calibrations"]["again"]
    assert entry | {"version": 3} == stored_entry()


@pytest.mark.parametrize("is_redrawn", [False, True])
def test_a_resumed_fit_tells_the_stored_splits_from_others(is_redrawn):
    _, calibrations = format_3.fitted(epochs=3, is_redrawn=is_redrawn, ckpt_path=CHECKPOINT)
    assert calibrations.keys() == stored_entry()["splits"].keys()
    for record in calibrations.values():
        assert (record.checks["unseen"] == "failed") == is_redrawn, record.name


@pytest.mark.parametrize("name", [*MONITORS, "command"])
def test_a_monitor_is_written_back_whole(name):
    then = expected(f"monitors/{name}", FOLDER)
    now = json.loads(resumed_monitor(name).to_json())
    assert_holds(now, {key: value for key, value in then.items() if key != "command"})


@pytest.mark.parametrize("name", MONITORS)
def test_a_resumed_monitor_rings_where_one_that_never_stopped_did(name):
    monitor = resumed_monitor(name, calibration=format_3.monitor_of(name, read).calibration)
    assert (monitor.risk_alarm, monitor.shift_alarm) == (None, None)
    format_3.feed(name, monitor, slice(SAVED_AFTER, None))
    assert min(monitor.risk_alarm, monitor.shift_alarm) > SAVED_AFTER
    assert format_3.alarms(monitor) == expected("monitors", FOLDER)[name]


def test_a_resumed_monitor_knows_its_open_unit_by_the_id():
    preds = format_3.CALLS["skipped"][1][0]
    with pytest.raises(ValueError, match="a unit returns after another"):
        resumed_monitor("open_unit").update(preds[:2], unit=["another", format_3.UNITS[SAVED_AFTER]])


def test_the_command_does_not_count_again_the_rows_that_its_state_has_seen(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copyfile(FOLDER / "monitors" / "command.json", "earlier.json")
    state = json.loads(format_3.watched_by_command(40, "monitor.resume=earlier.json").read_bytes())
    assert (state["labelled"]["examples"], state["unlabelled"]["examples"]) == (40, 40)
    assert len(state["command"]["deliveries"]) == 2
