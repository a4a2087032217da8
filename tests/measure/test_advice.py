"""Each piece of advice about batches, labels and outputs is followed, and must give the threshold found by hand."""

import re
from dataclasses import dataclass
from functools import partial

import lightning.pytorch as pl
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from lightning_crc import (
    CalibrationWarning,
    ConformalRiskControl,
    FDRLoss,
    FNRLoss,
    MiscoverageLoss,
    PrecisionLoss,
    SelectiveLoss,
    SensitivityLoss,
    calibrate,
    calibrate_model,
)
from lightning_crc.experiments.advice import in_settings
from tests.callbacks.helpers import trainer

pytestmark = pytest.mark.filterwarnings("ignore::lightning_crc.CalibrationWarning")

N = 120
_generator = torch.Generator().manual_seed(0)
CLASSES = torch.randint(3, (N,), generator=_generator)
ONE_HOT = nn.functional.one_hot(CLASSES)
LOGITS = 3 * ONE_HOT + torch.randn(N, 3, generator=_generator)
BINARY = (CLASSES == 1).long()
SCORES = LOGITS[:, 1] - 1.5
MAPS = torch.randint(3, (N, 4, 4), generator=_generator)
MAP_LOGITS = 3 * nn.functional.one_hot(MAPS).movedim(-1, 1) + torch.randn(N, 3, 4, 4, generator=_generator)
MASKS = (MAPS == 1).long()
MASK_LOGITS = MAP_LOGITS[:, 1] - 1.5
IDS = torch.arange(N)

MulticlassFNR = partial(FNRLoss, "multiclass", num_classes=3)


def cut(loss, scores, labels, **units):
    loss.update(scores, labels, **units)
    return calibrate(loss, 0.2).cut


def error_of(function, *args, **kwargs):
    with pytest.raises(ValueError, match=r".") as caught:
        function(*args, **kwargs)
    return str(caught.value)


def code_in(message, start):
    """Give the first code in backticks that begins with the pattern ``start``."""
    return next(code for code in message.split("`")[1::2] if re.match(start, code))


def arguments_in(message, start):
    return eval(f"dict({code_in(message, start)})")


def recoded(message, target):
    return eval(code_in(message, r"target[ .\[]|torch\.where"), {"torch": torch, "target": target})


class Classifier(pl.LightningModule):
    """Its scores are its inputs, and ``step`` is a function of (model, batch)."""

    def __init__(self, step):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(()))
        self.step = step

    def forward(self, x):
        return x * self.gain

    def validation_step(self, batch, batch_idx):
        return self.step(self, batch)


def only_calls(inputs_of):
    def step(model, batch):
        model(inputs_of(batch))

    return step


def validated(folder, step, batches, loss=MiscoverageLoss, **options):
    callback = ConformalRiskControl(loss(), 0.2, **options)
    loader = DataLoader(batches, batch_size=None, collate_fn=lambda batch: batch)
    trainer(folder, [callback]).validate(Classifier(step), loader, verbose=False)
    return callback.calibration.cut


def in_batches(make, *tensors, size=40):
    return [make(*parts) for parts in zip(*(tensor.split(size) for tensor in tensors), strict=True)]


@dataclass
class Case:
    image: torch.Tensor
    grade: torch.Tensor


class Graph:
    def __init__(self, x, y):
        self._store = {"x": x, "edge_index": torch.zeros(2, 5, dtype=torch.long), "y": y}

    def __getattr__(self, name):
        if name not in vars(self).get("_store", ()):
            raise AttributeError(name)
        return self._store[name]

    def to(self, device, **options):
        return Graph(self.x.to(device), self.y.to(device))


def records(x, y):
    return [{"image": row, "label": label} for row, label in zip(x, y, strict=True)]


def stacked_images(batch):
    return torch.stack([item["image"] for item in batch])


def first(batch):
    return batch[0]


def one_hot(labels):
    return nn.functional.one_hot(labels, 3)


BATCHES = {
    "dataclass": (Case, lambda batch: batch.image),
    "graph": (Graph, lambda batch: batch.x),
    "unusual key": (lambda x, y: {"image": x, "age": x[:, 0], "grade": y}, lambda batch: batch["image"]),
    "torchio": (lambda x, y: {"image": {"data": x}, "label": {"data": y}}, lambda batch: batch["image"]["data"]),
    "dict in tuple": (lambda x, y: (x, {"index": IDS[: len(y)], "label": y, "source": ["a"] * len(y)}), first),
    "tuple in tuple": (lambda x, y: (x, (y, None)), first),
    "list of dicts": (records, stacked_images),
    "dicts as labels": (lambda x, y: (x, [{"label": int(label)} for label in y]), first),
    "one-hot": (lambda x, y: (x, one_hot(y).float()), first),
    "one-hot bools": (lambda x, y: (x, one_hot(y).bool()), first),
    "nested one-hot": (lambda x, y: (x, {"label": one_hot(y)}), first),
    "one-hot in dicts": (lambda x, y: (x, [{"label": row} for row in one_hot(y)]), first),
}


@pytest.mark.parametrize("kind", BATCHES)
def test_the_first_advised_target_gives_the_labels(tmp_path, kind):
    make, inputs_of = BATCHES[kind]
    run = partial(validated, tmp_path, only_calls(inputs_of), in_batches(make, LOGITS, CLASSES))
    assert run(**arguments_in(error_of(run), "target=")) == cut(MiscoverageLoss(), LOGITS, CLASSES)


class TakesAGraph(nn.Module):
    def forward(self, data):
        return data.x


class TakesFields(nn.Module):
    def forward(self, x, edge_index):
        return x


@pytest.mark.parametrize(("model", "make"), [(nn.Identity(), Case), (TakesAGraph(), Graph), (TakesFields(), Graph)])
def test_a_plain_model_is_called_on_an_object_with_the_advised_target(model, make):
    run = partial(calibrate_model, model, in_batches(make, LOGITS, CLASSES), MiscoverageLoss(), 0.2, progress=False)
    assert run(**arguments_in(error_of(run), "target=")).cut == cut(MiscoverageLoss(), LOGITS, CLASSES)


def test_nested_fields_are_reached_by_their_dotted_names(tmp_path):
    batches = in_batches(lambda x, y, ids: {"x": x, "meta": {"y": y, "id": ids}}, LOGITS, CLASSES, IDS // 2)
    found = validated(tmp_path, only_calls(lambda batch: batch["x"]), batches, target="meta.y", unit="meta.id")
    assert found == cut(MiscoverageLoss(), LOGITS, CLASSES, unit=IDS // 2)


@pytest.mark.parametrize("label", [torch.Tensor.squeeze, int])
def test_a_single_label_gets_a_batch_dimension(tmp_path, label):
    bags = in_batches(lambda x, y: (x, label(y)), SCORES, BINARY, size=1)
    run = partial(validated, tmp_path, only_calls(first), bags, SensitivityLoss)
    assert run(**arguments_in(error_of(run), "target=")) == cut(SensitivityLoss(), SCORES, BINARY)


def test_the_scores_returned_beside_a_single_label_are_the_ones_calibrated(tmp_path):
    bags = in_batches(lambda x, y: (x, y[0]), SCORES, BINARY, size=1)
    run = partial(validated, tmp_path, lambda model, batch: (2 * model(batch[0]), batch[1]), bags, SensitivityLoss)
    assert run(**arguments_in(error_of(run), "target=")) == cut(SensitivityLoss(), 2 * SCORES, BINARY)


def test_an_example_without_a_batch_dimension_is_given_one(tmp_path):
    run = partial(validated, tmp_path, only_calls(first), list(zip(LOGITS, CLASSES, strict=True)))
    message = error_of(run)
    code = f"{code_in(message, 'scores')}, {code_in(message, 'labels')}"
    found = run(extract=lambda model, batch, _: eval(code, {"scores": model(batch[0]), "labels": batch[1]}))
    assert found == cut(MiscoverageLoss(), LOGITS, CLASSES)


def test_one_hot_labels_that_a_step_returns_are_converted_there(tmp_path):
    batches = in_batches(lambda x, y: (x, y), LOGITS, ONE_HOT)
    message = error_of(validated, tmp_path, lambda model, batch: (model(batch[0]), batch[1]), batches)
    found = validated(tmp_path, lambda model, batch: (model(batch[0]), recoded(message, batch[1])), batches)
    assert found == cut(MiscoverageLoss(), LOGITS, CLASSES)


def test_argmax_is_not_advised_for_several_labels_in_a_row(tmp_path):
    batches = in_batches(lambda x, y: (x, y), LOGITS, (LOGITS > 0).long())
    assert "argmax" not in error_of(validated, tmp_path, only_calls(first), batches)


def test_a_step_that_returns_the_advised_dict_is_calibrated(tmp_path):
    batches = in_batches(lambda x, y: (x.repeat(1, 2)[:, None], y), LOGITS, CLASSES)
    code = code_in(error_of(validated, tmp_path, only_calls(first), batches), "return").removeprefix("return")

    def step(model, batch):
        return eval(code, {"scores": model(batch[0])[:, 0, :3], "labels": batch[1]})

    assert validated(tmp_path, step, batches) == cut(MiscoverageLoss(), LOGITS, CLASSES)


CODINGS = {
    "sets from 1": (MiscoverageLoss, LOGITS, CLASSES, CLASSES + 1),
    "abstention from 1": (SelectiveLoss, LOGITS, CLASSES, CLASSES + 1),
    "abstention of -1": (SelectiveLoss, SCORES, BINARY, 2 * BINARY - 1),
    "rates from 1": (partial(SensitivityLoss, "multiclass"), LOGITS, CLASSES, CLASSES + 1),
    "rate of -1": (PrecisionLoss, SCORES, BINARY, 2.0 * BINARY - 1),
    "rate of 1 and 2": (PrecisionLoss, SCORES, BINARY, BINARY + 1),
    "rate of 0 and 2": (PrecisionLoss, SCORES, BINARY, 2 * BINARY),
    "multilabel of -1": (partial(PrecisionLoss, "multilabel"), LOGITS, ONE_HOT, 2 * ONE_HOT - 1),
    "masks of -1": (FDRLoss, MASK_LOGITS, MASKS, 2 * MASKS - 1),
    "masks of 1 and 2": (FDRLoss, MASK_LOGITS, MASKS, MASKS + 1),
    "masks of 255": (FNRLoss, MASK_LOGITS, MASKS, 255 * MASKS),
    "grey masks": (FNRLoss, MASK_LOGITS, MASKS, MASKS * (255 - IDS[:, None, None] % 5)),
    "soft masks": (FNRLoss, MASK_LOGITS, MASKS, 0.1 + 0.8 * MASKS),
    "maps from 1": (MulticlassFNR, MAP_LOGITS, MAPS, MAPS + 1),
    "soft maps": (MulticlassFNR, MAP_LOGITS, MAPS, 0.1 + 0.7 * one_hot(MAPS).movedim(-1, 1)),
    "soft rows": (partial(SensitivityLoss, "multiclass"), LOGITS, CLASSES, 0.1 + 0.7 * ONE_HOT),
}


@pytest.mark.parametrize("coding", CODINGS)
def test_labels_are_recoded_as_advised(coding):
    loss, scores, plain, coded = CODINGS[coding]
    assert cut(loss(), scores, recoded(error_of(cut, loss(), scores, coded), coded)) == cut(loss(), scores, plain)


@pytest.mark.parametrize("coding", [name for name in CODINGS if name != "soft maps"])
def test_ignoring_a_whole_class_is_not_advised(coding):
    loss, scores, _, coded = CODINGS[coding]
    assert "ignore_index" not in error_of(cut, loss(), scores, coded)


def test_pixels_whose_labels_are_not_kept_get_both_readings():
    message = error_of(cut, MiscoverageLoss(), MAP_LOGITS, MAPS + 1)
    assert cut(MiscoverageLoss(), MAP_LOGITS, recoded(message, MAPS + 1)) == cut(MiscoverageLoss(), MAP_LOGITS, MAPS)
    assert "Only if 3 is no class" in message


@pytest.mark.parametrize(
    ("loss", "scores", "plain", "mark"),
    [(PrecisionLoss, SCORES, BINARY, -1), (MiscoverageLoss, LOGITS, CLASSES, -100), (FNRLoss, MASK_LOGITS, MASKS, 255)],
)
def test_a_mark_for_unlabelled_items_is_ignored_as_advised(loss, scores, plain, mark):
    marked = plain.clone()
    marked[:20] = mark
    settings = arguments_in(error_of(cut, loss(), scores, marked), "ignore_index=")
    assert cut(loss(**settings), scores, marked) == cut(loss(), scores[20:], plain[20:])


@pytest.mark.parametrize("ignored", [None, 0])
def test_classes_from_1_with_0_for_unlabelled_are_shifted_with_their_mark(ignored):
    coded = (CLASSES + 1) * (IDS >= 20)
    message = error_of(cut, MiscoverageLoss(ignore_index=ignored), LOGITS, coded)
    found = cut(MiscoverageLoss(**arguments_in(message, "ignore_index=")), LOGITS, recoded(message, coded))
    assert found == cut(MiscoverageLoss(), LOGITS[20:], CLASSES[20:])


def test_a_recoding_leaves_ignored_items_out():
    coded = (2 * BINARY - 1).masked_fill(IDS < 20, 255)
    labels = recoded(error_of(cut, PrecisionLoss(ignore_index=255), SCORES, coded), coded)
    assert cut(PrecisionLoss(ignore_index=255), SCORES, labels) == cut(PrecisionLoss(), SCORES[20:], BINARY[20:])


@pytest.mark.parametrize(("loss", "scores", "plain"), [(PrecisionLoss, SCORES, BINARY), (FDRLoss, MASK_LOGITS, MASKS)])
def test_ignoring_every_negative_gets_a_warning_with_the_recoding(loss, scores, plain):
    coded = 2 * plain - 1
    with pytest.warns(CalibrationWarning, match="dropped every negative") as caught:
        loss(ignore_index=-1)(scores, coded)
    assert cut(loss(), scores, recoded(str(caught[0].message), coded)) == cut(loss(), scores, plain)


def test_the_command_names_its_setting_in_advice_on_labels():
    message = error_of(cut, PrecisionLoss(), SCORES, BINARY.masked_fill(IDS < 20, -1))
    assert in_settings(message).endswith("set data.ignore_index=-1, which leaves them out.")


@pytest.mark.parametrize(
    ("loss", "scores", "labels", "start", "by_hand"),
    [
        (SensitivityLoss, LOGITS, CLASSES, "task='multiclass'$", (SensitivityLoss("multiclass"), LOGITS, CLASSES)),
        (SensitivityLoss, LOGITS, ONE_HOT, "task='multilabel'$", (SensitivityLoss("multilabel"), LOGITS, ONE_HOT)),
        (FNRLoss, MAP_LOGITS, MAPS, "task='multiclass'", (MulticlassFNR(), MAP_LOGITS, MAPS)),
        (MulticlassFNR, MAP_LOGITS.movedim(1, -1), MAPS, "class_dim=", (MulticlassFNR(), MAP_LOGITS, MAPS)),
        (partial(FNRLoss, from_logits=False), MASK_LOGITS, MASKS, "from_logits=True", (FNRLoss(), MASK_LOGITS, MASKS)),
    ],
)
def test_the_advised_settings_read_the_outputs(loss, scores, labels, start, by_hand):
    settings = arguments_in(error_of(cut, loss(), scores, labels), start)
    assert cut(loss(**settings), scores, labels) == cut(*by_hand)


def test_small_logits_are_upsampled_as_advised():
    small = MASK_LOGITS[:, None, ::2, ::2]
    code = code_in(error_of(cut, FNRLoss(), small, MASKS), "torch.nn")
    by_hand = nn.Upsample(scale_factor=2, mode="bilinear")(small)
    followed = eval(code, {"torch": torch, "logits": small, "target": MASKS})
    assert cut(FNRLoss(), followed, MASKS) == cut(FNRLoss(), by_hand, MASKS)


def test_8_bit_scores_are_scaled_as_advised():
    levels = (255 * MASK_LOGITS.sigmoid()).to(torch.uint8)
    message = error_of(cut, FNRLoss(), levels, MASKS)
    scores = eval(code_in(message, "preds /"), {"preds": levels})
    threshold = cut(FNRLoss(**arguments_in(message, "from_logits")), scores, MASKS)
    missed = ((scores <= threshold) * MASKS).sum((1, 2)) / MASKS.sum((1, 2)).clamp(min=1)
    assert 0.17 < missed.mean() <= 0.2


FLOAT_IDS = {
    "float32": (lambda ids: ids.float(), 2**24),
    "float64": (lambda ids: ids.double(), 2**53),
    "float16": (lambda ids: ids.half(), 2**11),
    "bfloat16": (lambda ids: ids.bfloat16(), 2**8),
    "negative column": (lambda ids: -ids.float()[:, None], 2**24),
    "array": (lambda ids: ids.numpy().astype(np.float32), 2**24),
    "series": (lambda ids: pd.Series(ids.numpy(), dtype="float32"), 2**24),
    "nullable series": (lambda ids: pd.Series(ids.numpy(), dtype="Float32"), 2**24),
    "NumPy floats": (lambda ids: list(ids.numpy().astype(np.float32)), 2**24),
    "0-d tensors": (lambda ids: list(ids.float()), 2**24),
    "floats": (lambda ids: ids.double().tolist(), 2**53),
}


@pytest.mark.parametrize("kind", FLOAT_IDS)
def test_ids_that_their_float_type_may_have_merged_are_refused(kind):
    convert, limit = FLOAT_IDS[kind]
    ids = limit - IDS // 2
    message = error_of(cut, FNRLoss(), MASK_LOGITS, MASKS, unit=convert(ids))
    as_advised = torch.tensor(ids.tolist(), **arguments_in(message, "dtype="))
    assert cut(FNRLoss(), MASK_LOGITS, MASKS, unit=as_advised) == cut(FNRLoss(), MASK_LOGITS, MASKS, unit=IDS // 2)


@pytest.mark.parametrize("kind", FLOAT_IDS)
def test_float_ids_below_the_limit_are_taken(kind):
    convert, limit = FLOAT_IDS[kind]
    found = cut(FNRLoss(), MASK_LOGITS, MASKS, unit=convert(limit - 1 - IDS // 2))
    assert found == cut(FNRLoss(), MASK_LOGITS, MASKS, unit=IDS // 2)
