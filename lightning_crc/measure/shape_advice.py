"""What to tell the user when a loss refuses the shapes that a pass has found. The ``Collector`` calls it.

Each expression that is advised has been tried on the batch, against the loss's own check of shapes.
"""

from torch import Tensor

from lightning_crc.losses.base import Loss
from lightning_crc.losses.inputs import ShapeError
from lightning_crc.losses.metric import ExampleMetric, fits
from lightning_crc.measure.batches import BatchReader, either
from lightning_crc.measure.findings import RETURN_THEM
from lightning_crc.measure.label_search import are_whole_numbers, label_expressions, target_options
from lightning_crc.measure.scores import BatchValues


def with_advice(
    error: ShapeError, metric: ExampleMetric, reader: BatchReader, batch: object, values: BatchValues, from_step: bool
) -> ShapeError:
    """Give the error with its fix. ``from_step`` tells whether the step or ``extract`` gave the values."""

    def suits(labels: object) -> bool:
        return could_be_labels(metric, values.scores, labels)

    if from_step and reader.target is None:
        # The step may have reordered or masked the batch's labels, so only its own are known to match its scores.
        expressions = label_expressions(values.target, suits)
        if expressions:
            return ShapeError(f"{error} To give the labels in a form that fits, return {either(expressions)} instead.")
        return error
    options = target_options(batch, suits, reader.reserved(batch))
    if options:
        advice = f"If the labels are elsewhere in the batch or in another form, pass {either(options)}."
    elif _is_one_example(metric, values):
        advice = "If the batch is a single example, give it a batch dimension, as `scores[None]` and `labels[None]`."
    else:
        advice = ""
    if not from_step:
        advice += f" If the model's output must change first: {RETURN_THEM}"
    return ShapeError(f"{error} {advice.strip()}".strip())


def could_be_labels(metric: ExampleMetric, scores: object, labels: object) -> bool:
    """Tell whether a loss takes these shapes, and for one that needs classes, whether the labels could be such."""
    if not fits(metric, scores, labels):
        return False
    return not isinstance(metric, Loss) or are_whole_numbers(labels)


def _is_one_example(metric: ExampleMetric, values: BatchValues) -> bool:
    if not isinstance(values.scores, Tensor) or not isinstance(values.target, Tensor):
        return False
    return fits(metric, values.scores[None], values.target[None])
