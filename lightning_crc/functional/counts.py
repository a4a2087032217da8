"""True and false positives at every threshold, in one pass over the pixels."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from lightning_crc.functional.audit import audit_preds, labels_of_one_hot, read_labels
from lightning_crc.functional.bootstrap import tally
from lightning_crc.functional.grid import Grid
from lightning_crc.functional.limits import chunk_size
from lightning_crc.functional.scores import class_log_odds, top_prediction

Merge = Literal["sets", "top"] | None


class Counts(NamedTuple):
    """Integer counts for N examples and C classes at m thresholds, with the bad values met on the way."""

    true_positives: Tensor  # (N, C, m)
    false_positives: Tensor  # (N, C, m)
    positives: Tensor  # (N, C)
    items: Tensor  # (N, C), those that are not ignored
    faults: Tensor  # (N, 3): NaN scores, scores outside [0, 1], bad labels
    bad_label: Tensor  # (N,)


def count_outcomes(
    preds: Tensor, target: Tensor, grid: Grid, *, exclusive: bool, ignore_index: int | None, merge: Merge = None
) -> Iterator[Counts]:
    """Yield the counts of consecutive runs of examples, working on a bounded number of pixels at a time.

    Args:
        preds: Shape ``(N, C, P)``, on the grid's scale.
        target: 0/1 of the same shape, or where ``exclusive``, one-hot or class labels of shape ``(N, 1, P)``.
        grid: The thresholds.
        exclusive: Whether the classes compete in a softmax.
        ignore_index: Label of the pixels to leave out.
        merge: For exclusive classes, how to count them as one. ``"sets"`` adds up their counts. ``"top"`` takes each
            pixel's confidence as its score, and counts it as positive where its predicted label is right.
    """
    examples, classes, pixels = preds.shape
    budget = chunk_size(preds.device)
    rows = max(1, budget // max(classes * pixels, (1 if merge else classes) * 2 * len(grid.lattice)))
    columns = max(1, budget // classes)
    for start in range(0, examples, rows):
        run = slice(start, start + rows)
        yield _count_run(preds[run], target[run], grid, exclusive, ignore_index, columns, merge)


def _count_run(
    preds: Tensor, target: Tensor, grid: Grid, exclusive: bool, ignore_index: int | None, columns: int, merge: Merge
) -> Counts:
    examples, classes, pixels = preds.shape
    device, bins, counted = preds.device, len(grid.lattice) + 1, 1 if merge else classes
    # Each class's row has three parts of `bins` slots: negatives, positives, and one slot for ignored pixels.
    histogram = torch.zeros(examples, counted, 2 * bins + 1, dtype=torch.long, device=device)
    faults = torch.zeros(examples, 3, dtype=torch.long, device=device)
    bad_label = torch.zeros(examples, dtype=torch.float32, device=device)
    one = torch.ones((), dtype=torch.long, device=device)
    for start in range(0, pixels, columns):
        scores = preds[..., start : start + columns].float()
        given = target[..., start : start + columns]
        if exclusive and given.shape[1] > 1:
            given = labels_of_one_hot(given, ignore_index)
        labels, keep, bad, example = read_labels(given, max(classes, 2) if exclusive else 2, ignore_index)
        faults += torch.stack([*audit_preds(scores), bad], 1)
        bad_label = torch.where(bad > 0, example, bad_label)
        if merge == "top":
            predicted, confidence = top_prediction(scores, grid.scale == "log-odds")
            labels, scores = labels.eq_(predicted[:, None]), confidence[:, None]
        elif exclusive:
            labels = labels.repeat(1, classes, 1).eq_(torch.arange(classes, device=device).float()[:, None])
            scores = class_log_odds(scores) if grid.scale == "log-odds" else scores
        slots = grid.bins(scores).add_(labels, alpha=bins)
        if keep is not None:
            slots.sub_(2 * bins).mul_(keep).add_(2 * bins)
        slots = slots.reshape(examples, counted, -1)
        histogram.scatter_add_(2, slots.long(), one.expand_as(slots))
    below = torch.nn.functional.pad(histogram[..., :-1].unflatten(2, (2, bins)).cumsum(3), (1, 0))
    totals = below[..., -1:]
    first_flagged = grid.tensor("first_flagged_bins", preds).expand(examples, counted, 2, -1)
    flagged = totals - below.gather(3, first_flagged)
    return Counts(flagged[:, :, 1], flagged[:, :, 0], totals[:, :, 1, 0].clone(), totals.sum((2, 3)), faults, bad_label)


def count_flagged(scores: Tensor, grid: Grid) -> Tensor:
    """Count the float32 scores of each row of ``(N, P)`` that each threshold flags, shape ``(N, 1, m)``."""
    bins, budget, counted = len(grid.lattice) + 1, chunk_size(scores.device), []
    whole = torch.int32 if scores.shape[1] < 2**31 else torch.int64
    for rows in scores.split(max(1, budget // max(scores.shape[1], bins))):
        histogram = rows.new_zeros(len(rows), bins + 1, dtype=torch.long)
        for part in rows.split(budget, 1):
            histogram[:, 1:] += tally(grid.bins(part).long(), bins, torch.long)
        below = histogram.cumsum(1).index_select(1, grid.tensor("first_flagged_bins", scores))
        counted.append((scores.shape[1] - below).to(whole)[:, None])
    return torch.cat(counted)
