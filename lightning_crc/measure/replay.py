"""Telling whether a model still gives the scores that it gave before."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from lightning_crc.calibration.outputs import members
from lightning_crc.losses.inputs import as_tensor
from lightning_crc.measure.watch import Call, copied, is_compiled

# How far rounding moves scores between kernels and batch sizes, as a share of their mean size.
_NOISE, _HALF_NOISE = 2e-3, 3e-2


def tensors_in(value: Any) -> list[Tensor]:
    numeric = (one for one in members(value).values() if not isinstance(one, list))
    return [as_tensor(one, "outputs") for one in numeric if isinstance(one, Tensor) or one.dtype.kind in "biuf"]


def _distance(first: Any, second: Any) -> float:
    """Give the largest mean difference of two tensors in the same place, in units of what rounding explains."""
    ours, theirs, worst = tensors_in(first), tensors_in(second), 0.0
    if [one.numel() for one in ours] != [one.numel() for one in theirs]:
        return torch.inf
    for one, other in zip(ours, theirs, strict=True):
        half = {one.dtype, other.dtype} & {torch.float16, torch.bfloat16} or torch.is_autocast_enabled(one.device.type)
        one, other = (part.to(one.device).flatten().float().nan_to_num(0.0, 0.0, 0.0) for part in (one, other))
        size = float(one.abs().sum()) * (_HALF_NOISE if half else _NOISE)
        worst = max(worst, float((one - other).abs().sum()) / (size + 1e-30))
    return worst


def agree(first: Any, second: Any) -> bool:
    return _distance(first, second) <= 1


def reproduces(expected: Any, attempt: Callable[[], Any]) -> bool:
    """Tell whether a computation gives ``expected``, to within rounding and its own randomness."""
    first = attempt()
    distance = _distance(expected, first)
    return distance <= 1 or distance < 3 * _distance(first, attempt())


@dataclass
class FirstBatch:
    """The first batch of a pass, kept in memory only.

    Attributes:
        batch: As the step got it.
        scores: What was measured of it.
        call: A call of the network behind those scores, where one was seen.
        from_step: Whether the step or ``extract`` gave the scores, so that more than that call may shape them.
        modes: Each submodule's ``training`` flag.
        state: The model's numbers outside its ``state_dict`` at that time.
    """

    batch: Any
    scores: Any
    call: Call | None
    from_step: bool
    modes: list[bool]
    state: dict[Any, Any]

    def call_replays(self, model: nn.Module) -> bool:
        call = self.call
        if call is None:
            return True
        module, rows = model.get_submodule(call.module), len(self.scores)

        def first_row(value: Any) -> Any:
            return tree_map_only(Tensor, lambda one: one[:1] if one.shape[:1] == (rows,) else one, value)

        def run(args: Any, kwargs: Any) -> Any:
            return module(*copied(args), **copied(kwargs))

        try:  # One example usually settles it. Where it does not, the batch's other examples may matter.
            if agree(first_row(call.output), run(*first_row((call.args, call.kwargs)))):
                return True
        except NeedsOtherRanksError:
            raise
        except Exception:
            pass
        return reproduces(call.output, lambda: run(call.args, call.kwargs))


def flags_for_replay(model: nn.Module, witness: FirstBatch | None) -> list[bool]:
    """Give the ``training`` flags of eval mode. Where a user's ``train`` has a say, only those seen before can tell."""
    own_say = any(type(module).train is not nn.Module.train for module in model.modules())
    return witness.modes if own_say and witness is not None else [False for _ in model.modules()]


class NeedsOtherRanksError(RuntimeError):
    """A replay reached a collective."""


class _WithoutCollectives(TorchDispatchMode):
    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if "c10d" in func.namespace:
            raise NeedsOtherRanksError(str(func))
        return func(*args, **(kwargs or {}))


@contextmanager
def alone(model: nn.Module) -> Iterator[None]:
    """Run a model without compiling it again, and without waiting for ranks that are not running it."""
    eager = torch.compiler.set_stance("force_eager") if any(map(is_compiled, model.modules())) else nullcontext()
    with eager, _WithoutCollectives() if dist.is_available() and dist.is_initialized() else nullcontext():
        yield
