"""Telling a user's hooks from the defaults of Lightning."""

import pytest
from lightning.pytorch import Callback, LightningDataModule, LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_crc.measure.batches import overrides


def module_with_a_hook_from(module_name):
    attributes = {"__module__": module_name, "on_load_checkpoint": lambda self, checkpoint: None}
    return type("Model", (LightningModule,), attributes)()


@pytest.mark.parametrize(
    "module_name",
    [
        "lightning_pytorch_core",
        "lightning_crc.core_models",
        "pytorch_lightning_callbacks",
        "pytorch_lightning.callbacks_of_ours",
    ],
)
def test_a_hook_is_the_users_even_if_its_module_is_named_like_lightnings(module_name):
    assert overrides(module_with_a_hook_from(module_name), "on_load_checkpoint")


@pytest.mark.parametrize(
    "module_name",
    ["pytorch_lightning.core.hooks", "pytorch_lightning.callbacks.callback", "lightning_crc.callbacks.risk_control"],
)
def test_a_hook_from_the_other_lightning_package_or_our_callbacks_is_not_the_users(module_name):
    assert not overrides(module_with_a_hook_from(module_name), "on_load_checkpoint")


@pytest.mark.parametrize(
    ("kind", "hook"),
    [
        (LightningModule, "on_load_checkpoint"),
        (LightningDataModule, "on_after_batch_transfer"),
        (Callback, "on_validation_end"),
        (ModelCheckpoint, "on_validation_end"),
    ],
)
def test_a_default_hook_of_lightning_is_not_the_users(kind, hook):
    assert not overrides(kind(), hook)
