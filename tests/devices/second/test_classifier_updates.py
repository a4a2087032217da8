"""`update` of the losses of classifiers on a device, where it takes other steps and smaller chunks than on the CPU."""

import math
from functools import partial

import pytest
import torch

from benchmarks.traffic import Counter
from lightning_crc import MiscoverageLoss, NPVLoss, PrecisionLoss, SelectiveLoss, SensitivityLoss, SpecificityLoss
from tests.devices.second_device import DEVICE, memory, waits
from tests.losses.test_own_copies import LOSSES, check_loss

pytestmark = pytest.mark.usefixtures("quiet")

# The loss, the shape of the logits, the classes, and the shape of the labels.
BATCHES = {
    "selective": (SelectiveLoss, (200, 1000), 1000, (200,)),
    "selective-few": (SelectiveLoss, (50_000, 3), 3, (50_000,)),
    "selective-binary": (SelectiveLoss, (50_000,), 2, (50_000,)),
    "sets": (MiscoverageLoss, (200, 1000), 1000, (200,)),
    "sets-few": (MiscoverageLoss, (3000, 50), 50, (3000,)),
    "binary": (SensitivityLoss, (50_000,), 2, (50_000,)),
    "two-columns": (NPVLoss, (50_000, 2), 2, (50_000,)),
    "multiclass": (partial(PrecisionLoss, "multiclass"), (200, 1000), 1000, (200,)),
    "multilabel": (partial(SpecificityLoss, "multilabel"), (200, 1000), 2, (200, 1000)),
}


def batch(name):
    _, shape, classes, label_shape = BATCHES[name]
    return 3 * torch.randn(shape), torch.randint(classes, label_shape)


def columns_of(loss):
    joined = {name: torch.cat(runs).cpu().double() for name, runs in loss.metric_state.items() if runs}
    joined["per_example_bad_label"][joined["per_example_bad_labels"] == 0] = 0  # It means nothing there.
    return joined


@pytest.mark.parametrize("name", BATCHES)
@pytest.mark.parametrize("from_logits", [True, False])
def test_the_rows_are_those_of_the_cpu(name, from_logits):
    preds, target = batch(name)
    preds[:20] = preds[:20].round()  # Ties, and scores on a cut.
    preds.view(-1)[[0, 5000, 9000]] = torch.tensor([math.inf, -math.inf, math.nan])
    target.view(-1)[:3] = torch.tensor([-100, 5000, -3])
    on_cpu, on_device = (BATCHES[name][0](from_logits=from_logits, ignore_index=-100) for _ in range(2))
    on_cpu.update(preds, target)
    on_device.update(preds.to(DEVICE), target.to(DEVICE))
    torch.testing.assert_close(columns_of(on_device), columns_of(on_cpu), rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("name", BATCHES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_update_needs_at_most_three_times_its_input_and_never_waits(name, dtype):
    preds, target = batch(name)
    preds, target = preds.to(DEVICE, dtype), target.to(DEVICE)
    loss = BATCHES[name][0]()
    loss.update(preds[:1], target[:1])
    loss.reset()
    earlier_waits = waits.count
    memory.reset_peak()
    loss.update(preds, target)
    assert memory.peak - memory.live <= 3 * (preds.nbytes + target.nbytes)
    assert waits.count == earlier_waits


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_keeps_its_own_copy_on_the_device(name):
    check_loss(name, from_logits=True, with_units=True, convert=lambda values: values.to(DEVICE))


def test_the_benchmark_counts_kernels_bytes_and_waits():
    values = torch.ones(10, 5).to(DEVICE)
    with Counter() as counter:
        doubled = values + values[:1].expand(10, 5)  # It reads 200 and 20 bytes, and writes 200.
        doubled.view(-1).cpu()  # It reads 200, and writes 200.
    assert (counter.kernels, counter.bytes, counter.waits) == (2, 820, 1)
