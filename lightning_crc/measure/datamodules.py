"""Taking a loader from a data module, and lending a Trainer to hooks that expect one."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from lightning_crc.measure.batches import overrides
from lightning_crc.measure.isolation import keep_attributes, keep_random_state
from lightning_crc.measure.loaders import check_loader, length

CALIBRATION_LOADER = "calibration_dataloader"


def is_datamodule(value: Any) -> bool:
    return any(cls.__name__ == "LightningDataModule" for cls in type(value).__mro__)


def owner_of(name: str, *owners: Any) -> Any:
    owner = next((one for one in owners if overrides(one, name) and callable(getattr(one, name))), None)
    if owner is None:
        raise ValueError(
            f"`dataloader={name!r}` must name a method of the data module or the model, but neither has it. Add "
            f"`def {name}(self):`, which gives a DataLoader of examples kept for calibration."
        )
    return owner


def loader_from(owner: Any, name: str) -> Any:
    with keep_random_state():
        loader = getattr(owner, name)()
    if isinstance(loader, list | tuple) and loader and all(hasattr(one, "dataset") for one in loader):
        if len(loader) > 1:
            raise ValueError(f"`{name}()` must give one loader, but it gives {len(loader)}. Pass one as `dataloader`.")
        loader = loader[0]
    check_loader(loader)
    return loader


def set_up_loader(owner: Any, name: str) -> Any:
    """Give a loader, after ``setup`` only if it is needed: a second one could split the data differently."""
    for stage in ("validate", "fit"):
        with suppress(Exception):
            loader = loader_from(owner, name)
            if length(loader) or hasattr(getattr(loader, "dataset", loader), "__iter__"):
                return loader
        if is_datamodule(owner):
            owner.prepare_data()
            owner.setup(stage)
    return loader_from(owner, name)


def attached_trainer(model: Any) -> Any:
    try:
        return getattr(model, "trainer", None)
    except RuntimeError:
        return None


@contextmanager
def lent_trainer(model: Any, datamodule: Any) -> Iterator[Trainer | None]:
    """Attach an idle Trainer without loggers. Hooks such as torchgeo's do nothing at all without one."""
    owners = [one for one in (model, datamodule) if hasattr(one, "on_after_batch_transfer")]
    if not owners:
        yield None
        return
    level = logging.root.manager.disable
    logging.disable(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            trainer: Any = Trainer(accelerator="cpu", devices=1, barebones=True, plugins=[LightningEnvironment()])
    finally:
        logging.disable(level)
    trainer.datamodule = getattr(attached_trainer(model), "datamodule", None) if datamodule is None else datamodule
    earlier = getattr(datamodule, "trainer", None)
    try:
        with keep_attributes(model):
            for owner in owners:
                owner.trainer = trainer
            trainer.strategy.connect(model)
            yield trainer
    finally:
        if datamodule is not None:
            datamodule.trainer = earlier
