"""Joining what the ranks measured. All of them learn what each one has, and only rank 0 gets the rows."""

from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import accumulate

import torch

from lightning_crc.callbacks.ranks import Ranks
from lightning_crc.callbacks.repeats import Reading, same_rows
from lightning_crc.exceptions import explain
from lightning_crc.losses.metric import table_of
from lightning_crc.losses.table import Table
from lightning_crc.measure.batches import UnreadableBatchError
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.loaders import distributed_sampler
from lightning_crc.measure.model_pass import StepFailedError
from lightning_crc.measure.scores import Findings
from lightning_crc.measure.sharded import OutOfStepError

_READ_TWICE = "Several ranks read the same examples, so only one counts. Split the data over the ranks."


class RanksDifferError(ValueError):
    """The ranks validated with different weights or buffers."""


@dataclass(frozen=True)
class Measurement:
    """The rows of all examples, for one set of weights. The table is empty on every rank but 0."""

    table: Table
    fingerprint: str | None
    group_names: tuple[str, ...] | None
    findings: Findings

    def units(self) -> set[int]:
        return set(self.table["unit"].tolist()) if "unit" in self.table else set()

    @property
    def device(self) -> torch.device:
        return next(iter(self.table.columns.values())).device

    def to(self, device: torch.device | str) -> "Measurement":
        return replace(self, table=Table(**{name: column.to(device) for name, column in self.table.columns.items()}))


@dataclass
class _Part:
    """What one rank tells the others of its rows."""

    rows: int = 0
    layout: tuple[tuple[str, torch.Size], ...] = ()
    dtypes: dict[str, torch.dtype] = field(default_factory=dict)
    fingerprint: str | None = None
    group_names: tuple[str, ...] | None = None
    error: tuple[type[Exception], str] | None = None
    only_stopped: bool = False  # Whether the error just follows from what happened on another rank.
    reading: Reading | None = None  # None where the ranks are known to hold different examples.
    findings: Findings = field(default_factory=Findings)


def join(ranks: Ranks, collector: Collector | None) -> Measurement:
    """Take the rows out of every rank's collector, or raise the same error on every rank."""
    part, table = _take(collector, ranks.count)
    filled = _checked(ranks.gather(part), None if collector is None else collector.error)
    first, findings = next(iter(filled.values())), Findings.join([one.findings for one in filled.values()])
    if ranks.count > 1:
        distinct: dict[int, _Part] = {}
        for rank, one in filled.items():
            if not any(one.reading and one.reading.overlaps(other.reading) for other in distinct.values()):
                distinct[rank] = one
        table = _bring_to_first(ranks, distinct, table)
        if ranks.on_first(lambda: _drop_repeated_streams(table, list(distinct.values()))) or len(distinct) < len(
            filled
        ):
            findings.notes.append(_READ_TWICE)
    return Measurement(table, first.fingerprint, first.group_names, findings)


def _take(collector: Collector | None, ranks: int) -> tuple[_Part, Table]:
    if collector is None:
        return _Part(), Table()
    part = _Part(fingerprint=collector.fingerprint, group_names=getattr(collector.metric, "group_names", None))
    table = Table()
    if collector.error is None and collector.metric.rows:
        with collector.keeping_errors():
            table, part.findings = table_of(collector.metric), collector.findings()
            part.rows, part.layout = len(table), table.layout
            part.dtypes = {name: column.dtype for name, column in table.columns.items()}
            replicas = getattr(distributed_sampler(collector.shard.batches), "num_replicas", ranks)
            if ranks > 1 and (not collector.shard.disjoint or replicas < ranks):
                part.reading = Reading.of(collector.shard.batches)
    if (error := collector.error) is not None:
        known = isinstance(error, UnreadableBatchError | StepFailedError)
        part.error = type(error) if known else ValueError, explain(error)
        part.only_stopped = isinstance(error, OutOfStepError)
    with collector.keeping_errors():
        collector.metric.reset()
    return part, table


def _checked(parts: list[_Part], cause: Exception | None) -> dict[int, _Part]:
    """Give the parts that have rows, by rank, if they are of one model and can be joined."""
    for rank, part in sorted(enumerate(parts), key=lambda pair: pair[1].only_stopped):
        if part.error is not None:
            kind, message = part.error
            raise kind(f"{message} (on rank {rank})" if len(parts) > 1 else message) from cause
    filled = {rank: part for rank, part in enumerate(parts) if part.layout}
    if not filled:
        raise ValueError("The data loader gave no examples. Check that it is not empty, and `dataloader_idx`.")
    if len({part.fingerprint for part in filled.values()}) > 1:
        raise RanksDifferError("The ranks hold different weights, so they did not measure one model.")
    if len({(part.group_names, part.layout) for part in filled.values()}) > 1:
        raise ValueError("The ranks' batches have different classes or groups. Give all of them the same columns.")
    return filled


def _spans(parts: list[_Part]) -> list[slice]:
    ends = accumulate(part.rows for part in parts)
    return [slice(end - part.rows, end) for part, end in zip(parts, ends, strict=True)]


def _bring_to_first(ranks: Ranks, senders: dict[int, _Part], own: Table) -> Table:
    """Write the senders' rows straight into one table on rank 0's CPU. ``own`` is emptied on the way."""
    parts, joined = list(senders.values()), Table()
    shapes, rows = dict(parts[0].layout), sum(part.rows for part in parts)
    dtypes = {name: reduce(torch.promote_types, (part.dtypes[name] for part in parts)) for name in shapes}

    def make_room() -> None:
        for name, shape in shapes.items():
            joined.columns[name] = torch.empty(rows, *shape, dtype=dtypes[name], device="cpu")

    ranks.on_first(make_room)
    for (sender, part), span in zip(senders.items(), _spans(parts), strict=True):
        for name, shape in shapes.items():
            column = own.columns.pop(name) if ranks.own == sender else None
            room = joined[name][span] if ranks.own == 0 else None
            if sender != 0:
                ranks.send_to_first(sender, column if room is None else room, part.rows * shape.numel(), dtypes[name])
            elif room is not None and column is not None:
                room.copy_(column)
    return joined


def _drop_repeated_streams(table: Table, parts: list[_Part]) -> bool:
    """Remove the rows of each rank whose stream was that of an earlier rank, and tell whether there was one."""
    kept = torch.ones(len(table), dtype=torch.bool)
    earlier: list[Table] = []
    for part, span in zip(parts, _spans(parts), strict=True):
        if part.reading is None:
            continue
        rows = table.select(span)
        if part.reading.dataset is None and any(same_rows(rows, other) for other in earlier):
            kept[span] = False
        else:
            earlier.append(rows)
    if not kept.all():
        table.columns = table.select(kept).columns
    return not kept.all()
