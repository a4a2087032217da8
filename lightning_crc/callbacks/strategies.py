"""Refusing, before a run starts, the strategies under which it could hang or count an example twice."""

from typing import cast

import torch.distributed as dist
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import ModelParallelStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_crc.calibration.fingerprint import is_shard
from lightning_crc.callbacks.trainer_settings import ranks_may_skip_evaluation
from lightning_crc.measure.sharded import sharding_of

_UNSUPPORTED = {"FSDPStrategy", "DeepSpeedStrategy", "XLAFSDPStrategy"}
_AFTERWARDS = "without the callback, consolidate the checkpoint, and then use `calibrate_model` and `save_calibration`."


def _kinds(trainer: Trainer) -> set[str]:
    return {cls.__name__ for cls in type(trainer.strategy).__mro__}


def is_model_parallel(trainer: Trainer) -> bool:
    return "ModelParallelStrategy" in _kinds(trainer)


def refuse_unsupported(trainer: Trainer) -> None:
    strategy = trainer.strategy
    if _UNSUPPORTED & _kinds(trainer) or (trainer.world_size > 1 and not dist.is_initialized()):
        raise MisconfigurationException(
            f"Calibration callbacks do not work under {type(strategy).__name__}. Use DDP, or to shard the weights "
            f"`ModelParallelStrategy` with `fully_shard`. Or train {_AFTERWARDS}"
        )
    if not is_model_parallel(trainer):
        return
    size = cast(ModelParallelStrategy, strategy).device_mesh["tensor_parallel"].size()
    if size > 1:
        raise MisconfigurationException(
            f"Calibration callbacks need `tensor_parallel_size=1`, but it is {size}: such ranks read the same "
            "examples, and each may hold only a part of the scores. For FSDP alone, pass `ModelParallelStrategy("
            f"data_parallel_size={trainer.world_size}, tensor_parallel_size=1)`. Or train {_AFTERWARDS}"
        )
    if ranks_may_skip_evaluation(trainer):
        raise MisconfigurationException(
            "A sharded model needs a batch on every rank. Unset `allow_zero_length_dataloader_with_multiple_devices`."
        )


def refuse_other_sharding(trainer: Trainer) -> None:
    """Once the model is configured, refuse weights that are sharded in a way that the strategy does not show."""
    model = trainer.lightning_module
    is_supported = is_model_parallel(trainer) and not sharding_of(model).is_whole
    if any(map(is_shard, model.parameters())) and not is_supported:
        raise MisconfigurationException(
            "Calibration callbacks work with sharded weights only where `fully_shard` shards them, under "
            f"`ModelParallelStrategy`. Use those, or train {_AFTERWARDS}"
        )
