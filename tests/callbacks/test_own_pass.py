"""A pass of the callback's own sees what validation would, and changes nothing."""

from collections import defaultdict

import pytest
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

from lightning_crc import CalibrationWarning, ConformalRiskControl, SelectiveLoss, calibrate_model, load_calibration
from tests.callbacks.helpers import Model, dataset, essence, loader, trainer

VALIDATION = dataset(20, 1)


def test_training_augmentation_stays_off(job, tmp_path):
    class Augments(Model):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [batch[0] + self.trainer.training * torch.randn_like(batch[0]), *batch[1:]]

    run = trainer(tmp_path, [job.callback(dataloader=loader(20, 1))])
    run.fit(job.model(Augments), loader(16), loader(4))
    job.check_file(run.checkpoint_callback.best_model_path, VALIDATION)


def test_weights_swapped_by_hand_for_validation_are_left_alone(job, tmp_path):
    class Swaps(Model):
        def on_validation_model_eval(self):
            self.eval().weight.data.mul_(2)

        def on_validation_model_train(self):
            self.train().weight.data.div_(2)

    weights = []
    for callbacks in ([], [job.callback(dataloader=loader(20, 1))], [job.callback()]):
        torch.manual_seed(0)
        run = trainer(tmp_path, callbacks)
        run.fit(job.model(Swaps), loader(16), loader(20, 1))
        weights.append(run.lightning_module.weight.tolist())
        assert not callbacks or job.check_file(run.checkpoint_callback.best_model_path, VALIDATION)
    assert weights[0] == weights[1] == weights[2]


def test_what_the_step_accumulates_is_undone(job, tmp_path):
    class Counts(Model):
        def __init__(self, **settings):
            super().__init__(**settings)
            self.seen, self.calls = defaultdict(list), 0

        def validation_step(self, batch, batch_idx):
            self.seen["all"].append(len(batch[0]))
            self.calls += 1
            return super().validation_step(batch, batch_idx)

    model = job.model(Counts)
    trainer(tmp_path, [job.callback(dataloader=loader(20, 1))], max_epochs=1).fit(model, loader(16), loader(3))
    assert (model.seen, model.calls) == ({"all": [3, 3]}, 2)


def test_a_step_that_needs_its_hooks_gets_the_cause(job, tmp_path):
    class NeedsHook(Model):
        def on_validation_epoch_start(self):
            self.outputs = []

        def validation_step(self, batch, batch_idx):
            self.outputs.append(batch)

    run = trainer(tmp_path, [job.callback(dataloader=loader(20, 1))], num_sanity_val_steps=0)
    with pytest.raises(ValueError, match="without the module's `on_validation_"):
        run.fit(job.model(NeedsHook), loader(16), loader(4))


def test_validate_finishes_before_the_data_module_closes(job, tmp_path):
    data = list(loader(20, 1))

    class Closes(LightningDataModule):
        def val_dataloader(self):
            return loader(4)

        def teardown(self, stage):
            data.clear()

    callback = job.callback(dataloader=data)
    trainer(tmp_path, [callback]).validate(job.model(), datamodule=Closes(), verbose=False)
    assert callback.calibration.n == 20


@pytest.mark.usefixtures("quiet")
def test_calibrate_model_applies_the_batch_hooks_as_validation_does(tmp_path):
    class Normalises(Model):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0] / 3, batch[1]

    model, callback = Normalises(), ConformalRiskControl(SelectiveLoss(), 0.2)
    trainer(tmp_path, [callback]).validate(model, loader(40), verbose=False)
    assert calibrate_model(model, loader(40), SelectiveLoss(), 0.2) == callback.calibration


class Repeats(Model):
    def validation_step(self, batch, batch_idx):
        return [torch.cat([part, part]) for part in super().validation_step(batch, batch_idx)]


class FirstOfTwo(Model):
    def validation_step(self, batch, batch_idx):
        return super().validation_step(batch[0], batch_idx)


@pytest.mark.parametrize(
    ("kind", "data", "reason"),
    [
        (Repeats, loader(20), "more rows of outputs than examples"),
        (FirstOfTwo, CombinedLoader([loader(8), loader(40)], "max_size_cycle"), "more rows of outputs than examples"),
        (Model, loader(20, sampler=WeightedRandomSampler(torch.ones(20), 200)), "repeats or reweights"),
    ],
)
def test_rows_that_are_not_distinct_examples_lose_the_guarantee(job, kind, data, reason, tmp_path):
    callback = job.callback()
    with pytest.warns(CalibrationWarning, match=reason):
        trainer(tmp_path, [callback], max_epochs=1).fit(job.model(kind), loader(16), data)
    assert callback.calibration.guarantee == "approximate"
    assert reason in callback.calibration.statement


@pytest.mark.usefixtures("quiet")
def test_calibrate_model_notices_flattened_pixels():
    images = DataLoader(TensorDataset(torch.randn(8, 100), torch.randint(2, (8, 100))), 4)
    result = calibrate_model(
        torch.nn.Identity(),
        images,
        SelectiveLoss(),
        0.4,
        method="ltt",
        extract=lambda _, b, __: [x.flatten() for x in b],
    )
    assert (result.n, result.guarantee) == (800, "approximate")


@pytest.mark.parametrize("shared", ["validation", "training"])
def test_a_split_that_is_not_kept_apart_is_only_approximate(job, shared, tmp_path):
    loaders = {"training": loader(16), "validation": loader(20, 1)}
    callback = job.callback(dataloader=DataLoader(loaders[shared].dataset, 5))
    trainer(tmp_path, [callback, ModelCheckpoint(monitor="epoch_number")]).fit(job.model(), *loaders.values())
    assert callback.calibration.guarantee == "approximate"
    assert shared in callback.calibration.statement


def test_resuming_a_finished_run_keeps_the_caveat(job, tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="epoch_number", save_last=True, mode="max")
    trainer(tmp_path, [job.callback(), saver]).fit(job.model(), loader(16), loader(20, 1))
    callback, stored = job.callback(), load_calibration(saver.last_model_path)
    trainer(tmp_path, [callback]).fit(job.model(), loader(16), loader(20, 1), ckpt_path=saver.last_model_path)
    assert (essence(callback.calibration), callback.calibration.guarantee) == (essence(stored), "approximate")


def test_a_monitored_value_is_nan_when_calibration_fails(job, tmp_path):
    class FailsTwice(Model):
        def validation_step(self, batch, batch_idx):
            preds, *rest = super().validation_step(batch, batch_idx)
            return preds * (1 if self.current_epoch == 1 else torch.nan), *rest

    saver = ModelCheckpoint(tmp_path, monitor=f"crc/{job.name}/beta", save_top_k=-1)
    trainer(tmp_path, [job.callback(), saver], num_sanity_val_steps=0).fit(
        job.model(FailsTwice), loader(16), loader(20, 1)
    )
    assert [bool(score.isfinite()) for score in saver.best_k_models.values()] == [False, True, False]
    job.check_file(saver.best_model_path, VALIDATION)
