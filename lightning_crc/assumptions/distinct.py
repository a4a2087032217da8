"""``distinct``: no calibration example counts twice, and examples that belong together are counted as one unit."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from lightning_crc.assumptions.base import Assumption, ExampleEvidence
from lightning_crc.assumptions.chance import LARGEST_SHARE, count_repeats
from lightning_crc.calibration.checks import Check
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.examples import PassExamples
from lightning_crc.measure.loaders import examples_in, holds_one_item, length, users_sampler
from lightning_crc.measure.replay import agree, tensors_in
from lightning_crc.measure.splits import drawn_indices, has_repeats, multiplies

NAME = "distinct"

_EACH_ONCE = (
    "Calibrate on a loader that gives each example once: no balancing sampler, and no oversampled data set. If some "
    "kinds of example are more or less common in use, say so with `weight=`, or for precision and NPV `prevalence=`."
)


class Distinct(Assumption):
    """Look at the indices that are drawn, at how many rows come of them, and at the inputs and ids themselves."""

    def of_pass(self, collector: Collector) -> Iterator[Check]:
        loader = collector.part.batches
        # Several rows of one example are no fault where they carry its unit.
        lacks_units = collector.reader.unit is None
        if hasattr(users_sampler(loader), "weights") or _draws_twice(loader):
            yield Check(NAME, "failed", "the loader's sampler repeats or reweights examples", _EACH_ONCE)
        elif lacks_units and _has_more_rows_than_examples(collector):
            reason = (
                "there are more rows of outputs than examples in the loader (they are flattened, gathered or "
                "repeated), so n overstates the data"
            )
            fix = "Give one row of scores for each example, or name each row's example with `unit=`."
            yield Check(NAME, "failed", reason, fix)
        elif has_repeats(loader):
            yield Check(NAME, "failed", "the data set holds some examples more than once", _EACH_ONCE)
        elif _labels_are_cycled(collector):
            yield Check(NAME, "failed", "a combined loader repeats its shorter loader, so n overstates the data")
        elif lacks_units and multiplies(loader):
            reason = "the data set makes several examples of each of its own, so n overstates the data"
            fix = "Calibrate on the plain data set, or name each example's origin with `unit=`."
            yield Check(NAME, "failed", reason, fix)

    def of_examples(self, evidence: ExampleEvidence) -> Iterator[Check]:
        yield from _of_id_fields(evidence.examples)
        yield from _of_people(evidence.examples)
        yield _of_inputs(evidence.examples)


def _draws_twice(loader: object) -> bool:
    drawn = drawn_indices(loader)
    if drawn is None:
        return getattr(users_sampler(loader), "replacement", False) is True
    return len(drawn) - len(set(drawn)) > LARGEST_SHARE * len(drawn)


def _of_id_fields(examples: PassExamples) -> Iterator[Check]:
    for name, ids in examples.id_fields.items():
        shown = _shown(name)
        distinct = np.unique(ids)
        if _is_flag(distinct):
            continue
        if len(ids) - len(distinct) <= LARGEST_SHARE * len(ids):
            yield Check(NAME, "passed", f"the examples differ in {shown}")
            continue
        reason = f"the {len(ids):,} examples have only {len(distinct):,} values of {shown}, so n overstates the data"
        yield Check(NAME, "failed", reason, f"Pass `unit={_key_of_field(name)}`, so that each counts once.")
        return


def _of_people(examples: PassExamples) -> Iterator[Check]:
    """Fail where the units are parts of people, such as studies of patients who have several."""
    for name, rows in examples.people.items():
        pairs = np.unique(rows, axis=0)
        units = len(np.unique(pairs[:, 0]))
        people = np.unique(pairs[:, 1])
        has_one_person_each = len(pairs) == units
        if not has_one_person_each or _is_flag(people) or units - len(people) <= LARGEST_SHARE * units:
            continue
        reason = f"the {units:,} units have only {len(people):,} values of {_shown(name)}, so n overstates the data"
        fix = f"Pass `unit={_key_of_field(name)}`. If different people share a value, give each their own."
        yield Check(NAME, "failed", reason, fix)
        return


def _is_flag(distinct: NDArray) -> bool:
    """Tell a field such as case or control from an id, by its ascending values."""
    return set(distinct[:3].tolist()) <= {0, 1}


def _shown(name: str) -> str:
    return repr(name.rpartition(".*.")[2])


def _key_of_field(name: str) -> str:
    """Write the value of ``unit=`` that gives a field, which may be nested."""
    if "." not in name:
        return repr(name)
    records, _, key = name.partition(".*.")
    if key:
        return f"lambda batch: [item{_indexing(key)} for item in batch{_indexing(records)}]"
    return f"lambda batch: batch{_indexing(name)}"


def _indexing(name: str) -> str:
    return "".join(f"[{key}]" if key.isdigit() else f"[{key!r}]" for key in name.split("."))


def _of_inputs(examples: PassExamples) -> Check:
    sample = examples.sample
    is_copy = np.zeros(len(sample.digests), bool)
    if len(examples.units):  # Copies within one unit count once.
        pairs = np.stack([sample.digests.view(np.int64), sample.units], 1)
        sample = sample.select(np.sort(np.unique(pairs, axis=0, return_index=True)[1]))
        is_copy = is_copy[: len(sample.digests)]
    is_copy[1:] = sample.digests[1:] == sample.digests[:-1]
    repeats = count_repeats(sample, is_copy, compared_with=examples.count)
    if repeats.are_too_many:
        reason = f"about {repeats.share:.0%} of the calibration examples are copies of others, so n overstates the data"
        return Check(NAME, "failed", reason, _EACH_ONCE)
    if not repeats.could_show:
        return Check(NAME, "not checked", "the inputs are too few or too simple to tell a copy from chance")
    return Check(NAME, "passed", "the calibration examples are no copies of each other")


def _has_more_rows_than_examples(collector: Collector) -> bool:
    loader = collector.part.batches
    examples = examples_in(loader)
    if examples is None or holds_one_item(loader):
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
