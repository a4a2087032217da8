"""Recognising scores that a step returns as some rows of its model's output, which plain ``wrap`` deploys."""

import torch
from torch import Tensor

from lightning_crc.calibration.outputs import Place, members
from lightning_crc.measure.replay import tensors_in


def place_of_rows(scores: object, output: object, batch: object) -> Place | None:
    """Find the member of an output of which the scores are some rows, unchanged."""
    if not isinstance(scores, Tensor):
        return None
    for place, member in members(output).items():
        if not isinstance(member, Tensor) or not _has_more_such_rows(member, scores, batch):
            continue
        if torch.isin(scores.cpu().double(), member.cpu().double()).all():
            return place
    return None


def _has_more_such_rows(member: Tensor, scores: Tensor, batch: object) -> bool:
    if member.ndim < scores.ndim or member.numel() <= scores.numel():
        return False
    leading = member.shape[: member.ndim - scores.ndim + 1]
    if member.shape[len(leading) :] != scores.shape[1:]:
        return False
    if leading.numel() == len(member):
        return True
    # Rows may be tokens or pixels, if the batch has a label for each. Otherwise `out[:, 1]` would pass for rows.
    return any(tensor.numel() == leading.numel() and _could_be_labels(tensor) for tensor in tensors_in(batch))


def _could_be_labels(tensor: Tensor) -> bool:
    return bool((tensor.cpu().double() % 1 == 0).all())
