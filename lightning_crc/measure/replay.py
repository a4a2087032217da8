"""Telling whether a model still gives the scores that it gave before."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_crc.calibration.outputs import is_detections, members
from lightning_crc.losses.inputs import as_tensor
from lightning_crc.measure.host_copy import HostCopy
from lightning_crc.measure.one_example import can_be_cut, one_row
from lightning_crc.measure.restore import Numbers
from lightning_crc.measure.watch import Call, copied, is_compiled, submodule

# How far rounding moves scores between kernels and batch sizes, as a share of their mean size.
NOISE = 2e-3
NOISE_IN_HALF_PRECISION = 3e-2
HALF_TYPES = {torch.float16, torch.bfloat16}


def tensors_in(value: object) -> list[Tensor]:
    """List the tensors and numeric arrays in a batch or an output."""
    tensors = []
    for member in members(value).values():
        if isinstance(member, list):
            continue  # Its items are members too.
        if isinstance(member, Tensor) and member.layout != torch.strided:
            continue  # Such as a graph's adjacency matrix, which could be too large to compare.
        if isinstance(member, Tensor) or member.dtype.kind in "biuf":
            tensors.append(as_tensor(member, "outputs"))
    return tensors


def _distance(first: object, second: object) -> float:
    """Give the largest mean difference of two tensors in the same place, in units of what rounding explains."""
    firsts = tensors_in(first)
    seconds = tensors_in(second)
    if [tensor.numel() for tensor in firsts] != [tensor.numel() for tensor in seconds]:
        return torch.inf
    return max(map(_tensor_distance, firsts, seconds), default=0.0)


def _tensor_distance(first: Tensor, second: Tensor) -> float:
    is_half = {first.dtype, second.dtype} & HALF_TYPES or torch.is_autocast_enabled(first.device.type)
    noise = NOISE_IN_HALF_PRECISION if is_half else NOISE
    expected = finite_values(first)
    difference = expected - finite_values(second)
    return float(difference.abs().sum()) / (float(expected.abs().sum()) * noise + 1e-30)


def finite_values(tensor: Tensor) -> Tensor:
    """Compare on the host, which has every operation. It is one batch of each pass."""
    return tensor.cpu().flatten().float().nan_to_num(0.0, 0.0, 0.0)


def agree(first: object, second: object) -> bool:
    """Tell whether two batches or outputs hold the same values, to within rounding."""
    return _distance(first, second) <= 1


def reproduces(expected: object, attempt: Callable[[], object]) -> bool:
    """Tell whether a computation gives ``expected``, to within rounding and its own randomness."""
    first = copied(attempt())  # A model may write its next output into the same tensor.
    distance = _distance(expected, first)
    return distance <= 1 or distance < 3 * _distance(first, attempt())


@dataclass(frozen=True, kw_only=True)
class FirstBatch:
    """The first batch of a pass, kept in the host's memory only, for replays.

    Attributes:
        batch: As the step got it.
        opening_batch: The same, or the loader's very first where a detector found no box in that.
        scores: What was measured of it, and ``target`` its labels.
        rows: The number of rows of scores.
        call: A call of the network behind those scores, where one was seen.
        from_step: Whether the step or ``extract`` gave the scores, so that more than that call may shape them.
        modes: Each submodule's ``training`` flag.
        state: The model's numbers outside its ``state_dict`` at that time.
    """

    batch: HostCopy[object]
    opening_batch: HostCopy[object]
    scores: HostCopy[object]
    target: HostCopy[object]
    rows: int
    call: HostCopy[Call] | None
    from_step: bool
    modes: list[bool]
    state: Numbers

    def call_replays(self, model: nn.Module) -> bool:
        """Tell whether the call gives the same output again."""
        if self.call is None:
            return True
        call = self.call.fetch()
        module = submodule(model, call.module)
        # One example usually settles it. Where it does not, the batch's other examples may matter.
        if self._first_example_replays(module, call):
            return True
        return reproduces(call.output, lambda: module(*copied(call.args), **copied(call.kwargs)))

    def _first_example_replays(self, module: nn.Module, call: Call) -> bool:
        if is_detections(self.scores.fetch()) or not can_be_cut(call, module, self.rows):
            return False
        try:
            example = one_row(call, 0, self.rows)
            return agree(example.output, module(*example.args, **example.kwargs))
        except NeedsOtherRanksError:
            raise
        except Exception:
            return False


def flags_for_replay(model: nn.Module, first_batch: FirstBatch | None) -> list[bool]:
    """Give the ``training`` flags of eval mode. Where a user's ``train`` has a say, only those seen before can tell."""
    has_own_train = any(type(module).train is not nn.Module.train for module in model.modules())
    if has_own_train and first_batch is not None:
        return first_batch.modes
    return [False for _ in model.modules()]


class NeedsOtherRanksError(RuntimeError):
    """A replay reached a collective."""


class _WithoutCollectives(TorchDispatchMode):
    def __torch_dispatch__(
        self, func: OpOverload, types: object, args: Sequence[object] = (), kwargs: Mapping[str, object] | None = None
    ) -> object:
        if "c10d" in func.namespace:
            raise NeedsOtherRanksError(str(func))
        return func(*args, **(kwargs or {}))


@contextmanager
def alone(model: nn.Module) -> Iterator[None]:
    """Run a model without compiling it again, and without waiting for ranks that are not running it."""
    with ExitStack() as stack:
        if any(map(is_compiled, model.modules())):
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        if dist.is_available() and dist.is_initialized():
            stack.enter_context(_WithoutCollectives())
        yield
