"""What differs about detectors, which give losses in training mode and boxes in evaluation mode.

A step may switch between the two to log a validation loss. The rest of ``measure/`` sees only calls that predict: the
recorder sets the others aside, and where a step makes none, ``predict_in_place_of_losses`` makes it.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

from torch import Tensor, nn

from lightning_crc.calibration.outputs import is_detections
from lightning_crc.losses.metric import ExampleMetric
from lightning_crc.measure.batch_parts import lists_in
from lightning_crc.measure.batches import BatchReader
from lightning_crc.measure.isolation import batch_norms, device_of, in_eval_mode, keep_random_state
from lightning_crc.measure.sharded import OutOfStepError
from lightning_crc.measure.watch import Call, CallRecorder, copied, submodule


def takes_boxes(metric: ExampleMetric) -> bool:
    return getattr(metric, "task", None) == "detection"


def has_no_box(scores: object) -> bool:
    """Recognise detections that would agree with those of any other model, and so show nothing."""
    if not isinstance(scores, Sequence) or not is_detections(scores):
        return False
    return all(len(image["boxes"]) == 0 for image in scores)


def could_be_boxes_and_objects(returned: object) -> bool:
    """Tell ``(preds, targets)`` from a step's other pairs, such as its losses and boxes, or two images' boxes."""
    if isinstance(returned, Mapping):
        return True  # Its keys say what it holds.
    if not isinstance(returned, list | tuple) or not returned:
        return False
    return all(_is_list_of_dicts(part) for part in returned) and not is_detections(returned[-1])


def _is_list_of_dicts(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, Mapping) for item in value)


def with_objects_named(reader: BatchReader, batch: object) -> BatchReader:
    """Take a batch's only list of dicts as its labels, as in ``(images, targets, image_ids)``."""
    keys = [key for key, part in lists_in(batch).items() if _is_list_of_dicts(part)]
    if reader.target is not None or len(keys) != 1 or not isinstance(keys[0], int):
        return reader
    return replace(reader, target=keys[0])


def predict_in_place_of_losses(model: nn.Module, recorder: CallRecorder) -> None:
    """Where a step only computed losses, record the same call on the same images in evaluation mode."""
    if recorder.calls:
        return
    with in_eval_mode(model), keep_random_state(device_of(model)), recorder.active():
        for call in list(recorder.loss_calls):
            _call_for_boxes(submodule(model, call.module), call)


def _call_for_boxes(module: nn.Module, call: Call) -> None:
    """Leave out the targets if the module allows it, since they may be what makes it give losses."""
    images_alone = ([value for value in call.args if not _is_list_of_dicts(value)], _without_targets(call.kwargs))
    for args, kwargs in (images_alone, (call.args, call.kwargs)):
        try:
            module(*copied(args), **copied(kwargs))
        except OutOfStepError:
            raise
        except Exception:  # A call on the batch itself is tried next, and its error is the one to show.
            continue
        return


def _without_targets(kwargs: dict[str, object]) -> dict[str, object]:
    return {name: value for name, value in kwargs.items() if not _is_list_of_dicts(value)}


class StatisticsWatch:
    """Notice a step in which batch normalisation learns from the batch, as it does in training mode."""

    def __init__(self) -> None:
        self.have_moved = False

    @contextmanager
    def watching(self, model: nn.Module) -> Iterator[None]:
        before = _batches_tracked(model)
        yield
        if _batches_tracked(model) != before:
            self.have_moved = True


def _batches_tracked(model: nn.Module) -> int:
    counts = [layer.num_batches_tracked for layer in batch_norms(model)]
    return int(sum(count for count in counts if isinstance(count, Tensor)))
