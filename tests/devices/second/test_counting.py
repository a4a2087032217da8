"""A device counts pixels by other steps than a CPU. It must get the same counts, in little memory and with no wait."""

import math
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_crc import FDRLoss, FNRLoss, MiscoverageLoss, SelectiveLoss
from lightning_crc.functional import limits
from lightning_crc.functional.counts import count_outcomes
from lightning_crc.functional.grid import make_grid
from tests.devices.second_device import DEVICE, memory, waits

pytestmark = pytest.mark.usefixtures("quiet")

EXAMPLES, PIXELS = 2, 4
LABEL_TYPES = [torch.bool, torch.uint8, torch.int8, torch.int32, torch.int64, torch.float32]
BAD_LABELS = [-1, 7, 255, 2**32, 2**32 + 1]
# Beside a logit of k / 32, the two tiny ones put a gap halfway between an edge and the next float32.
SPECIAL_SCORES = [-math.inf, math.inf, math.nan, -3e38, 3e38, 0.0, -0.0, 0.5, 1.0, 40.0, 2.0**-25, -(2.0**-25)]


def scores_near_edges(grid):
    edges = torch.tensor(grid.lattice)
    above, below = (edges.nextafter(torch.tensor(end)) for end in (math.inf, -math.inf))
    return st.sampled_from(torch.cat([edges, above, below]).tolist())


def tensors(elements, channels, dtype):
    size = EXAMPLES * channels * PIXELS
    lists = st.lists(elements, min_size=size, max_size=size)
    return lists.map(lambda values: torch.tensor(values).to(dtype).reshape(EXAMPLES, channels, PIXELS))


def counted(preds, target, grid, **settings):
    runs = list(count_outcomes(preds, target, grid, **settings))
    return [torch.cat(column).cpu() for column in zip(*runs, strict=True)]


@pytest.mark.parametrize(("exclusive", "merge"), [(False, None), (True, None), (True, "sets"), (True, "top")])
@given(data=st.data())
def test_the_device_gives_the_counts_of_the_cpu(exclusive, merge, data):
    scale = data.draw(st.sampled_from(["log-odds", "probability"]))
    grid = make_grid(data.draw(st.sampled_from([None, 11, [0.0, 0.3, 0.5, 1.0]])), scale, "first")
    classes = data.draw(st.integers(1 + exclusive, 3))
    scores = scores_near_edges(grid)
    labels = st.integers(0, classes - 1 if exclusive else 1)
    # One bad value takes a whole chunk off the CPU's quick path, so some batches have none.
    if data.draw(st.booleans()):
        scores |= st.sampled_from(SPECIAL_SCORES)
    if data.draw(st.booleans()):
        labels |= st.sampled_from(BAD_LABELS)
    preds = data.draw(tensors(scores, classes, data.draw(st.sampled_from([torch.float32, torch.float16]))))
    target = data.draw(tensors(labels, 1 if exclusive else classes, data.draw(st.sampled_from(LABEL_TYPES))))
    settings = {"exclusive": exclusive, "merge": merge, "ignore_index": data.draw(st.sampled_from([None, 0, -1, 255]))}

    expected = counted(preds, target, grid, **settings)
    with mock.patch.object(limits, "ACCELERATOR_CHUNK", data.draw(st.sampled_from([5, 2**24]))):
        found = counted(preds.to(DEVICE), target.to(DEVICE), grid, **settings)

    for ours, theirs in zip(found[:4], expected[:4], strict=True):
        assert torch.equal(ours, theirs)
    assert torch.equal(found[4][:, ::2], expected[4][:, ::2])  # NaN scores and bad labels.
    outside, expected_outside = found[4][:, 1], expected[4][:, 1]
    if scale == "probability":
        assert torch.equal(outside, expected_outside)
    assert outside.any() == expected_outside.any()


@pytest.mark.parametrize("device", ["cpu", DEVICE])
@pytest.mark.parametrize(
    ("dtype", "label", "ignore_index"),
    [(torch.int64, 2**32, None), (torch.int64, 2**32 + 255, 255), (torch.uint8, 255, -1), (torch.int8, -1, 255)],
)
def test_a_label_that_would_wrap_round_is_refused(device, dtype, label, ignore_index):
    target = torch.tensor([[0, 1, label]], dtype=dtype)
    loss = FDRLoss(ignore_index=ignore_index)
    loss.update(torch.tensor([[-2.0, 0.0, 2.0]]).to(device), target.to(device))
    with pytest.raises(ValueError, match="only 0 and 1, but 1 of its values"):
        loss.compute()


def binary(dtype):
    return FDRLoss(ignore_index=255), torch.randn(4, 2**18), torch.randint(2, (4, 2**18)).to(dtype)


def label_map(loss, classes, dtype):
    pixels = 2**20 // classes
    return loss, torch.randn(2, classes, pixels), torch.randint(classes, (2, pixels)).to(dtype)


def one_hot(classes):
    loss, preds, labels = label_map(FNRLoss("multiclass", num_classes=classes), classes, torch.int64)
    return loss, preds, torch.nn.functional.one_hot(labels).movedim(-1, 1).bool()


BATCHES = {
    "bool": lambda: binary(torch.bool),
    "int64": lambda: binary(torch.int64),
    "float16": lambda: binary(torch.float16),
    "2 classes": lambda: label_map(FNRLoss("multiclass", num_classes=2, ignore_index=255), 2, torch.uint8),
    "19 classes": lambda: label_map(FNRLoss("multiclass", num_classes=19), 19, torch.int64),
    "one-hot": lambda: one_hot(3),
    "selective": lambda: label_map(SelectiveLoss(), 3, torch.uint8),
    "sets": lambda: label_map(MiscoverageLoss(), 3, torch.uint8),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
@pytest.mark.parametrize("name", BATCHES)
def test_an_update_needs_at_most_three_times_its_input_and_never_waits(name, dtype):
    loss, preds, target = BATCHES[name]()
    preds = preds.to(DEVICE, dtype)
    target = target.to(DEVICE)
    memory.reset_peak()
    waits_before = waits.count
    loss.update(preds, target)
    assert waits.count == waits_before
    assert memory.peak - memory.live <= 3 * (preds.nbytes + target.nbytes)
