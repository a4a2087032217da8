"""Running a model so that afterwards nothing shows it was run.

Training must end with the same model as without us. So every pass and replay of our own runs inside these context
managers, each of which puts back one kind of state.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, nn
from torchmetrics import Metric

from lightning_crc.calibration.fingerprint import fingerprint, sharded_modules
from lightning_crc.measure.watch import copied

# FSDP swaps parameters as it runs and adds hooks in its first call. Undoing either would put it out of step.
_KEPT_BY_FSDP = ("_parameters", "_state_dict_pre_hooks", "_load_state_dict_pre_hooks")


def in_precision(trainer: Trainer | None) -> AbstractContextManager[object]:
    """Enter the autocast that the Trainer's validation steps run in, if there is a Trainer."""
    if trainer is None:
        return nullcontext()
    return trainer.precision_plugin.val_step_context()


def device_of(model: nn.Module) -> torch.device | None:
    """Give the device of a model's first tensor. A LightningModule's own ``device`` may be out of date."""
    for tensor in itertools.chain(model.parameters(), model.buffers()):
        return tensor.device
    return None


@contextmanager
def keep_random_state(device: torch.device | None = None) -> Iterator[None]:
    """Restore the global random states on leaving, and that of ``device``.

    CUDA's are always among them, unless that would start CUDA in a process that does not use it.
    """
    with ExitStack() as stack:
        stack.enter_context(isolate_rng(include_cuda=torch.cuda.is_initialized()))
        if device is not None and device.type not in ("cpu", "cuda"):
            backend = getattr(torch, device.type, None)
            if backend is not None and hasattr(backend, "get_rng_state"):
                stack.callback(backend.set_rng_state, backend.get_rng_state(device), device)
        yield


@contextmanager
def keep_generators(loader: object, device: torch.device | None = None) -> Iterator[None]:
    """Restore the global random states, and a loader's own generator, which the training loader may share."""
    generators = [getattr(owner, "generator", None) for owner in (loader, getattr(loader, "sampler", None))]
    states = [(generator, generator.get_state()) for generator in generators if isinstance(generator, torch.Generator)]
    try:
        with keep_random_state(device):
            yield
    finally:
        for generator, state in states:
            generator.set_state(state)


@contextmanager
def keep_buffers(model: nn.Module) -> Iterator[None]:
    """Restore the values of a model's buffers, such as running means, on leaving."""
    buffers = {name: buffer.clone() for name, buffer in model.named_buffers()}
    try:
        yield
    finally:
        load_buffers(model, buffers)


def load_buffers(model: nn.Module, buffers: dict[str, Tensor]) -> None:
    """Copy values into the model's buffers of the same name and shape, where they differ."""
    with torch.inference_mode():  # A buffer made during validation can be written in no other mode.
        for name, buffer in model.named_buffers():
            wanted = buffers.get(name, buffer)
            if wanted.shape == buffer.shape and not same_tensors(wanted, buffer):
                buffer.copy_(wanted.to(buffer.device))


@contextmanager
def keep_values(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Undo what is written into some tensors."""
    values = [tensor.detach().clone() for tensor in tensors]
    try:
        yield
    finally:
        with torch.inference_mode():
            for tensor, value in zip(tensors, values, strict=True):
                if tensor.shape == value.shape and not same_tensors(tensor, value):
                    tensor.copy_(value)


def is_plain(tensor: Tensor) -> bool:
    """Tell a dense tensor from a sparse or quantised one, or a subclass, which may have few operations."""
    return type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided and not tensor.is_quantized


def same_tensors(first: Tensor, second: Tensor) -> bool:
    """Tell whether two tensors of any kind, on any devices, have the same type and values."""
    if not is_plain(first) or not is_plain(second):
        return fingerprint({"": first}) == fingerprint({"": second})
    if first.dtype != second.dtype or first.shape != second.shape:
        return False
    if first.device != second.device:
        return _same_bytes(first.cpu(), second.cpu())
    return first.data_ptr() == second.data_ptr() or _same_bytes(first, second)


def _same_bytes(first: Tensor, second: Tensor) -> bool:
    """Compare bytes and not numbers, so that a NaN equals itself."""
    return torch.equal(_bytes_of(first), _bytes_of(second))


def _bytes_of(tensor: Tensor) -> Tensor:
    flat = tensor.detach().resolve_conj().contiguous().view(-1)
    return flat.as_strided(flat.shape, (1,)).view(torch.uint8)  # A single value may have any stride.


@contextmanager
def evaluating(model: nn.Module, modes: Sequence[bool] | None = None) -> Iterator[None]:
    """Put a model in eval mode for a while, without gradients.

    Args:
        model: The model.
        modes: The ``training`` flag of each of its modules, to set in place of a call of ``eval``, since a user's
            ``train`` may do more than set them.
    """
    modes_before = [(module, module.training) for module in model.modules()]
    try:
        with torch.no_grad(), keep_buffers(model):
            if modes is None:
                _enter_eval_mode(model)
            else:
                _set_modes(zip(model.modules(), modes, strict=False))
            yield
    finally:
        _set_modes(modes_before)


def _enter_eval_mode(module: nn.Module) -> None:
    """Call ``eval``. An exported module refuses that, and stays in the mode that it was exported in."""
    try:
        module.eval()
    except NotImplementedError:
        module.training = False
        for child in module.children():
            _enter_eval_mode(child)


def _set_modes(modes: Iterable[tuple[nn.Module, bool]]) -> None:
    for module, training in modes:
        module.training = training


class _SavedContainers:
    """Shallow copies of lists, dicts and sets, which can be put back into the very same objects."""

    def __init__(self) -> None:
        # Each is a container and its copy, by the container's `id`.
        self._dicts: dict[int, tuple[dict, dict]] = {}
        self._lists_and_sets: dict[int, tuple[list | set, list]] = {}

    def save(self, value: object) -> None:
        """Copy ``value`` if it is a container, and likewise the containers within it."""
        if isinstance(value, dict) and id(value) not in self._dicts:
            self._dicts[id(value)] = (value, dict(value))
            for item in value.values():
                self.save(item)
        elif isinstance(value, list | set) and id(value) not in self._lists_and_sets:
            self._lists_and_sets[id(value)] = (value, list(value))
            for item in value:
                self.save(item)

    def forget_dict(self, value: object) -> None:
        """Leave one dict out of ``restore``."""
        self._dicts.pop(id(value), None)

    def restore(self) -> None:
        for mapping, entries in self._dicts.values():
            if not _has_entries(mapping, entries):
                mapping.clear()
                mapping.update(entries)
        for container, items in self._lists_and_sets.values():
            if isinstance(container, list):
                container[:] = items
            else:
                container.intersection_update(items)
                container.update(items)


def _has_entries(mapping: dict, entries: dict) -> bool:
    """Tell whether a dict holds the very same objects, under the same keys in the same order."""
    return list(mapping) == list(entries) and all(mapping[key] is entries[key] for key in entries)


def _with_submodules(owners: Iterable[object]) -> Iterator[object]:
    for owner in owners:
        if isinstance(owner, nn.Module):
            yield from owner.modules()
        else:
            yield owner


@contextmanager
def keep_attributes(*owners: object) -> Iterator[None]:
    """Undo what is done to the attributes, plain containers and metrics of some objects and their submodules."""
    objects = list(_with_submodules(owners))
    saved = _SavedContainers()
    for instance in objects:
        saved.save(vars(instance))
    if any(sharded_modules(owner) for owner in owners if isinstance(owner, nn.Module)):
        for instance in objects:
            for name in _KEPT_BY_FSDP:
                saved.forget_dict(vars(instance).get(name))
    for instance in objects:
        # A metric's tensors change in place. It works on copies, and those made in inference mode must not stay.
        if isinstance(instance, Metric):
            vars(instance).update(copied(instance.metric_state))
    try:
        yield
    finally:
        saved.restore()


def _do_not_log(*args: object, **kwargs: object) -> None:
    """Stand in for ``self.log``, which Lightning allows only inside its own loops."""


@contextmanager
def as_in_validation(trainer: Trainer, model: nn.Module, *others: object) -> Iterator[None]:
    """Look like validation with logging muted, and afterwards undo what the steps and hooks did.

    Args:
        trainer: The Trainer that the model and its hooks see.
        model: The model.
        others: The callbacks whose hooks will run.
    """
    stage = trainer.state.stage
    with keep_attributes(model, *others):
        for module in model.modules():
            if hasattr(module, "log_dict"):
                vars(module)["log"] = _do_not_log
        for callback in others:
            vars(callback).update(log=_do_not_log, log_dict=_do_not_log)
        trainer.validating = True  # Batch hooks ask the Trainer whether to augment.
        try:
            yield
        finally:
            trainer.state.stage = stage


@contextmanager
def on_device(model: nn.Module, device: torch.device | None) -> Iterator[None]:
    """Move a LightningModule for a while, as after training it is on the CPU. Each tensor returns to its own place.

    ``Module.to`` keeps the parameter objects and replaces the buffers. So the parameters are moved back, and the
    very buffers of before are put back, to which other code may hold references.
    """
    if device is None or getattr(model, "device", device) == device:
        yield
        return
    tensors = [*model.parameters(), *(weight.grad for weight in model.parameters() if weight.grad is not None)]
    homes = {id(tensor): tensor.device for tensor in tensors}
    with keep_attributes(model):
        try:
            model.to(device)
            yield
        finally:
            model._apply(lambda tensor: tensor.to(homes.get(id(tensor), tensor.device)))
