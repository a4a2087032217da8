"""``distinct``: no calibration example counts twice, and examples that belong together are counted as one unit."""

from collections.abc import Iterator, Mapping

from lightning_crc.assumptions.base import Assumption
from lightning_crc.calibration.checks import Check
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.loaders import examples_in, length, users_sampler
from lightning_crc.measure.replay import agree, tensors_in
from lightning_crc.measure.splits import has_repeats, multiplies

NAME = "distinct"


class Distinct(Assumption):
    """Look at the loader's structure, and at how many rows came out of it."""

    def of_pass(self, collector: Collector) -> Iterator[Check]:
        loader = collector.part.batches
        # Several rows of one example are no fault where they carry its unit.
        lacks_units = collector.reader.unit is None
        sampler = users_sampler(loader)
        if getattr(sampler, "replacement", False) or hasattr(sampler, "weights"):
            yield Check(NAME, "failed", "the loader's sampler repeats or reweights examples")
        elif lacks_units and _has_more_rows_than_examples(collector):
            reason = (
                "there are more rows of outputs than examples in the loader (they are flattened, gathered or "
                "repeated), so n overstates the data"
            )
            yield Check(NAME, "failed", reason)
        elif has_repeats(loader):
            yield Check(NAME, "failed", "the data set holds some examples more than once")
        elif _labels_are_cycled(collector):
            yield Check(NAME, "failed", "a combined loader repeats its shorter loader, so n overstates the data")
        elif lacks_units and multiplies(loader):
            reason = "the data set makes several examples of each of its own, so n overstates the data"
            fix = "Calibrate on the plain data set, or name each example's origin with `unit=`."
            yield Check(NAME, "failed", reason, fix)


def _has_more_rows_than_examples(collector: Collector) -> bool:
    loader = collector.part.batches
    examples = examples_in(loader)
    if examples is None:
        return False
    batch_size = getattr(loader, "batch_size", None) or examples
    return collector.row_count > min(examples, collector.batch_count * batch_size)


def _labels_are_cycled(collector: Collector) -> bool:
    """Tell whether the labels come from a loader that a combined loader has run more than once."""
    lengths = [length(loader) for loader in collector.part.combined]
    is_cycled = [size is not None and size < collector.batch_count for size in lengths]
    first_batch = collector.scores.first_batch
    if first_batch is None or not any(is_cycled):
        return False
    # Each batch has a part from every loader. Only the one that gave the labels matters.
    target = first_batch.target.fetch()
    has_labels = [_holds(part, target) for part in _parts_of(first_batch.batch.fetch())]
    if len(has_labels) != len(is_cycled) or not any(has_labels):
        return True
    return any(cycled and labelled for cycled, labelled in zip(is_cycled, has_labels, strict=True))


def _parts_of(batch: object) -> list[object]:
    if isinstance(batch, Mapping):
        return list(batch.values())
    if isinstance(batch, list | tuple):
        return list(batch)
    return []


def _holds(part: object, target: object) -> bool:
    return any(agree(target, tensor) for tensor in tensors_in(part))


# What the command finds in its files


def files_share_a_source(first: str, second: str, unit_setting: str) -> Check:
    reason = f"files such as {first} and {second} seem to be of one patient or source"
    fix = f"Add {unit_setting} to split and count by it. If every file is independent, add data.unit='.+' instead."
    return Check(NAME, "failed", reason, fix)


def rows_share_an_id(rows: int, ids: int, column: str, unit_setting: str) -> Check:
    reason = f"the {rows:,} rows have only {ids:,} values of {column!r}, and may not be independent"
    return Check(NAME, "failed", reason, f"Set {unit_setting}.")


def copied_rows(copies: int, rows: int) -> Check:
    reason = f"{copies:,} of the {rows:,} examples are copies of others"
    return Check(NAME, "failed", reason, "Remove the copies, or set data.unit=<column> to an id that they share.")
