"""Telling whether an example's scores depend on the rest of its batch. ``ModelPass`` runs this after a pass.

A model that scales its scores over the batch gives others in deployment, where examples often come one at a time.
"""

import torch
from torch import Tensor, nn

from lightning_crc.calibration.outputs import Place, is_detections, scores_in
from lightning_crc.measure.findings import Replay
from lightning_crc.measure.one_example import can_be_cut, one_row
from lightning_crc.measure.replay import (
    HALF_TYPES,
    NOISE,
    NOISE_IN_HALF_PRECISION,
    FirstBatch,
    finite_values,
    tensors_in,
)
from lightning_crc.measure.watch import Call, copied, submodule

# One row's rounding error has no other rows to even it out.
_ONE_ROW_ALLOWANCE = 3


def replay_one_example(first_batch: FirstBatch, model: nn.Module, scores_at: Place | None) -> Replay:
    """Score one example of the first batch alone. Only if its scores differ is the model called again.

    It raises where the model cannot score one example, or gives it scores of another shape.
    """
    if is_detections(first_batch.scores.fetch()):
        return Replay.BOXES_NOT_COMPARED
    if first_batch.call is None:
        return Replay.NO_CALL
    call = first_batch.call.fetch()
    module = submodule(model, call.module)
    scores = scores_in(call.output, scores_at)
    if not _has_a_row_for_each_example(scores, first_batch) or not can_be_cut(call, module, len(scores)):
        return Replay.NO_SINGLE_EXAMPLE
    expected = finite_values(scores).view(len(scores), -1)
    row = _telling_row(expected)
    tolerance = _noise(scores, module) * float(expected.abs().mean())

    def run(inputs: Call) -> Tensor:
        output = module(*inputs.args, **inputs.kwargs)
        return finite_values(scores_in(output, scores_at)).clone()  # A model may reuse the tensor of its output.

    def run_copies(count: int) -> Tensor:
        example = one_row(call._replace(output=None), row, len(scores), copies=count)
        return run(example).view(count, expected.shape[1])[0]

    copies = 1
    try:
        alone = run_copies(copies)
    except ValueError:  # As from batch norm without running statistics. A copy brings in no other example either.
        copies = 2
        alone = run_copies(copies)
    if _gap(alone, expected[row]) <= _ONE_ROW_ALLOWANCE * tolerance:
        return Replay.AGREED if copies == 1 else Replay.NO_SINGLE_EXAMPLE
    if _gap(alone, run_copies(copies)) > tolerance:
        return Replay.NOT_REPEATED
    in_batch = run(copied(call)).view_as(expected)
    if _gap(in_batch, expected) > tolerance or _gap(in_batch[row], expected[row]) > tolerance:
        return Replay.NOT_REPEATED
    return Replay.DEPENDS_ON_BATCH


def _has_a_row_for_each_example(scores: object, first_batch: FirstBatch) -> bool:
    """Rule out rows that are the parts of one example, as when a step unpacks a bag or calls the model on each item."""
    if not isinstance(scores, Tensor) or not isinstance(first_batch.scores.fetch(), Tensor):
        return False
    lengths = {len(tensor) for tensor in tensors_in(first_batch.batch.fetch())}
    return not lengths or len(scores) in lengths


def _telling_row(scores: Tensor) -> int:
    """Choose the row at the upper quartile. Scaled alone, a row often lands on the batch's least or middle score."""
    order = scores.mean(1).argsort(stable=True)
    return int(order[3 * len(order) // 4])


def _noise(scores: Tensor, module: nn.Module) -> float:
    """Allow for half precision, also where the model hands its result on as float32."""
    on_host = scores.cpu().float().nan_to_num()
    was_rounded = any(torch.equal(on_host.to(dtype).float(), on_host) for dtype in HALF_TYPES)
    has_half_weights = any(weight.dtype in HALF_TYPES for weight in module.parameters())
    if was_rounded or has_half_weights or torch.is_autocast_enabled(scores.device.type):
        return NOISE_IN_HALF_PRECISION
    return NOISE


def _gap(first: Tensor, second: Tensor) -> float:
    return float((first - second).abs().mean())
