"""Joining what the ranks measured."""

import pickle
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch import Trainer

from lightning_crc.callbacks.repeats import Reading, read_the_same
from lightning_crc.exceptions import explain
from lightning_crc.losses.metric import table_of
from lightning_crc.losses.table import Table
from lightning_crc.measure.batches import UnreadableBatchError
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.model_pass import StepFailedError
from lightning_crc.measure.scores import Findings

_MESSAGE_BYTES = 2**24


class RanksDifferError(ValueError):
    """The ranks validated with different weights or buffers."""


def gather(trainer: Trainer, value: Any) -> list[Any]:
    """Give every rank's value on every rank. It travels in pieces, since NCCL stages each message on the GPU."""
    if trainer.world_size == 1:
        return [value]
    data, received, start = pickle.dumps(value), [bytearray() for _ in range(trainer.world_size)], 0
    while start == 0 or any(len(sent) == start for sent in received):
        pieces: list[Any] = [None] * trainer.world_size
        dist.all_gather_object(pieces, data[start : start + _MESSAGE_BYTES])
        for sent, piece in zip(received, pieces, strict=True):
            sent.extend(piece)
        start += _MESSAGE_BYTES
    return [pickle.loads(sent) for sent in received]


@dataclass
class Part:
    """What one rank sends to the others: per-example rows, never the outputs they came from."""

    table: Table | None = None
    fingerprint: str | None = None
    group_names: tuple[str, ...] | None = None
    error: tuple[type[Exception], str] | None = None
    reading: Reading | None = None  # None where the ranks are known to hold different examples.
    findings: Findings = field(default_factory=Findings)

    @classmethod
    def of(cls, collector: Collector, ranks: int) -> "Part":
        part = cls(fingerprint=collector.fingerprint, group_names=getattr(collector.metric, "group_names", None))
        if collector.error is None and collector.metric.rows:
            with collector.keeping_errors():
                part.table, part.findings = table_of(collector.metric), collector.findings()
                if ranks > 1 and not collector.shard.disjoint:
                    part.reading = Reading.of(collector.shard.batches)
        if collector.error is not None:
            known = isinstance(collector.error, UnreadableBatchError | StepFailedError)
            part.error = type(collector.error) if known else ValueError, explain(collector.error)
        return part

    def __getstate__(self) -> dict[str, Any]:
        # Arrays belong to no device, and pickle smaller than tensors.
        columns = {} if self.table is None else self.table.columns
        return vars(self) | {"table": {name: column.cpu().numpy() for name, column in columns.items()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        columns = {name: torch.from_numpy(column) for name, column in state["table"].items()}
        vars(self).update(state, table=Table(**columns) if columns else None)


@dataclass(frozen=True)
class Measurement:
    """The rows of all examples, for one set of weights."""

    table: Table
    fingerprint: str | None
    group_names: tuple[str, ...] | None
    findings: Findings

    def units(self) -> set[int]:
        return set(self.table["unit"].tolist()) if "unit" in self.table else set()


def combine(parts: list[Part], cause: Exception | None = None) -> Measurement:
    """Join the ranks' rows, or raise the same error on every rank."""
    for rank, part in enumerate(parts):
        if part.error is not None:
            kind, message = part.error
            raise kind(f"{message} (on rank {rank})" if len(parts) > 1 else message) from cause
    filled = [(part, part.table) for part in parts if part.table is not None]
    if not filled:
        raise ValueError("The data loader gave no examples. Check that it is not empty, and `dataloader_idx`.")
    if len({part.fingerprint for part, _ in filled}) > 1:
        raise RanksDifferError("The ranks hold different weights, so they did not measure one model.")
    if len({(part.group_names, rows.layout) for part, rows in filled}) > 1:
        raise ValueError("The ranks' batches have different classes or groups. Give all of them the same columns.")
    findings = Findings.join([part.findings for part, _ in filled])
    distinct: list[tuple[Reading | None, Table]] = []
    for part, rows in filled:
        if any(read_the_same((part.reading, rows), other) for other in distinct):
            continue
        distinct.append((part.reading, rows))
    if len(distinct) < len(filled):
        findings.notes.append(
            "Several ranks read the same examples, so only one counts. Split the data over the ranks."
        )
    table, first = Table.join([rows for _, rows in distinct]), filled[0][0]
    return Measurement(table, first.fingerprint, first.group_names, findings)
