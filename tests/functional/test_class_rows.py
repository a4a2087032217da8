"""The counts and checks of a classifier's outputs, on the CPU's path and on that of other devices."""

import math

import pytest
import torch

from lightning_crc.functional import class_rows
from lightning_crc.functional.grid import make_grid
from lightning_crc.functional.scores import flag


@pytest.fixture(params=["cpu", "device"])
def either_path(request, monkeypatch):
    monkeypatch.setattr(class_rows, "is_free_to_read", lambda values: request.param == "cpu")


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("scale", ["log-odds", "probability"])
@pytest.mark.parametrize("thresholds", [None, 11, [0.0, 0.3, 1.0]])
def test_set_sizes_count_what_is_flagged_on_and_beside_every_cut(scale, thresholds):
    grid = make_grid(thresholds, scale, "first")
    cuts = torch.tensor(grid.cuts)
    scores = torch.stack([cuts, cuts.nextafter(torch.tensor(math.inf)), cuts.nextafter(torch.tensor(-math.inf))])
    expected = flag(scores[..., None], cuts).sum(1)
    assert class_rows.set_sizes(scores, grid)[:, 0].tolist() == expected.tolist()


def test_only_the_cut_that_flags_everything_flags_nan():
    grid = make_grid([0.0, 0.5], "log-odds", "first")
    assert class_rows.cuts_that_flag(torch.tensor([math.nan, -math.inf, -1.0, 1.0]), grid).tolist() == [1, 1, 2, 3]


@pytest.mark.usefixtures("either_path")
def test_bad_scores_are_counted_past_what_a_byte_holds():
    preds = torch.tensor([[0.5, 1.001], [math.nan, 0.0], [-0.1, 2.0]]).repeat(1, 300)
    nan, outside = class_rows.audit_rows(preds)
    assert nan.tolist() == [0, 300, 0]
    assert outside.tolist() == [0, 300, 600]


@pytest.mark.usefixtures("either_path")
def test_binary_labels_are_read_with_the_ignored_and_the_bad_ones():
    target = torch.tensor([[0, 1, 255], [1, 7, 0.5], [-2, 1, 255]])
    labels, bad_labels, bad_label = class_rows.read_binary_labels(target, ignore_index=255)
    assert labels.tolist() == [[0, 1, -1], [1, 1, 0], [0, 1, -1]]
    assert bad_labels.tolist() == [0, 2, 1]
    assert bad_label[1:].tolist() == [7, -2]
