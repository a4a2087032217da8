"""The files that a resumed run keeps from before get the rule for its own settings."""

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_crc import (
    CalibrationWarning,
    ConformalRiskControl,
    MultigroupDebias,
    SensitivityLoss,
    SpecificityLoss,
    calibrate,
    load_calibration,
)
from lightning_crc.callbacks import saved_files
from tests.callbacks.helpers import Model, dataset, loader, trainer

pytestmark = pytest.mark.filterwarnings("ignore::lightning_crc.CalibrationWarning")


def fit(folder, callback, epochs, width=2):
    """Train or resume, and give the two files of the first run, which stay the best."""
    saver = ModelCheckpoint(folder, monitor="epoch_number", save_top_k=2, save_last=True)
    run = trainer(folder, [callback, saver], max_epochs=epochs)
    run.fit(Model(width=width), loader(16), loader(120, 1, 60), ckpt_path="last" if epochs > 2 else None)
    return list(saver.best_k_models)


def control(loss=SensitivityLoss, alpha=0.3, **options):
    return ConformalRiskControl(loss(), alpha, name="rule", **options)


def full_disk(*_, **__):
    raise OSError("No space left on device")


@pytest.mark.parametrize(
    ("loss", "alpha", "options"),
    [(SensitivityLoss, 0.05, {}), (SpecificityLoss, 0.3, {}), (SensitivityLoss, 0.3, {"method": "ltt"})],
)
def test_kept_files_get_the_new_rule(loss, alpha, options, tmp_path):
    paths = fit(tmp_path, control(), 2)
    assert fit(tmp_path, control(loss, alpha, **options), 3) == paths
    x, y, _ = dataset(120, 1).tensors
    for path in paths:
        with torch.no_grad():
            scores = Model.load_from_checkpoint(path, map_location="cpu").eval()(x)
        assert load_calibration(path).cut == pytest.approx(calibrate(loss()(scores, y), alpha, **options).cut)


def test_kept_files_get_the_new_debiasing(tmp_path):
    fit(tmp_path, MultigroupDebias(from_logits=True, n_bootstrap=5), 2, width=3)
    paths = fit(tmp_path, MultigroupDebias(from_logits=True, n_bootstrap=5, ridge=0.5), 3, width=3)
    assert [load_calibration(path).ridge for path in paths] == [0.5, 0.5]


def test_files_with_the_same_settings_are_not_written_again(job, tmp_path, monkeypatch):
    paths = fit(tmp_path, job.callback(), 2, job.width)
    rewritten = []
    monkeypatch.setattr(saved_files, "set_entry", lambda path, *_, **__: rewritten.append(path))
    fit(tmp_path, job.callback(), 3, job.width)
    assert not set(paths) & set(rewritten)


def test_a_file_that_keeps_its_old_rule_is_warned_about(tmp_path, monkeypatch):
    paths = fit(tmp_path, control(), 2)
    monkeypatch.setattr(saved_files, "set_entry", full_disk)
    with pytest.warns(CalibrationWarning, match=r"still holds .* `alpha` is 0.3, not 0.05.*No space"):
        fit(tmp_path, control(alpha=0.05), 3)
    assert load_calibration(paths[0]).alpha == 0.3
