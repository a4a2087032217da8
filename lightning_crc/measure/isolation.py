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
from torch.nn.modules.batchnorm import _BatchNorm
from torchmetrics import Metric

from lightning_crc.measure.saved_state import SavedContainers, keep_state
from lightning_crc.measure.tensor_values import same_tensors
from lightning_crc.measure.watch import copied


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


def load_buffers(model: nn.Module, buffers: dict[str, Tensor]) -> None:
    """Copy values into the model's buffers of the same name and shape, where they differ."""
    with torch.inference_mode():  # A buffer made during validation can be written in no other mode.
        for name, buffer in model.named_buffers():
            wanted = buffers.get(name)
            if wanted is not None and wanted.shape == buffer.shape and not same_tensors(wanted, buffer):
                buffer.copy_(wanted.to(buffer.device))


@contextmanager
def evaluating(model: nn.Module, modes: Sequence[bool] | None = None) -> Iterator[None]:
    """Put a model in eval mode for a while, without gradients, and afterwards undo what it did to its own state.

    Args:
        model: The model.
        modes: The ``training`` flag of each of its modules, to set in place of a call of ``eval``, since a user's
            ``train`` may do more than set them.
    """
    modes_before = [(module, module.training) for module in model.modules()]
    try:
        with torch.no_grad(), keep_state(model):
            if modes is None:
                _enter_eval_mode(model)
            else:
                _set_modes(zip(model.modules(), modes, strict=False))
            yield
    finally:
        _set_modes(modes_before)


@contextmanager
def in_eval_mode(model: nn.Module) -> Iterator[None]:
    """Leave training mode for a while, where a step has left any part of a model in it."""
    modes_before = [(module, module.training) for module in model.modules()]
    try:
        if any(training for _, training in modes_before):
            _enter_eval_mode(model)
        yield
    finally:
        _set_modes(modes_before)


def batch_norms(model: nn.Module) -> list[_BatchNorm]:
    """List the layers that keep running statistics of the batches that they see in training mode."""
    return [layer for layer in model.modules() if isinstance(layer, _BatchNorm) and layer.track_running_stats]


@contextmanager
def fixed_statistics(model: nn.Module) -> Iterator[None]:
    """Keep batch normalisation from learning in training mode. In either mode it computes what it did before."""
    layers = batch_norms(model)
    try:
        for layer in layers:
            layer.track_running_stats = False
        yield
    finally:
        for layer in layers:
            layer.track_running_stats = True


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


def _with_submodules(owners: Iterable[object]) -> Iterator[object]:
    for owner in owners:
        if isinstance(owner, nn.Module):
            yield from owner.modules()
        else:
            yield owner


@contextmanager
def keep_attributes(*owners: object) -> Iterator[None]:
    """Undo what is done to the attributes, plain containers and metrics of some objects and their submodules."""
    saved = SavedContainers(owners)
    for instance in _with_submodules(owners):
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
    with keep_attributes(model, *others), keep_state(*others, apart_from=model.modules()):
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
