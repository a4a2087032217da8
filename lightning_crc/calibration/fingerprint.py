"""A hash that tells one set of weights from another.

A threshold holds only for the weights that it was measured on, so records and checkpoints store their fingerprint, and
``wrap`` and ``load_calibration`` compare it. Files in users' hands depend on every byte that is hashed here.
"""

import contextlib
import hashlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from lightning_crc.calibration.modules import is_fabric_module, users_module
from lightning_crc.calibration.tensor_bytes import SPARSE_LAYOUTS, dense_bytes, sparse_bytes
from lightning_crc.calibration.tensor_subclasses import SubclassContents

_SHARDED = (
    "The model's weights are sharded over several ranks. Load a whole or consolidated checkpoint into a module that "
    "is not sharded, and use that."
)
_FABRIC_PREFIXES = ("_forward_module", "_forward_module.module")  # On one device, and round DDP.


def plain_key(key: object) -> str:
    """Drop the ``_orig_mod`` that ``torch.compile`` puts into parameter names."""
    return ".".join(part for part in str(key).split(".") if part != "_orig_mod")


def is_shard(value: object) -> bool:
    """Recognise a ``DTensor`` without importing it."""
    return isinstance(value, Tensor) and hasattr(value, "full_tensor")


def sharded_modules(model: nn.Module) -> list[Any]:
    """List the modules that FSDP2's ``fully_shard`` was applied to."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return []  # This is asked for every batch.
    return [module for module in model.modules() if _is_fsdp_module(module)]


def _is_fsdp_module(module: nn.Module) -> bool:
    return any(cls.__name__ == "FSDPModule" for cls in type(module).__mro__)


def refuse_sharded(model: nn.Module) -> None:
    """Raise for a model of which this rank holds only a part."""
    if sharded_modules(model):
        raise ValueError(_SHARDED)


@contextlib.contextmanager
def _outside_inference_mode() -> Iterator[None]:
    """Leave the mode of validation, in which a wrapper subclass cannot be detached, nor a shard gathered."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def fingerprint(state_dict: Mapping[str, object]) -> str:
    """Give the SHA-256 of the names, types, shapes and bytes in a state dict, whatever their device or layout."""
    return _Hasher(on_shard=_refuse_shard).hash(state_dict)


@_outside_inference_mode()
def weights_of(model: nn.Module) -> dict[str, object]:
    """Give the ``state_dict``, and any parameters that the model leaves out of it, as round an adapter."""
    state = {plain_key(key): value for key, value in model.state_dict().items()}
    parameters = {plain_key(name): parameter for name, parameter in _users_parameters(model).items()}
    if sharded_modules(model):  # Activation checkpointing comes with the sharding, and the plain model has neither.
        parameters = {name.replace("_checkpoint_wrapped_module.", ""): value for name, value in parameters.items()}
    return {**parameters, **state}


def _users_parameters(model: nn.Module) -> dict[str, nn.Parameter]:
    """Name the parameters as without Fabric, whose wrapper is invisible in the ``state_dict`` alone."""
    parameters = dict(model.named_parameters())
    for path, module in model.named_modules():
        if is_fabric_module(module):
            inside = f"{path}._forward_module.".lstrip(".")
            parameters = {name: value for name, value in parameters.items() if not name.startswith(inside)}
            parameters.update(users_module(module).named_parameters(prefix=path))
    return parameters


def fingerprint_of(model: nn.Module) -> str:
    """Give the fingerprint of all the weights of a model that is not sharded."""
    refuse_sharded(model)  # Even its `state_dict()` must be called on all ranks or none, since that reshards it.
    return fingerprint(weights_of(model))


def gathered_fingerprint(model: nn.Module) -> str:
    """Give the fingerprint that a model has when it is whole. If it is sharded, all ranks must call this together."""
    if not sharded_modules(model):
        return fingerprint_of(model)
    return _Hasher(on_shard=_gather_shard).hash(weights_of(model))


def has_fingerprint(model: nn.Module, wanted: str | None) -> bool:
    """Tell whether a model may be the one that a record was measured on. Any may be, if the record saw no weights."""
    actual = fingerprint_of(model)
    if wanted is None or wanted == actual:
        return True
    with _outside_inference_mode():
        return any(wanted == fingerprint(weights) for weights in _as_earlier_releases_hashed(model))


def _as_earlier_releases_hashed(model: nn.Module) -> Iterator[dict[str, object]]:
    """Format 1 hashed the ``state_dict`` alone, and format 2 also each parameter under Fabric's name for it."""
    state = {plain_key(key): value for key, value in model.state_dict().items()}
    yield model.state_dict()
    namings = [users_module(model).named_parameters(prefix=prefix) for prefix in _FABRIC_PREFIXES]
    if any(is_fabric_module(module) for module in model.modules()):
        namings.insert(0, model.named_parameters())
    for parameters in namings:
        yield {plain_key(name): parameter for name, parameter in parameters} | state


def _refuse_shard(shard: object) -> Tensor:
    raise ValueError(_SHARDED)


def _gather_shard(shard: Any) -> Tensor:
    # An offloaded shard cannot travel from the CPU.
    return shard.to(shard.device_mesh.device_type).full_tensor()


def _is_plain_sparse(tensor: Tensor) -> bool:
    """Tell whether torch itself holds a sparse tensor's values, and not a subclass that only reports the layout."""
    return tensor.layout in SPARSE_LAYOUTS and type(tensor).__torch_dispatch__ is Tensor.__torch_dispatch__


class _Hasher:
    """Feeds nested values to SHA-256, one tensor at a time, so that a sharded model need not fit anywhere whole."""

    def __init__(self, on_shard: Callable[[object], Tensor]) -> None:
        self._digest = hashlib.sha256()
        self._on_shard = on_shard

    @_outside_inference_mode()
    def hash(self, weights: Mapping[str, object]) -> str:
        self._add(weights)
        return self._digest.hexdigest()

    def _add(self, value: object) -> None:
        if is_shard(value):
            value = self._on_shard(value)
        if isinstance(value, Mapping):
            for key in sorted(value, key=plain_key):
                self._add_text(f"<{plain_key(key)}>")
                self._add(value[key])
        elif isinstance(value, list | tuple):
            self._add_text(f"[{len(value)}]")
            for item in value:
                self._add(item)
        elif isinstance(value, Tensor) and not is_lazy(value):  # Of a lazy one, only the type is known.
            self._add_tensor(value)
        elif isinstance(value, SubclassContents):
            self._add_text(f"{value.dtype}{value.shape}")
            self._add_contents(value)
        elif isinstance(value, np.ndarray | np.generic):
            self._add(value.tolist())
        elif value is None or isinstance(value, str | bytes | int | float | torch.dtype):
            self._add_text(f"{value!r};")
        else:
            # The repr of any other extra state may hold a memory address, so only its type counts.
            self._add_text(f"{type(value).__name__};")

    def _add_tensor(self, tensor: Tensor) -> None:
        if tensor.is_nested:
            self._add(tensor.unbind())
            return
        self._add_text(f"{tensor.dtype}{tuple(tensor.shape)}")
        if not math.prod(tensor.shape):
            return
        if type(tensor) not in (Tensor, nn.Parameter) and not _is_plain_sparse(tensor):
            self._add_subclass(tensor)
        elif tensor.is_meta:
            self._add_text("no data;")
        elif tensor.layout in SPARSE_LAYOUTS:
            for piece in sparse_bytes(tensor):
                self._digest.update(piece)
        else:
            self._digest.update(dense_bytes(tensor))

    def _add_subclass(self, tensor: Tensor) -> None:
        """Hash a subclass as a plain tensor if it can act as one, and else by what it holds."""
        try:
            self._digest.update(dense_bytes(tensor))
        except (MemoryError, torch.OutOfMemoryError):
            raise
        except Exception:  # Each subclass refuses an operation in its own way.
            self._add_contents(SubclassContents.of(tensor))

    def _add_contents(self, contents: SubclassContents) -> None:
        if not math.prod(contents.shape):
            return
        if contents.data is not None:
            self._digest.update(dense_bytes(contents.data))
        attributes = contents.attributes()
        if not isinstance(attributes, dict) or attributes:
            self._add(attributes)

    def _add_text(self, text: str) -> None:
        self._digest.update(text.encode())
