"""The ways in which the ranks meet. Every rank must make the same calls, in the same order."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch
import torch.distributed as dist
from lightning.pytorch import Trainer
from torch import Tensor

from lightning_crc.exceptions import explain

_MESSAGE_BYTES = 2**24  # NCCL stages each message on the GPU, so what may be large travels in pieces.

T = TypeVar("T")


@dataclass(frozen=True)
class _Failure:
    message: str


class Ranks:
    """Collectives run outside of inference mode, since a backend's own threads cannot write to its tensors."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer

    @property
    def count(self) -> int:
        return self._trainer.world_size

    @property
    def this_rank(self) -> int:
        return self._trainer.global_rank

    def gather(self, value: T) -> list[T]:
        """Give every rank's value on every rank."""
        if self.count == 1:
            return [value]
        data = pickle.dumps(value)
        received = [bytearray() for _ in range(self.count)]
        start = 0
        while any(len(sent) == start for sent in received):  # A rank whose last piece was full may have more.
            pieces = [b""] * self.count
            with torch.inference_mode(False):
                dist.all_gather_object(pieces, data[start : start + _MESSAGE_BYTES])
            for sent, piece in zip(received, pieces, strict=True):
                sent.extend(piece)
            start += _MESSAGE_BYTES
        return [pickle.loads(sent) for sent in received]

    def broadcast(self, value: T) -> T:
        """Give rank 0's value on every rank."""
        with torch.inference_mode(False):
            return self._trainer.strategy.broadcast(value)

    def on_first(self, work: Callable[[], T]) -> T:
        """Do some work on rank 0 alone. Give its result on every rank, or raise its error on every rank."""
        if self.this_rank != 0:
            received: T | _Failure = self.broadcast(_Failure("Rank 0 replaces this."))
            if isinstance(received, _Failure):
                raise ValueError(received.message)
            return received
        try:
            result = work()
        except Exception as error:
            self.broadcast(_Failure(explain(error)))
            raise
        self.broadcast(result)
        return result

    def send_to_first(self, sender: int, tensor: Tensor | None, size: int, dtype: torch.dtype) -> None:
        """Fill rank 0's contiguous ``tensor`` of ``size`` values with the sender's. Other ranks pass None.

        They take part and drop each piece, since a direct send would make NCCL keep buffers for every pair of ranks.
        """
        device = torch.device("cpu") if dist.get_backend() == "gloo" else self._trainer.strategy.root_device
        step = _MESSAGE_BYTES // dtype.itemsize
        values = None if tensor is None else tensor.reshape(-1)
        with torch.inference_mode(False):
            buffer = torch.empty(min(size, step), dtype=dtype, device=device)
        for start in range(0, size, step):
            piece = buffer[: size - start]
            if values is not None and self.this_rank == sender:
                piece.copy_(values[start : start + step])
            dist.broadcast(piece.view(torch.uint8), sender)  # Not every type can be sent as it is.
            if values is not None and self.this_rank == 0:
                values[start : start + step].copy_(piece)
