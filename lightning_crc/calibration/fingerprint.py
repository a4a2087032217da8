"""A hash that tells one set of weights from another."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


def plain_key(key: Any) -> str:
    """Drop the ``_orig_mod`` that ``torch.compile`` puts into parameter names."""
    return ".".join(part for part in str(key).split(".") if part != "_orig_mod")


def fingerprint(state_dict: Mapping[str, Any]) -> str:
    """Give the SHA-256 of the names, types, shapes and bytes in a state dict, whatever their device or layout."""
    digest = hashlib.sha256()
    _feed(digest, state_dict)
    return digest.hexdigest()


def weights_of(model: nn.Module) -> dict[str, Any]:
    """Give the ``state_dict``, and any parameters that the model leaves out of it, as round an adapter."""
    state = {plain_key(key): value for key, value in model.state_dict().items()}
    return {plain_key(name): parameter for name, parameter in model.named_parameters()} | state


def fingerprint_of(model: nn.Module) -> str:
    return fingerprint(weights_of(model))


def has_fingerprint(model: nn.Module, wanted: str | None) -> bool:
    # Format 1 hashed the `state_dict` alone.
    return wanted in (None, fingerprint_of(model)) or wanted == fingerprint(model.state_dict())


def _feed(digest: Any, value: Any) -> None:
    if isinstance(value, Mapping):
        for key in sorted(value, key=plain_key):
            digest.update(f"<{plain_key(key)}>".encode())
            _feed(digest, value[key])
    elif isinstance(value, list | tuple):
        digest.update(f"[{len(value)}]".encode())
        for item in value:
            _feed(digest, item)
    elif isinstance(value, Tensor):
        digest.update(f"{value.dtype}{tuple(value.shape)}".encode())
        dense = value.detach().dequantize() if value.is_quantized else value.detach().to_dense()
        if dense.numel():
            flat = dense.cpu().contiguous().view(-1)
            digest.update(flat.as_strided(flat.shape, (1,)).view(torch.uint8).numpy())
    elif isinstance(value, np.ndarray | np.generic):
        _feed(digest, value.tolist())
    elif value is None or isinstance(value, str | bytes | int | float | torch.dtype):
        digest.update(f"{value!r};".encode())
    else:
        # The repr of any other extra state may hold a memory address, so only its type counts.
        digest.update(f"{type(value).__name__};".encode())
