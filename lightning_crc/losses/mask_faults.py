"""The common mistakes in a target of masks, and what to tell the user. ``SegmentationLoss`` calls these."""

import torch
from torch import Tensor

from lightning_crc.functional.audit import looks_one_hot
from lightning_crc.losses.inputs import Shape, size_at
from lightning_crc.losses.label_advice import BadLabels
from lightning_crc.losses.table import Table

_ENOUGH_TO_TELL_ONE_HOT = 10  # Positive pixels.


def one_hot_channels(preds: Shape, target: Tensor, task: str, class_dim: int, ignore_index: int | None) -> Tensor:
    """Give, for each example, the number of channels of a binary task's target that looks one-hot, or else 0.

    Spot checks keep this cheap. ``one_hot_warnings`` adds the count of all positives.
    """
    channels = size_at(preds, class_dim) or 1
    # Rows of three or more labels may well have one each, and still be a multi-label task.
    is_row_of_labels = len(preds) == 2 and channels > 2
    if task != "binary" or target.shape != preds or channels == 1 or is_row_of_labels:
        return target.new_zeros(len(target), dtype=torch.long)
    by_channel = target.movedim(class_dim, 1).reshape(len(target), channels, -1)
    return looks_one_hot(by_channel, ignore_index) * channels


def one_hot_warnings(table: Table, class_dim: int) -> list[str]:
    """Warn if every target of a binary task was one-hot."""
    one_hot = table["one_hot"].cpu()
    positives = table["positives"].cpu()
    items = table["items"].cpu()
    channels = int(one_hot[0])
    if channels == 0 or (one_hot != channels).any():
        return []
    has_one_positive_per_pixel = (positives * channels == items).all()
    if not has_one_positive_per_pixel or positives.sum() < _ENOUGH_TO_TELL_ONE_HOT:
        return []
    return [
        f"`target` is one-hot along dimension {class_dim}, but `task='binary'` pools its {channels} "
        "channels, so the background counts as something to find. If they are classes, set "
        f'`task="multiclass", num_classes={channels}`, or pass only the channel of interest.'
    ]


def no_foreground_warning(classes: list[int] | None, ignore_index: int | None) -> str:
    """Word the warning for masks with nothing to find. ``classes`` is None where all share one threshold."""
    problem = "`target` has no foreground"
    if classes is not None:
        problem += f" of classes {classes}"
    fix = "Check the masks"
    if ignore_index is not None:
        fix += f", and that `ignore_index={ignore_index}` is not its label"
    return f"{problem} in any example. {fix}."


def not_one_hot_error(count: int, class_dim: int) -> str:
    return (
        f"A `target` shaped like `preds` must be one-hot along dimension {class_dim}, but {count:,} "
        f"labels are not. For soft labels, pass `target.argmax({class_dim})`; for classes that "
        "overlap, set `task='multilabel'`; for unlabelled pixels, put 255 in every channel and set "
        "`ignore_index=255`."
    )


def not_binary_error(bad: BadLabels) -> str:
    return (
        f"`target` must hold only 0 and 1, but {bad.count:,} of its values do not, such as {bad.value:g}. "
        f"{bad.advice()}"
    )
