"""Checkpoints that the release a7eaa6b wrote."""

import shutil

import pytest
import torch

from lightning_crc import CalibrationWarning, CheckpointError, DiceLoss, load_calibration, save_calibration
from tests.release import cases as first
from tests.release.format_2 import FOLDER
from tests.release.observe import assert_close, assert_holds
from tests.release.second import cases
from tests.release.second.observe import decisions, expected, logged_by_test, resumed

KEY = "conformal_risk_control"
FILES = {
    "trained": (first.Model, {"fdr", "lesion", "multigroup"}),
    "unfinished": (first.Model, {"fdr"}),
    "weights_only": (first.Model, {"fdr", "late"}),
    "adapter": (cases.Adapter, {"fdr"}),
    "extra_state": (first.ModelWithNotes, {"fdr"}),
    "both_formats": (first.Model, {"fdr", "multigroup", "fnr", "erm"}),
}


@pytest.fixture
def copy(tmp_path):
    return lambda name: shutil.copyfile(FOLDER / "checkpoints" / f"{name}.ckpt", tmp_path / f"{name}.ckpt")


def read(path):
    return torch.load(path, weights_only=path.stem != "extra_state")


def restored(path):
    model = FILES[path.stem][0]()
    model.load_state_dict(read(path)["state_dict"], strict=path.stem != "adapter")
    return model


@pytest.mark.parametrize("name", FILES)
def test_each_calibration_opens_whole(name, copy):
    path = copy(name)
    calibrations = read(path)[KEY]["calibrations"]
    assert set(calibrations) == FILES[name][1]
    for key, stored in calibrations.items():
        assert_holds(load_calibration(path, name=key), stored)


@pytest.mark.filterwarnings("error::lightning_crc.CalibrationWarning")
@pytest.mark.parametrize("name", FILES)
def test_a_rule_fits_the_restored_model_and_decides_alike(name, copy):
    path = copy(name)
    rule, model, inputs = load_calibration(path, name="fdr"), restored(path), cases.SOURCES["fdr"].outputs()
    assert decisions(rule.predict(inputs)) == expected("checkpoints")[name]
    assert torch.equal(rule.wrap(model)(inputs), rule.predict(model(inputs)))


def test_a_frozen_weight_outside_the_file_is_still_checked(copy):
    path = copy("adapter")
    model = restored(path)
    model.gain.data += 1
    with pytest.warns(CalibrationWarning):
        load_calibration(path).wrap(model)


def test_a_missing_calibration_gives_its_stored_reason(copy):
    path = copy("unfinished")
    with pytest.raises(CheckpointError) as error:
        load_calibration(path, name="late")
    assert read(path)[KEY]["missing"]["late"] in str(error.value)


@pytest.mark.usefixtures("quiet")
def test_testing_logs_the_same_values(copy):
    assert_close(logged_by_test(copy("trained")), expected("checkpoints")["logged"], rel=1e-6)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(("name", "callbacks"), [("trained", cases.callbacks), ("unfinished", cases.late_callbacks)])
def test_training_resumes(name, callbacks, copy, tmp_path):
    trainer, calibrations = resumed(copy(name), callbacks())
    assert trainer.global_step == 4
    assert_close(calibrations, expected("checkpoints")[f"resumed_{name}"], rel=1e-4)  # Training rounds by machine.
    trainer.save_checkpoint(tmp_path / "later.ckpt")
    later = load_calibration(tmp_path / "later.ckpt", name="fdr")
    assert later.cut == expected("checkpoints")[f"resumed_{name}"]["fdr"]["cut"]


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("name", FILES)
def test_adding_a_calibration_keeps_the_others(name, copy):
    path = copy(name)
    model, before = restored(path), read(path)[KEY]
    added = cases.of_model(model, DiceLoss(thresholds=41))
    save_calibration(added, path, model=model)
    assert load_calibration(path, name="dice") == added
    for key, stored in before["calibrations"].items():
        assert_holds(load_calibration(path, name=key), stored)
    assert read(path)[KEY]["missing"] == before["missing"]


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("name", expected("fingerprints"))
def test_weights_have_the_same_fingerprint(name):
    assert first.of_model(cases.FINGERPRINTED[name]()).fingerprint == expected("fingerprints")[name]
