import csv
import warnings

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, TensorDataset

from lightning_crc import CalibrationWarning, ConformalRiskControl, FDRLoss, IoULoss, load_calibration
from tests.callbacks.helpers import Model, dataset, loader, trainer
from tests.losses.cases import label_maps


def trained(folder, job, weights_only=False, **settings):
    saver = ModelCheckpoint(folder, monitor="epoch_number", save_weights_only=weights_only)
    run = trainer(folder, [job.callback(dataloader=loader(400, 1, 100)), saver], **settings)
    run.fit(job.model(), loader(16), loader(4))
    return run, saver.best_model_path


@pytest.mark.parametrize("weights_only", [False, True])
def test_the_stored_rule_is_measured_and_never_recalibrated(job, weights_only, tmp_path):
    _, path = trained(tmp_path, job, weights_only)
    callback, stored, model = job.callback(), load_calibration(path), job.model()
    with warnings.catch_warnings():
        warnings.simplefilter("error", CalibrationWarning)
        (logged,) = trainer(tmp_path, [callback]).test(model, loader(300, 7, 100), ckpt_path=path, verbose=False)
    assert callback.calibration == stored
    x, y, groups = dataset(300, 7).tensors
    preds = model.eval()(x).detach()
    if job.name == "selective":
        decided = stored.predict(preds)
        key, errors = "test_risk{}", (decided != y)[decided >= 0].double().numpy()
    else:
        key, errors = "test_bias{}/group 1", (stored.predict(preds, groups) - y)[1::2].numpy()
    assert logged[f"crc/{job.name}/{key.format('')}"] == pytest.approx(errors.mean(), abs=1e-6)
    assert logged[f"crc/{job.name}/{key.format('_stderr')}"] == pytest.approx(
        errors.std() / len(errors) ** 0.5, rel=0.01
    )


def test_a_shift_is_warned_about_on_each_loader(job, tmp_path):
    run, path = trained(tmp_path, job)
    x, y, groups = dataset(300, 7).tensors
    shifted = DataLoader(TensorDataset(x, torch.ones_like(y), groups), 100)
    with pytest.warns(CalibrationWarning, match="clearly above"):
        logged = run.test(job.model(), [loader(50), shifted], ckpt_path=path, verbose=False)
    assert {key.split("dataloader_idx_")[1][0] for key in logged[0]} == {"0", "1"}


def test_weights_without_a_calibration_log_no_risk(job, tmp_path):
    run, path = trained(tmp_path, job)
    checkpoint = torch.load(path, weights_only=True)
    checkpoint["state_dict"]["weight"] += 1
    torch.save(checkpoint, path)
    for ckpt_path, reason in [(None, "Pass `ckpt_path=`"), (path, "changed after calibration")]:
        with pytest.warns(CalibrationWarning, match=reason):
            assert run.test(job.model(), loader(50), ckpt_path=ckpt_path, verbose=False) == [{}]


def test_values_reach_csv_and_tensorboard(job, tmp_path):
    table, board, callback = CSVLogger(tmp_path), TensorBoardLogger(tmp_path / "board"), job.callback()
    run, model = trainer(tmp_path, [callback], logger=[table, board]), job.model()
    run.fit(model, loader(16), loader(60, 1))
    run.test(model, loader(60, 2), verbose=False)
    with open(f"{table.log_dir}/metrics.csv") as file:
        rows = list(csv.DictReader(file))
    events = EventAccumulator(board.log_dir).Reload()
    beta = f"crc/{job.name}/beta"
    from_table = [float(row[beta]) for row in rows if row[beta]]
    assert len(from_table) == 3
    assert from_table[-1] == callback.calibration.beta
    assert [event.value for event in events.Scalars(beta)] == pytest.approx(from_table)
    keys = ["threshold", "risk", "test_risk", "test_risk_stderr"] if job.name == "selective" else ["test_bias/group 0"]
    assert {f"crc/{job.name}/{key}" for key in keys} <= set(rows[0]) & set(events.Tags()["scalars"])


class PassThrough(Model):
    def forward(self, x):
        return x


@pytest.mark.usefixtures("quiet")
def test_each_class_is_tested_at_its_stored_cut_whatever_the_callbacks_grid(tmp_path):
    first = trainer(tmp_path, [ConformalRiskControl(FDRLoss("multiclass", num_classes=3), 0.1, n_bootstrap=20)])
    first.validate(PassThrough(), DataLoader(TensorDataset(*label_maps(80)), 40), verbose=False)
    first.save_checkpoint(tmp_path / "m.ckpt")
    held_out = label_maps(50)
    expected = load_calibration(tmp_path / "m.ckpt").evaluate(FDRLoss("multiclass", num_classes=3)(*held_out))

    def test(loss, alpha):
        run = trainer(tmp_path, [ConformalRiskControl(loss, alpha, name="fdr")])
        return run.test(
            PassThrough(), DataLoader(TensorDataset(*held_out), 9), ckpt_path=tmp_path / "m.ckpt", verbose=False
        )[0]

    with pytest.warns(CalibrationWarning, match="the stored one, for α = 0.1"):
        logged = test(FDRLoss("multiclass", num_classes=3, thresholds=3), 0.5)
    assert [logged[f"crc/fdr/test_risk/{index}"] for index in range(3)] == pytest.approx(expected.risk)
    with pytest.raises(ValueError, match="is for FDRLoss"):
        test(IoULoss("multiclass", num_classes=3), None)
