"""A model may write each batch's outputs into one tensor, and a loader its labels and ids."""

import numpy as np
import pytest
import torch

from lightning_crc import CustomLoss, MiscoverageLoss, SelectiveLoss, SensitivityLoss
from lightning_crc.losses.groups import GroupRows
from tests.losses.cases import CASES, label_maps, labels, probabilities, two_classes

pytestmark = pytest.mark.usefixtures("quiet")


def two_columns(n):
    preds, target = two_classes(n)
    return torch.stack([-preds, preds], 1), target


def losses_as_labels(n):
    return torch.randn(n, 4), torch.randint(2, (n, 2))


LOSSES = CASES | {
    "selective-pixels": (SelectiveLoss, label_maps),
    "miscoverage-pixels": (MiscoverageLoss, label_maps),
    "sensitivity-two-columns": (SensitivityLoss, two_columns),
    "sensitivity-multiclass": (lambda **kw: SensitivityLoss("multiclass", **kw), labels),
    "custom-returns-its-labels": (
        lambda **kw: CustomLoss(lambda preds, target, thresholds: target, thresholds=[0.5], **kw),
        losses_as_labels,
    ),
}
# A conversion to the type that a tensor already has gives that very tensor, so each type that is stored is tried.
LABEL_TYPES = (torch.long, torch.int8, torch.bool, torch.float32, torch.float64)


def assert_state_survives_overwriting(metric, inputs):
    metric.update(**inputs)
    before = [run.clone() for run in metric.rows]
    assert before
    for values in inputs.values():
        values[...] = values == 0  # This changes every value.
    torch.testing.assert_close(metric.rows, before, rtol=0, atol=0)


def check_loss(name, from_logits, with_units, convert):
    build, make = LOSSES[name]
    for label_type in LABEL_TYPES:
        loss = build(from_logits=from_logits)
        for size in (6, 1):
            preds, target = make(size)
            if not from_logits:
                preds = probabilities(name, preds) if name in CASES else preds.softmax(1)
            inputs = {"preds": convert(preds.contiguous()), "target": convert(target.to(label_type).contiguous())}
            if with_units:
                inputs["unit"] = convert(torch.arange(size) // 2)
            assert_state_survives_overwriting(loss, inputs)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("from_logits", [True, False])
@pytest.mark.parametrize("with_units", [True, False])
def test_a_loss_keeps_its_own_copy_of_tensors(name, from_logits, with_units):
    check_loss(name, from_logits, with_units, torch.clone)


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_keeps_its_own_copy_of_arrays(name):
    check_loss(name, from_logits=True, with_units=True, convert=torch.Tensor.numpy)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy])
def test_group_rows_keep_their_own_copy(dtype, convert):
    rows = GroupRows(None)
    for _ in range(2):
        inputs = {"preds": np.linspace(0, 1, 3), "target": np.array([0, 1, 1]), "groups": np.eye(3)}
        assert_state_survives_overwriting(rows, {name: convert(array.astype(dtype)) for name, array in inputs.items()})
