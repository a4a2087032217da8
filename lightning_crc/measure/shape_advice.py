"""What to tell the user when a loss refuses the shapes that a pass has found. The ``Collector`` calls it."""

from lightning_crc.losses.inputs import ShapeError
from lightning_crc.losses.metric import ExampleMetric
from lightning_crc.measure.batches import BatchReader
from lightning_crc.measure.findings import RETURN_THEM
from lightning_crc.measure.scores import BatchValues


def with_advice(
    error: ShapeError, metric: ExampleMetric, reader: BatchReader, batch: object, values: BatchValues, from_step: bool
) -> ShapeError:
    """Give the error with its fix. ``from_step`` tells whether the step or ``extract`` gave the values."""
    if from_step:
        return error
    return ShapeError(f"{error} If the model's output must change first: {RETURN_THEM}")
