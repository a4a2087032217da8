"""Checkpoints that a Trainer wrote with the release 2d2957d."""

import shutil
import warnings

import pytest
import torch

from lightning_crc import CalibrationWarning, CheckpointError, FNRLoss, load_calibration, save_calibration
from tests.release import cases
from tests.release.observe import FIXTURES, assert_close, assert_holds, decisions, expected, logged_by_test, resumed

KEY = "conformal_risk_control"
FILES = {
    "trained": (cases.Model, {"fdr", "multigroup"}),
    "unfinished": (cases.Model, {"fdr"}),
    "extra_state": (cases.ModelWithNotes, {"fdr"}),
}


@pytest.fixture
def copy(tmp_path):
    return lambda name: shutil.copyfile(FIXTURES / "checkpoints" / f"{name}.ckpt", tmp_path / f"{name}.ckpt")


def restore(name, path):
    checkpoint, model = torch.load(path, weights_only=name != "extra_state"), FILES[name][0]()
    model.load_state_dict(checkpoint["state_dict"])
    return model, checkpoint[KEY]


@pytest.mark.parametrize("name", FILES)
def test_each_calibration_opens_whole_and_fits_the_restored_model(name, copy):
    path, trust = copy(name), {"weights_only": name != "extra_state"}
    model, entry = restore(name, path)
    assert set(entry["calibrations"]) == FILES[name][1]
    for key, stored in entry["calibrations"].items():
        assert_holds(load_calibration(path, name=key, **trust), stored)
    with warnings.catch_warnings():
        warnings.simplefilter("error", CalibrationWarning)
        wrapped = load_calibration(path, name="fdr", **trust).wrap(model)
    assert decisions(wrapped(cases.SOURCES["fdr"].outputs())) == expected("checkpoints")["decisions"]


def test_other_weights_are_still_noticed(copy):
    with pytest.warns(CalibrationWarning):
        load_calibration(copy("trained"), name="fdr").wrap(cases.Model())


def test_a_missing_calibration_gives_its_stored_reason(copy):
    path = copy("unfinished")
    with pytest.raises(CheckpointError) as error:
        load_calibration(path, name="late")
    assert torch.load(path)[KEY]["missing"]["late"] in str(error.value)


def test_an_object_in_the_state_dict_needs_no_trust(copy):
    path = copy("extra_state")
    assert load_calibration(path) == load_calibration(path, weights_only=False)


def test_testing_logs_the_same_values(copy):
    assert_close(logged_by_test(copy("trained")), expected("checkpoints")["logged"], rel=1e-6)


def test_training_resumes(copy, tmp_path):
    trainer, calibrations = resumed(copy("trained"))
    assert trainer.global_step == 4
    assert_close(calibrations, expected("checkpoints")["resumed"], rel=1e-4)  # Training rounds by machine.
    trainer.save_checkpoint(tmp_path / "later.ckpt")
    assert load_calibration(tmp_path / "later.ckpt", name="fdr").threshold == calibrations["fdr"]["threshold"]


@pytest.mark.parametrize("name", FILES)
def test_adding_a_calibration_keeps_the_others(name, copy):
    path, trust = copy(name), {"weights_only": name != "extra_state"}
    model, before = restore(name, path)
    added = cases.of_model(model, FNRLoss(thresholds=41))
    save_calibration(added, path, **trust)
    assert load_calibration(path, name="fnr", **trust) == added
    for key, stored in before["calibrations"].items():
        assert_holds(load_calibration(path, name=key, **trust), stored)
    assert restore(name, path)[1]["missing"] == before["missing"]


@pytest.mark.parametrize("name", expected("fingerprints"))
def test_weights_have_the_same_fingerprint(name):
    assert cases.of_model(cases.FINGERPRINTED[name]()).fingerprint == expected("fingerprints")[name]
