"""`unseen`, `distinct` and `selection` go by the data that flows: they catch leaks and raise no false alarm."""

import io
import pickle
import re

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from lightning_crc import (
    CalibrationWarning,
    ConformalRiskControl,
    SensitivityLoss,
    calibrate,
    calibrate_model,
    load_calibration,
)
from lightning_crc.measure.digests import mixed, sampled_input
from tests.callbacks.helpers import KEY, trainer


def cases(n, seed, width=12):
    generator = torch.Generator().manual_seed(seed)
    y = (torch.rand(n, generator=generator) < 0.5).float()
    x = torch.randn(n, width, generator=generator)
    x[:, 0] += 2 * y - 1
    return x, y


def batches(x, y, **settings):
    return DataLoader(TensorDataset(x, y), 50, **settings)


def records(x, y, **columns):
    rows = [{"image": x[i], "label": y[i]} | {key: ids[i] for key, ids in columns.items()} for i in range(len(y))]
    return DataLoader(rows, 50)


class Model(pl.LightningModule):
    def __init__(self, width=12):
        super().__init__()
        self.layer = nn.Linear(width, 1)

    def forward(self, x):
        return self.layer(x)[:, 0]

    def validation_step(self, batch, batch_idx):
        x, y = (batch["image"], batch["label"]) if isinstance(batch, dict) else batch
        if self.trainer.validating:
            self.log("val_loss", 1.0, batch_size=1)
        return self(x), y

    test_step = validation_step

    def training_step(self, batch, batch_idx):
        return nn.functional.binary_cross_entropy_with_logits(*self.validation_step(batch, batch_idx))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.5)


class Noisy(TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + 0.1 * torch.randn(x.shape), y


def fit(folder, train, val, model=None, others=(), resume=None, epochs=2, **options):
    callback = ConformalRiskControl(SensitivityLoss(), 0.1, **options)
    trainer(folder, [callback, *others], max_epochs=epochs).fit(model or Model(), train, val, ckpt_path=resume)
    return callback.calibration


def failing(name, words, run):
    with pytest.warns(CalibrationWarning, match=words) as caught:
        result = run()
    assert (result.checks[name], result.guarantee) == ("failed", "approximate")
    assert sum(issubclass(one.category, CalibrationWarning) for one in caught) == 1
    assert re.search(words, " ".join(result.warnings))
    return result


@pytest.mark.parametrize("epochs", [1, 2])
def test_a_plain_run_passes(epochs, tmp_path):
    checks = fit(tmp_path, batches(*cases(200, 0)), batches(*cases(200, 1)), epochs=epochs).checks
    assert [checks[name] for name in ("unseen", "distinct", "selection")] == ["passed"] * 3


def test_augmentation_leaves_unseen_unchecked(tmp_path):
    result = fit(tmp_path, DataLoader(Noisy(*cases(200, 0)), 50), batches(*cases(200, 1)))
    assert (result.checks["unseen"], result.guarantee) == ("not checked", "proved")


def test_rare_rows_copied_before_the_split(tmp_path):
    x, y = cases(300, 0)
    rows = torch.cat([torch.arange(300), torch.arange(20).repeat(5)])[torch.randperm(400)]
    train, val = (batches(x[part], y[part]) for part in rows.split(200))
    failing("unseen", "also in the training data", lambda: fit(tmp_path, train, val))


def test_other_slices_of_the_same_patients(tmp_path):
    train = records(*cases(200, 0), patient=[f"p{i}" for i in range(200)])
    val = records(*cases(200, 1), patient=[f"p{i}" for i in range(190, 390)])
    failing("unseen", "10 of 200 calibration units", lambda: fit(tmp_path, train, val, unit="patient"))


@pytest.mark.parametrize("kind", [TensorDataset, Noisy])
def test_a_second_fold_with_the_same_model(kind, tmp_path):
    data, model = kind(*cases(400, 0)), Model()
    first, second = (DataLoader(Subset(data, range(start, 400, 2)), 50) for start in (0, 1))
    assert fit(tmp_path, first, second, model).checks["unseen"] == "passed"
    failing("unseen", "an earlier `fit`", lambda: fit(tmp_path, second, first, model))


def test_a_second_fold_after_the_weights_are_reset(tmp_path):
    first, second, model = batches(*cases(200, 0)), batches(*cases(200, 1)), Model()
    fit(tmp_path, first, second, model)
    model.layer.reset_parameters()
    assert fit(tmp_path, second, first, model).checks["unseen"] == "passed"


def test_calibrate_model_on_the_training_data(tmp_path):
    model, saver = Model(), ModelCheckpoint(tmp_path)
    fit(tmp_path, batches(*cases(200, 0)), batches(*cases(200, 1)), model, [saver])

    def on(seed, given=model):
        return calibrate_model(given, batches(*cases(200, seed)), SensitivityLoss(), 0.1, progress=False)

    assert on(2).checks["unseen"] == "passed"
    assert on(2, Model.load_from_checkpoint(saver.best_model_path)).checks["unseen"] == "not checked"
    failing("unseen", "about 100% of the calibration examples", lambda: on(0))


def split_of(kind, seed):
    x, y = cases(400, 0)
    parts = torch.randperm(400, generator=torch.Generator().manual_seed(seed)).split(200)
    if kind == "subsets":
        return [DataLoader(Subset(TensorDataset(x, y), part.tolist()), 50) for part in parts]
    return [batches(x[part], y[part]) for part in parts]


@pytest.mark.parametrize("own_split", [False, True])
@pytest.mark.parametrize("kind", ["subsets", "copies"])
def test_a_resumed_fit_sees_another_split(kind, own_split, tmp_path):
    def run(seed, epochs, resume=None):
        saver = ModelCheckpoint(tmp_path / f"{seed}-{epochs}")
        train, held = split_of(kind, seed)
        val, options = (batches(*cases(50, 5)), {"dataloader": held}) if own_split else (held, {})
        return fit(tmp_path, train, val, None, [saver], resume, epochs, **options), saver.best_model_path

    _, path = run(0, 2)
    assert run(0, 3, path)[0].guarantee == "proved"
    failing("unseen", "another calibration set", lambda: run(1, 3, path)[0])


def test_a_resumed_fit_with_random_validation_is_no_alarm(tmp_path):
    train, val, saver = batches(*cases(200, 0)), DataLoader(Noisy(*cases(200, 1)), 50), ModelCheckpoint(tmp_path)
    fit(tmp_path, train, val, others=[saver])
    assert fit(tmp_path, train, val, resume=saver.best_model_path, epochs=4).guarantee == "proved"


class Balancing(torch.utils.data.Sampler):
    def __init__(self, labels):
        self.chances, self.random = np.where(labels > 0, 9.0, 1.0), np.random.default_rng(0)

    def __len__(self):
        return len(self.chances)

    def __iter__(self):
        return iter(self.random.choice(len(self), len(self), p=self.chances / self.chances.sum()).tolist())


def test_a_users_own_sampler_and_the_advice_to_drop_it(tmp_path):
    (x, y), train, model = cases(200, 1, width=1), batches(*cases(200, 0, width=1)), Model(1)
    failing("distinct", "no balancing", lambda: fit(tmp_path, train, batches(x, y, sampler=Balancing(y)), Model(1)))
    result = fit(tmp_path, train, batches(x, y), model)
    assert result.guarantee == "proved"
    assert result.cut == pytest.approx(calibrate(SensitivityLoss()(model(x), y), 0.1).cut)


def test_copies_inside_a_data_set(tmp_path):
    x, y = cases(200, 1)
    rows = torch.cat([torch.arange(200), torch.arange(20)])
    failing("distinct", "about 9% of", lambda: fit(tmp_path, batches(*cases(200, 0)), batches(x[rows], y[rows])))


@pytest.mark.parametrize("key", ["subject_id", "PatientID", "video", "StudyInstanceUID"])
def test_an_id_that_repeats_and_the_advice_to_name_it(key, tmp_path):
    train, val = batches(*cases(200, 0)), records(*cases(400, 1), **{key: [f"s{i // 4}" for i in range(400)]})
    result = failing("distinct", "only 100 values", lambda: fit(tmp_path, train, val))
    unit = eval(re.search("`unit=(.*?)`", result.warnings[0])[1])
    followed = fit(tmp_path, train, val, unit=unit)
    assert (followed.guarantee, followed.n <= 100) == ("proved", True)


def test_units_that_are_parts_of_patients_and_the_advice_to_name_those(tmp_path):
    rows = torch.arange(400)
    train = batches(*cases(200, 0))
    val = records(*cases(400, 1), study=rows // 2, patient_id=rows // 4)
    result = failing("distinct", "200 units have only 100 values", lambda: fit(tmp_path, train, val, unit="study"))
    unit = eval(re.search("`unit=(.*?)`", result.warnings[0])[1])
    followed = fit(tmp_path, train, val, unit=unit)
    assert followed.guarantee == "proved"
    assert followed.n <= 100


def test_ids_that_are_numbered_afresh_in_each_unit_are_no_fault(tmp_path):
    rows = torch.arange(400)
    val = records(*cases(400, 1), family=rows // 4, subject=rows % 4 + 1, study=rows // 4 % 3 + 1)
    assert fit(tmp_path, batches(*cases(200, 0)), val, unit="family").checks["distinct"] == "passed"


def test_fields_that_only_look_like_ids(tmp_path):
    x, y = cases(200, 1)
    val = records(x, y, case=y.long(), patient_age=torch.arange(200) % 50, patient_id=torch.arange(200))
    assert fit(tmp_path, batches(*cases(200, 0)), val).checks["distinct"] == "passed"


@pytest.mark.parametrize("attribute", ["monitor", "_monitor", "monitored_metric"])
def test_anyones_callback_that_monitors(attribute, tmp_path):
    pruner = type("Pruner", (pl.Callback,), {attribute: "val_loss"})()
    train, val = batches(*cases(200, 0)), batches(*cases(200, 1))
    failing("selection", "steer Pruner", lambda: fit(tmp_path, train, val, others=[pruner]))
    assert (
        fit(tmp_path, train, val, others=[pruner], dataloader=batches(*cases(200, 2))).checks["selection"] == "passed"
    )


def test_an_own_split_that_is_a_copy_of_the_monitored_one(tmp_path):
    train, val, copy = (batches(*cases(200, seed)) for seed in (0, 1, 1))
    saver = ModelCheckpoint(tmp_path, monitor="val_loss")
    failing("selection", "steered training", lambda: fit(tmp_path, train, val, others=[saver], dataloader=copy))


def test_testing_on_calibration_examples(tmp_path):
    callback, model = ConformalRiskControl(SensitivityLoss(), 0.1), Model()
    run = trainer(tmp_path, [callback])
    run.validate(model, batches(*cases(200, 1)), verbose=False)
    run.test(model, batches(*cases(200, 2)), verbose=False)
    x, y = (torch.cat([new, old[:50]]) for new, old in zip(cases(150, 2), cases(200, 1), strict=True))
    with pytest.warns(CalibrationWarning, match="About 25% of the test examples"):
        run.test(model, batches(x, y), verbose=False)


def test_no_digest_of_an_example_and_no_id_is_in_a_checkpoint(tmp_path):
    (x, y), ids, saver = cases(200, 1), 10**15 + 7919 * torch.arange(200), ModelCheckpoint(tmp_path)
    fit(tmp_path, batches(*cases(200, 0)), records(x, y, patient=ids), others=[saver], unit="patient")
    assert load_calibration(saver.best_model_path).n > 0
    checkpoint = torch.load(saver.best_model_path, weights_only=True)
    assert len(checkpoint[KEY]["splits"]) == 1
    content = io.BytesIO()
    torch.save(checkpoint, content)
    numbers = torch.cat([sampled_input((x.cpu(), y)).digests(), ids]).cpu().numpy()
    for number in (*numbers.tolist(), *mixed(numbers).tolist()):
        forms = (str(number).encode(), f"{number % 2**64:x}".encode(), (number % 2**64).to_bytes(8, "little")[:7])
        assert not any(form in content.getvalue() or form in pickle.dumps(checkpoint[KEY]) for form in forms)
