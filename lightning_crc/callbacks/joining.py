"""Joining what the ranks measured. All of them learn what each one has, and only rank 0 gets the rows."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import accumulate, compress

import torch

from lightning_crc.assumptions.registry import check_pass
from lightning_crc.calibration.checks import Check
from lightning_crc.callbacks.rank_overlap import OwnExamples, Reading, Stream, overlap, reading_of, same_rows
from lightning_crc.callbacks.ranks import Ranks
from lightning_crc.exceptions import explain
from lightning_crc.losses.metric import table_of
from lightning_crc.losses.table import Table
from lightning_crc.measure.batches import UnreadableBatchError
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.examples import PassExamples
from lightning_crc.measure.findings import ScoreOrigin
from lightning_crc.measure.loaders import LoaderPart, distributed_sampler
from lightning_crc.measure.model_pass import StepFailedError
from lightning_crc.measure.replay import FirstBatch
from lightning_crc.measure.sharded import OutOfStepError

_READ_TWICE = "Several ranks read the same examples, so only one counts. Split the data over the ranks."


class RanksDifferError(ValueError):
    """The ranks validated with different weights or buffers."""


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """The rows of all examples, for one set of weights.

    Attributes:
        table: Empty on every rank but 0.
        notes: The warnings of all ranks that leave the guarantee as it is.
        checks: What all ranks found about the assumptions.
        examples: What was noted of the examples on all ranks.
        first_batch: This rank's own, where it had one.
    """

    table: Table
    fingerprint: str | None
    group_names: tuple[str, ...] | None
    origin: ScoreOrigin
    notes: tuple[str, ...]
    checks: tuple[Check, ...]
    examples: PassExamples
    first_batch: FirstBatch | None

    @property
    def device(self) -> torch.device:
        return next(iter(self.table.columns.values())).device

    def to(self, device: torch.device | str) -> "Measurement":
        return replace(self, table=Table(**{name: column.to(device) for name, column in self.table.columns.items()}))


@dataclass(frozen=True, kw_only=True)
class _RankRows:
    """What one rank tells the others of its rows."""

    count: int
    layout: tuple[tuple[str, torch.Size], ...]
    dtypes: dict[str, torch.dtype]
    fingerprint: str | None
    group_names: tuple[str, ...] | None
    reading: Reading
    origin: ScoreOrigin
    examples: PassExamples
    notes: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)


@dataclass(frozen=True)
class _RankError:
    """What one rank tells the others of its failure.

    Attributes:
        is_consequence: Whether it just follows from what happened on another rank.
    """

    kind: type[Exception]
    message: str
    is_consequence: bool

    @classmethod
    def of(cls, error: Exception) -> "_RankError":
        kind: type[Exception] = ValueError
        if isinstance(error, UnreadableBatchError | StepFailedError):
            kind = type(error)
        return cls(kind, explain(error), isinstance(error, OutOfStepError))


_RankReport = _RankRows | _RankError | None
"""None stands for a rank without rows."""


def join(ranks: Ranks, collector: Collector | None) -> Measurement:
    """Take the rows out of every rank's collector, or raise the same error on every rank."""
    report, table = _take_rows(collector, ranks.count)
    reports = ranks.gather(report)
    _raise_first_error(reports, cause=getattr(collector, "error", None))
    rows_by_rank = {rank: rows for rank, rows in enumerate(reports) if isinstance(rows, _RankRows)}
    all_rows = list(rows_by_rank.values())
    _refuse_unlike(all_rows)
    notes = [note for rows in all_rows for note in rows.notes]
    checks = [check for rows in all_rows for check in rows.checks]
    counted = all_rows
    if ranks.count > 1:
        senders = _without_overlapping(rows_by_rank)
        table = _bring_to_first(ranks, senders, table)
        sent = list(senders.values())
        is_kept = ranks.on_first(partial(_drop_repeated_streams, table, sent))
        counted = list(compress(sent, is_kept))
        if len(counted) < len(all_rows):
            notes.append(_READ_TWICE)
    return Measurement(
        table=table,
        fingerprint=all_rows[0].fingerprint,
        group_names=all_rows[0].group_names,
        origin=ScoreOrigin.of_all_ranks([rows.origin for rows in all_rows]),
        notes=tuple(dict.fromkeys(notes)),
        checks=tuple(dict.fromkeys(checks)),
        examples=PassExamples.of_all_ranks([rows.examples for rows in counted]),
        first_batch=None if collector is None else collector.scores.first_batch,
    )


def _take_rows(collector: Collector | None, rank_count: int) -> tuple[_RankReport, Table]:
    """Empty this rank's collector."""
    if collector is None:
        return None, Table()
    try:
        if collector.error is not None:
            return _RankError.of(collector.error), Table()
        if not collector.metric.rows:
            return None, Table()
        table = table_of(collector.metric)
        return _describe_rows(collector, table, rank_count), table
    except Exception as error:
        collector.error = error
        return _RankError.of(error), Table()
    finally:
        with collector.keeping_errors():
            collector.metric.reset()


def _describe_rows(collector: Collector, table: Table, rank_count: int) -> _RankRows:
    return _RankRows(
        count=len(table),
        layout=table.layout,
        dtypes={name: column.dtype for name, column in table.columns.items()},
        fingerprint=collector.fingerprint,
        group_names=getattr(collector.metric, "group_names", None),
        reading=_reading(collector.part, rank_count),
        origin=collector.origin,
        examples=collector.examples.result(),
        notes=collector.notes(),
        checks=check_pass(collector),
    )


def _reading(part: LoaderPart, rank_count: int) -> Reading:
    replicas = getattr(distributed_sampler(part.batches), "num_replicas", rank_count)
    if rank_count == 1 or (part.disjoint and replicas >= rank_count):
        return OwnExamples()
    return reading_of(part.batches)


def _raise_first_error(reports: list[_RankReport], cause: Exception | None) -> None:
    errors = [(rank, error) for rank, error in enumerate(reports) if isinstance(error, _RankError)]
    if not errors:
        return
    rank, error = min(errors, key=lambda pair: pair[1].is_consequence)
    if len(reports) == 1:
        raise error.kind(error.message) from cause
    raise error.kind(f"{error.message} (on rank {rank})") from cause


def _refuse_unlike(all_rows: list[_RankRows]) -> None:
    if not all_rows:
        raise ValueError("The data loader gave no examples. Check that it is not empty, and `dataloader_idx`.")
    if len({rows.fingerprint for rows in all_rows}) > 1:
        raise RanksDifferError("The ranks hold different weights, so they did not measure one model.")
    if len({(rows.group_names, rows.layout) for rows in all_rows}) > 1:
        raise ValueError("The ranks' batches have different classes or groups. Give all of them the same columns.")


def _without_overlapping(rows_by_rank: dict[int, _RankRows]) -> dict[int, _RankRows]:
    """Leave out each rank that read an example of an earlier one."""
    kept: dict[int, _RankRows] = {}
    for rank, rows in rows_by_rank.items():
        if not any(overlap(rows.reading, earlier.reading) for earlier in kept.values()):
            kept[rank] = rows
    return kept


def _spans(all_rows: Iterable[_RankRows]) -> list[slice]:
    """Give where each rank's rows lie in the joined table."""
    counts = [rows.count for rows in all_rows]
    return [slice(end - count, end) for count, end in zip(counts, accumulate(counts), strict=True)]


def _bring_to_first(ranks: Ranks, senders: dict[int, _RankRows], own: Table) -> Table:
    """Write the senders' rows straight into one table on rank 0's CPU. ``own`` is emptied on the way."""
    all_rows = list(senders.values())
    shapes = dict(all_rows[0].layout)
    total = sum(rows.count for rows in all_rows)
    dtypes = {name: reduce(torch.promote_types, (rows.dtypes[name] for rows in all_rows)) for name in shapes}
    joined = Table()

    def make_room() -> None:
        for name, shape in shapes.items():
            joined.columns[name] = torch.empty(total, *shape, dtype=dtypes[name], device="cpu")

    ranks.on_first(make_room)
    for (sender, rows), span in zip(senders.items(), _spans(all_rows), strict=True):
        for name, shape in shapes.items():
            size = rows.count * shape.numel()
            if ranks.this_rank == sender == 0:
                joined[name][span].copy_(own.columns.pop(name))
            elif ranks.this_rank == 0:
                ranks.send_to_first(sender, joined[name][span], size, dtypes[name])
            elif ranks.this_rank == sender:
                ranks.send_to_first(sender, own.columns.pop(name), size, dtypes[name])
            elif sender != 0:
                ranks.send_to_first(sender, None, size, dtypes[name])
    return joined


def _drop_repeated_streams(table: Table, all_rows: list[_RankRows]) -> list[bool]:
    """Remove the rows of each rank whose stream was that of an earlier rank, and tell for each whether it is kept."""
    is_kept = []
    earlier: list[Table] = []
    for rows, span in zip(all_rows, _spans(all_rows), strict=True):
        of_rank = table.select(span)
        is_repeat = isinstance(rows.reading, Stream) and any(same_rows(of_rank, other) for other in earlier)
        is_kept.append(not is_repeat)
        if not is_repeat and not isinstance(rows.reading, OwnExamples):
            earlier.append(of_rank)
    if not all(is_kept):
        counts = torch.tensor([rows.count for rows in all_rows])
        table.columns = table.select(torch.tensor(is_kept).repeat_interleave(counts)).columns
    return is_kept
