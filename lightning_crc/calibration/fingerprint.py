"""A hash that tells one set of weights from another."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_SHARDED = (
    "The model's weights are sharded over several ranks. Load a whole or consolidated checkpoint into a module that "
    "is not sharded, and use that."
)


def plain_key(key: Any) -> str:
    """Drop the ``_orig_mod`` that ``torch.compile`` puts into parameter names."""
    return ".".join(part for part in str(key).split(".") if part != "_orig_mod")


def is_shard(value: Any) -> bool:
    """Recognise a ``DTensor`` without importing it."""
    return isinstance(value, Tensor) and hasattr(value, "full_tensor")


def sharded_modules(model: nn.Module) -> list[Any]:
    """List the modules that FSDP2's ``fully_shard`` was applied to."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return []  # This is asked for every batch.
    return [module for module in model.modules() if any(cls.__name__ == "FSDPModule" for cls in type(module).__mro__)]


def refuse_sharded(model: nn.Module) -> None:
    if sharded_modules(model):
        raise ValueError(_SHARDED)


def fingerprint(state_dict: Mapping[str, Any]) -> str:
    """Give the SHA-256 of the names, types, shapes and bytes in a state dict, whatever their device or layout."""
    digest = hashlib.sha256()
    _feed(digest, state_dict)
    return digest.hexdigest()


def weights_of(model: nn.Module) -> dict[str, Any]:
    """Give the ``state_dict``, and any parameters that the model leaves out of it, as round an adapter."""
    state = {plain_key(key): value for key, value in model.state_dict().items()}
    parameters = {plain_key(name): parameter for name, parameter in model.named_parameters()}
    if sharded_modules(model):  # Activation checkpointing comes with the sharding, and the plain model has neither.
        parameters = {name.replace("_checkpoint_wrapped_module.", ""): one for name, one in parameters.items()}
    return parameters | state


def fingerprint_of(model: nn.Module) -> str:
    refuse_sharded(model)  # Even its `state_dict()` must be called on all ranks or none, since that reshards it.
    return fingerprint(weights_of(model))


def gathered_fingerprint(model: nn.Module) -> str:
    """Give the fingerprint that a model has when it is whole. If it is sharded, all ranks must call this together."""
    if not sharded_modules(model):
        return fingerprint_of(model)
    digest = hashlib.sha256()
    with torch.inference_mode(False), torch.no_grad():
        _feed(digest, weights_of(model), gather=True)
    return digest.hexdigest()


def has_fingerprint(model: nn.Module, wanted: str | None) -> bool:
    # Format 1 hashed the `state_dict` alone.
    return wanted in (None, fingerprint_of(model)) or wanted == fingerprint(model.state_dict())


def _feed(digest: Any, value: Any, gather: bool = False) -> None:
    if is_shard(value):
        if not gather:
            raise ValueError(_SHARDED)
        # One at a time, so the whole model need not fit anywhere. An offloaded shard cannot travel from the CPU.
        value = value.to(value.device_mesh.device_type).full_tensor()
    if isinstance(value, Mapping):
        for key in sorted(value, key=plain_key):
            digest.update(f"<{plain_key(key)}>".encode())
            _feed(digest, value[key], gather)
    elif isinstance(value, list | tuple):
        digest.update(f"[{len(value)}]".encode())
        for item in value:
            _feed(digest, item, gather)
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
