"""Taking a loader from a data module, and lending a Trainer to hooks that expect one.

This serves ``dataloader="name"`` of the callbacks, and ``calibrate_model``, which runs outside any Trainer.
"""

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeGuard

from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.plugins import Precision
from lightning.pytorch.plugins.environments import LightningEnvironment

from lightning_crc.measure.batches import overrides
from lightning_crc.measure.isolation import keep_attributes, keep_random_state
from lightning_crc.measure.loaders import check_loader, length

CALIBRATION_LOADER = "calibration_dataloader"


def is_datamodule(value: object) -> TypeGuard[LightningDataModule]:
    """Recognise a data module of ``lightning`` or of ``pytorch_lightning``, whose classes are unrelated."""
    return any(cls.__name__ == "LightningDataModule" for cls in type(value).__mro__)


def owner_of(name: str, *owners: object) -> object:
    """Give the first of ``owners`` on which the user defined the method ``name``."""
    for owner in owners:
        if overrides(owner, name) and callable(getattr(owner, name)):
            return owner
    raise ValueError(
        f"`dataloader={name!r}` must name a method of the data module or the model, but neither has it. Add "
        f"`def {name}(self):`, which gives a DataLoader of examples kept for calibration."
    )


def loader_from(owner: object, name: str) -> Iterable[object]:
    """Call a method that gives one loader, alone or in a list."""
    with keep_random_state():
        loader = getattr(owner, name)()
    if _is_list_of_loaders(loader):
        if len(loader) > 1:
            raise ValueError(f"`{name}()` must give one loader, but it gives {len(loader)}. Pass one as `dataloader`.")
        loader = loader[0]
    check_loader(loader)
    return loader


def _is_list_of_loaders(value: object) -> bool:
    """Tell a list of loaders from a list of batches, which is a loader itself."""
    return isinstance(value, list | tuple) and len(value) > 0 and all(hasattr(item, "dataset") for item in value)


def set_up_loader(owner: object, name: str) -> Iterable[object]:
    """Give a loader, after ``setup`` only if it is needed: a second one could split the data differently."""
    for stage in ("validate", "fit"):
        with suppress(Exception):  # Before `setup`, the user's method may fail in any way.
            loader = loader_from(owner, name)
            if _has_data(loader):
                return loader
        if is_datamodule(owner):
            owner.prepare_data()
            owner.setup(stage)
    return loader_from(owner, name)


def _has_data(loader: object) -> bool:
    """Tell a loader that is ready from one round a placeholder, such as ``DataLoader(None)``."""
    if length(loader):
        return True
    return hasattr(getattr(loader, "dataset", loader), "__iter__")


def attached_trainer(model: object) -> Any:
    """Give a model's Trainer, if it has one. A LightningModule without one raises when it is asked."""
    try:
        return getattr(model, "trainer", None)
    except RuntimeError:
        return None


@contextmanager
def lent_trainer(model: Any, datamodule: Any, precision: Precision | None = None) -> Iterator[Trainer | None]:
    """Attach an idle Trainer without loggers. Hooks such as torchgeo's do nothing at all without one."""
    hook_owners = [owner for owner in (model, datamodule) if hasattr(owner, "on_after_batch_transfer")]
    if not hook_owners:
        yield None
        return
    trainer: Any = _idle_trainer(precision)  # The class does not declare `datamodule`.
    if datamodule is None:
        trainer.datamodule = getattr(attached_trainer(model), "datamodule", None)
    else:
        trainer.datamodule = datamodule
    earlier_trainer = getattr(datamodule, "trainer", None)
    try:
        with keep_attributes(model):
            for owner in hook_owners:
                owner.trainer = trainer
            trainer.strategy.connect(model)
            yield trainer
    finally:
        if datamodule is not None:
            datamodule.trainer = earlier_trainer


def _idle_trainer(precision: Precision | None) -> Trainer:
    """Make a Trainer without the messages and warnings that announce one."""
    plugins: list[Any] = [LightningEnvironment()]
    if precision is not None:
        plugins.append(precision)
    disabled_level = logging.root.manager.disable
    logging.disable(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return Trainer(accelerator="cpu", devices=1, barebones=True, plugins=plugins)
    finally:
        logging.disable(disabled_level)
