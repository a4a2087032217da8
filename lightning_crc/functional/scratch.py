"""Working memory that a CPU keeps between chunks. Fresh pages of this size cost more than the arithmetic on them."""

import threading

import torch
from torch import Tensor

from lightning_crc.functional.limits import chunk_size, is_free_to_read

_KEPT = threading.local()


def scratch_size(device: torch.device) -> int:
    """Give the most elements that are kept under one name."""
    return 2 * chunk_size(device)


def scratch(name: str, like: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
    """Give an unfilled tensor shaped like ``like``, which is valid until this thread next asks for ``name``."""
    size = like.numel()
    if not is_free_to_read(like) or size > scratch_size(like.device):  # Other devices have a caching allocator.
        return torch.empty(like.shape, dtype=dtype, device=like.device)
    if len(vars(_KEPT).get(name, ())) < max(size, 1):
        with torch.inference_mode(False):
            vars(_KEPT)[name] = torch.empty(scratch_size(like.device), dtype=dtype, device=like.device)
    return vars(_KEPT)[name][:size].view(like.shape)
