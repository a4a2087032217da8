"""What ``ModelParallelStrategy`` needs, and the refusal of sharded runs that could hang or count an example twice."""

import copy
import os
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor, nn

from lightning_crc.calibration.fingerprint import fingerprint, is_shard, plain_key, sharded_modules
from lightning_crc.callbacks.ranks import Ranks
from lightning_crc.callbacks.trainer_settings import ranks_may_skip_evaluation
from lightning_crc.measure.loaders import length

_UNSUPPORTED = {"FSDPStrategy", "DeepSpeedStrategy", "XLAFSDPStrategy"}
_AFTERWARDS = "without the callback, consolidate the checkpoint, and then use `calibrate_model` and `save_calibration`."
BUFFERS_MIXED = (
    "FSDP leaves each rank its own buffers, such as BatchNorm's statistics, and rank 0's were calibrated. A sharded "
    "checkpoint mixes those of all ranks, so `save_calibration` may refuse it. Use "
    "`save_distributed_checkpoint=False`, or calibrate it with `trainer.validate(ckpt_path=...)`."
)


def _kinds(trainer: Trainer) -> set[str]:
    return {cls.__name__ for cls in type(trainer.strategy).__mro__}


def is_model_parallel(trainer: Trainer) -> bool:
    return "ModelParallelStrategy" in _kinds(trainer)


def refuse_unsupported(trainer: Trainer) -> None:
    strategy: Any = trainer.strategy
    if _UNSUPPORTED & _kinds(trainer) or (trainer.world_size > 1 and not dist.is_initialized()):
        raise MisconfigurationException(
            f"Calibration callbacks do not work under {type(strategy).__name__}. Use DDP, or to shard the weights "
            f"`ModelParallelStrategy` with `fully_shard`. Or train {_AFTERWARDS}"
        )
    if not is_model_parallel(trainer):
        return
    if (size := strategy.device_mesh["tensor_parallel"].size()) > 1:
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
    if any(map(is_shard, model.parameters())) and not (is_model_parallel(trainer) and sharded_modules(model)):
        raise MisconfigurationException(
            "Calibration callbacks work with sharded weights only where `fully_shard` shards them, under "
            f"`ModelParallelStrategy`. Use those, or train {_AFTERWARDS}"
        )


def refuse_uneven(ranks: Ranks, loader: Any) -> None:
    """Refuse a loader of Lightning's loops in which one rank may go on to call the model alone."""
    lengths = ranks.gather(length(loader))
    if ranks.count > 1 and (None in lengths or len(set(lengths)) > 1):
        found = "the loader has no length" if None in lengths else f"they have {lengths}"
        raise MisconfigurationException(
            f"A sharded model needs as many batches on each rank as on the others, but {found}. Let Lightning's "
            "`DistributedSampler` split an indexed data set. For calibration you can also pass this loader as "
            "`dataloader=`, where the ranks may differ."
        )


def mixes_buffers(ranks: Ranks, trainer: Trainer) -> bool:
    """Tell whether sharded checkpoints were saved of ranks that differ in what is not sharded."""
    kinds = ("best_model_path", "last_model_path")
    sharded = any(os.path.isdir(getattr(saver, kind, "")) for saver in trainer.checkpoint_callbacks for kind in kinds)
    state = trainer.lightning_module.state_dict()
    unsharded = fingerprint({key: value for key, value in state.items() if not is_shard(value)})
    return ranks.broadcast(sharded) and len(set(ranks.gather(unsharded))) > 1


def share_checkpoint(ranks: Ranks, model: nn.Module, checkpoint: dict[str, Any] | None) -> dict[str, Any] | None:
    """Give every rank rank 0's checkpoint. Of a weight that the model shards, each gets only its own shard."""
    shards = {plain_key(key): value for key, value in model.state_dict().items() if is_shard(value)}
    whole = checkpoint["state_dict"] if checkpoint else {}
    fitting = [
        key
        for key, value in whole.items()
        if isinstance(value, Tensor) and value.shape == getattr(shards.get(plain_key(key)), "shape", None)
    ]
    if checkpoint:
        checkpoint = checkpoint | {"state_dict": copy.copy(whole)}
        checkpoint["state_dict"].update(dict.fromkeys(fitting))
    checkpoint, fitting = ranks.broadcast((checkpoint, fitting))
    if checkpoint:
        checkpoint["state_dict"].update({key: _scattered(whole.get(key), shards[plain_key(key)]) for key in fitting})
    return checkpoint


def _scattered(whole: Tensor | None, like: Any) -> Tensor:
    """Shard a tensor that only rank 0 has, as another is sharded."""
    from torch.distributed.tensor import distribute_tensor  # Slow to import, and absent from some builds.

    values = torch.empty(like.shape, dtype=like.dtype, device=like.device)
    if whole is not None:
        values.copy_(whole.detach())
    return distribute_tensor(values, like.device_mesh, like.placements)
