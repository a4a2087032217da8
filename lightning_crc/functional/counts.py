"""True and false positives at every threshold, in one pass over the pixels."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from lightning_crc.functional.audit import Audit, Faults, labels_of_one_hot
from lightning_crc.functional.bootstrap import tally
from lightning_crc.functional.grid import Grid
from lightning_crc.functional.limits import chunk_size, counting_type
from lightning_crc.functional.scores import top_prediction
from lightning_crc.functional.scratch import scratch, scratch_size

_LEAST_COLUMNS = (
    2**17
)  # An example of up to this many pixels is not cut to make room for others, as whole rows read faster.

# Working memory on a device other than the CPU. The bytes are bounds for the widest types of scores and labels.
_MEMORY_PER_INPUT = 2.5
_LEAST_SCORES = 2**16  # Smaller chunks would save a few MiB at most.
_BYTES_PER_SCORE = 26
_BYTES_PER_SOFTMAX_SCORE = 36
_BYTES_PER_SOFTMAX_PIXEL = 96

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
    budget = _scores_at_once(preds, target, exclusive)
    scores_per_example = classes * min(pixels, _LEAST_COLUMNS)
    bins_per_example = _counted_classes(classes, merge) * 2 * len(grid.lattice)
    rows = max(1, budget // max(scores_per_example, bins_per_example))
    columns = max(1, budget // (classes * min(rows, examples)))
    for start in range(0, examples, rows):
        run = slice(start, start + rows)
        yield _count_run(preds[run], target[run], grid, exclusive, ignore_index, columns, merge)


def _scores_at_once(preds: Tensor, target: Tensor, exclusive: bool) -> int:
    """Give the size of a chunk: for a CPU what suits its cache, and elsewhere what keeps memory near the input's."""
    device = preds.device
    if device.type == "cpu":
        # A softmax takes many more steps for each chunk, which larger chunks pay for.
        return scratch_size(device) if exclusive else chunk_size(device)
    bytes_per_score: float = _BYTES_PER_SCORE
    if exclusive:
        bytes_per_score = _BYTES_PER_SOFTMAX_SCORE + _BYTES_PER_SOFTMAX_PIXEL / preds.shape[1]
    fitting = int(_MEMORY_PER_INPUT * (preds.nbytes + target.nbytes) / bytes_per_score)
    return min(max(fitting, _LEAST_SCORES), chunk_size(device))


def _counted_classes(classes: int, merge: Merge) -> int:
    return 1 if merge else classes


def _count_run(
    preds: Tensor, target: Tensor, grid: Grid, exclusive: bool, ignore_index: int | None, columns: int, merge: Merge
) -> Counts:
    examples, classes, pixels = preds.shape
    device = preds.device
    bins = len(grid.lattice) + 1
    counted = _counted_classes(classes, merge)
    whole = torch.promote_types(counting_type(classes * pixels), torch.int32)  # 32 bits are quicker to count in.
    # Each class's row has an empty slot, `bins` for negatives, `bins` for positives, and one for ignored pixels.
    histogram = torch.zeros(examples, counted, 2 * bins + 2, dtype=whole, device=device)
    faults = Faults(examples, device, probabilities=grid.scale == "probability")
    allowed_labels = max(classes, 2) if exclusive else 2

    def add_chunk(scores: Tensor, given: Tensor) -> None:
        """Count some pixels. Its working memory is freed on return, before the next chunk needs any."""
        if exclusive and given.shape[1] > 1:
            given = labels_of_one_hot(given, ignore_index)
        checked = faults.audit(scores, given, allowed_labels, ignore_index)
        slots = _slots(scores, checked, grid, exclusive, merge).reshape(examples, counted, -1)
        index = scratch("index", slots, torch.long).copy_(slots)
        histogram[..., 1:].scatter_add_(2, index, histogram.new_ones(()).expand_as(index))

    for start in range(0, pixels, columns):
        add_chunk(preds[..., start : start + columns].float(), target[..., start : start + columns])
    below = histogram[..., :-1].cumsum(2, dtype=torch.long)
    ends = below[..., bins::bins]
    places = grid.tensor("first_flagged_places", preds).expand(examples, counted, -1)
    flagged = ends[..., None] - below.gather(2, places).unflatten(2, (2, -1))
    items = ends[..., 1].clone()
    return Counts(flagged[:, :, 1], flagged[:, :, 0], items - ends[..., 0], items, faults.counts, faults.bad_label)


def _slots(scores: Tensor, checked: Audit, grid: Grid, exclusive: bool, merge: Merge) -> Tensor:
    """Give each score's place in its class's histogram. A CPU converts to and from int32 with vector instructions."""
    labels = checked.labels
    bins = len(grid.lattice) + 1
    logits = grid.scale == "log-odds"
    if merge == "top":
        predicted, confidence = top_prediction(scores, logits)
        slots = grid.bins(confidence[:, None])
        labels = labels.eq_(predicted[:, None])
    elif exclusive and logits:
        slots = grid.softmax_bins(scores, checked.reach)
    else:
        slots = grid.bins(scores, checked.reach)
    if exclusive and merge != "top":
        slots.scatter_add_(1, labels.long(), slots.new_full((), bins).expand_as(labels))
    else:
        slots.add_(labels, alpha=bins)
    if checked.ignored is not None:
        # An ignored pixel moves past all the bins, and the clamp puts it in the last slot.
        slots.add_(checked.ignored, alpha=2 * bins).clamp_(max=2 * bins)
    return slots


def count_flagged(scores: Tensor, grid: Grid) -> Tensor:
    """Count the float32 scores of each row of ``(N, P)`` that each threshold flags, shape ``(N, 1, m)``."""
    bins = len(grid.lattice) + 1
    budget = chunk_size(scores.device)
    counted = []
    whole = counting_type(scores.shape[1])
    for rows in scores.split(max(1, budget // max(scores.shape[1], bins))):
        histogram = rows.new_zeros(len(rows), bins + 1, dtype=torch.long)
        for part in rows.split(budget, 1):
            histogram[:, 1:] += tally(grid.bins(part).long(), bins, torch.long)
        below = histogram.cumsum(1).index_select(1, grid.tensor("first_flagged_bins", scores))
        counted.append((scores.shape[1] - below).to(whole)[:, None])
    return torch.cat(counted)
