"""All that differs for a model whose weights are sharded by FSDP2, where each call of it needs all ranks.

``sharding_of`` gives the one collaborator that the passes and runs ask. For a plain model it does nothing.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Protocol, TypeVar

import torch
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import nn

from lightning_crc.calibration.fingerprint import fingerprint, is_shard, sharded_modules
from lightning_crc.measure.loaders import length
from lightning_crc.measure.watch import snapshot

_MIXED = {torch.bfloat16: "bf16-mixed", torch.float16: "16-mixed"}

T = TypeVar("T")


class Gather(Protocol):
    """Gives every rank's value on every rank."""

    def __call__(self, value: T, /) -> list[T]: ...


def gather_alone(value: T) -> list[T]:
    return [value]


class OutOfStepError(ValueError):
    """This rank was about to call a sharded module, and another was not."""

    def __init__(self) -> None:
        super().__init__(
            "The ranks did not call the sharded model equally often. Give each of them at least one batch and the same "
            "calls for every batch, or pass one DataLoader of an indexed data set as `dataloader=`."
        )


class Sharding:
    """A plain model, which each rank holds whole. ``FullSharding`` has the other case of each method.

    Attributes:
        is_whole: Whether one rank can call the model, or hash its weights, without the others.
    """

    is_whole = True

    @contextmanager
    def in_step(self) -> Iterator[None]:
        """Enclose work that may call the model."""
        yield

    def reshard(self) -> None:
        """Free the whole weights after a pass."""

    def spare_copies(self, batches: list[object]) -> list[object]:
        """Give what a rank runs, uncounted, when it has run out of batches and others have not."""
        return []

    def precision(self, of_trainer: str) -> str:
        """Give the precision that the model computes in."""
        return of_trainer

    def refuse_uneven(self, loader: object) -> None:
        """Refuse a loader of Lightning's loops in which one rank may go on to call the model alone."""

    def ranks_disagree(self, value: object) -> bool:
        """Tell whether the ranks, which must all take the same path through the model, have different values."""
        return False

    def buffers_differ(self) -> bool:
        """Tell whether the ranks differ in what is not sharded."""
        return False


class FullSharding(Sharding):
    is_whole = False

    def __init__(self, model: nn.Module, gather: Gather) -> None:
        self._model = model
        self._modules = sharded_modules(model)
        self._gather = gather

    @contextmanager
    def in_step(self) -> Iterator[None]:
        """Let all ranks agree on each call of a sharded module, so that none waits for one that has stopped."""
        agreement = _CallAgreement(self._gather)
        try:
            with ExitStack() as stack:
                before = torch.compiler.disable(agreement.start_call)
                after = torch.compiler.disable(agreement.finish_call)
                for module in self._modules:
                    stack.enter_context(module.register_forward_pre_hook(before, prepend=True))
                    stack.enter_context(module.register_forward_hook(after))
                yield
            if agreement.has_ended:  # The error was caught on the way.
                raise OutOfStepError
        except Exception:
            if agreement.unfinished_calls:
                self._forget_unfinished_call()
            agreement.leave()
            raise
        agreement.leave()

    def _forget_unfinished_call(self) -> None:
        for module in self._modules:
            # Only a root has this state, and older torch cannot reset it.
            with suppress(AttributeError, RuntimeError):
                module.reset_iter_state()

    def reshard(self) -> None:
        for module in self._modules:  # FSDP keeps the whole weights for the backward pass that it expects.
            module.reshard()

    def spare_copies(self, batches: list[object]) -> list[object]:
        return snapshot(batches)

    def precision(self, of_trainer: str) -> str:
        if of_trainer != "32-true":
            return of_trainer
        for module in self._modules:  # A `MixedPrecisionPolicy` is unknown to the Trainer.
            dtype = module._get_fsdp_state()._mp_policy.param_dtype
            if dtype in _MIXED:
                return _MIXED[dtype]
        return of_trainer

    def refuse_uneven(self, loader: object) -> None:
        lengths = self._gather(length(loader))
        if len(lengths) == 1:
            return
        if None in lengths:
            found = "the loader has no length"
        elif len(set(lengths)) > 1:
            found = f"they have {lengths}"
        else:
            return
        raise MisconfigurationException(
            f"A sharded model needs as many batches on each rank as on the others, but {found}. Let Lightning's "
            "`DistributedSampler` split an indexed data set. For calibration you can also pass this loader as "
            "`dataloader=`, where the ranks may differ."
        )

    def ranks_disagree(self, value: object) -> bool:
        return len(set(self._gather(value))) > 1

    def buffers_differ(self) -> bool:
        unsharded = {key: value for key, value in self._model.state_dict().items() if not is_shard(value)}
        return self.ranks_disagree(fingerprint(unsharded))


class _CallAgreement:
    """A rank says True before a call and False on leaving. The first False ends the agreement on every rank."""

    def __init__(self, gather: Gather) -> None:
        self._gather = gather
        self.has_ended = False
        self.unfinished_calls = 0

    def start_call(self, module: nn.Module, args: object) -> None:
        self.has_ended = self.has_ended or not all(self._gather(True))
        if self.has_ended:
            raise OutOfStepError
        self.unfinished_calls += 1

    def finish_call(self, module: nn.Module, args: object, output: object) -> None:
        self.unfinished_calls -= 1

    def leave(self) -> None:
        if not self.has_ended:
            self._gather(False)


def sharding_of(model: nn.Module, gather: Gather = gather_alone) -> Sharding:
    """Give the collaborator for a model as it is now. Lightning shards it only after the callbacks' ``setup``."""
    if sharded_modules(model):
        return FullSharding(model, gather)
    return Sharding()
