"""What one `update` asks of a device: its kernels, the bytes that they move, its peak memory and its waits.

A GPU's time for such work follows the bytes moved, and these can be counted without one. Each of PyTorch's operations
counts as one kernel that reads its arguments and writes its results once, whatever it does inside.
"""

import subprocess
import sys
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.timing import extra_memory, row
from lightning_crc import FDRLoss, FNRLoss, MiscoverageLoss, SelectiveLoss, SensitivityLoss

MOST_MEMORY = 3

# The loss, the shape of the logits, the classes, the shape of the labels, and the target for the traffic.
WORK = {
    "Binary masks": (FDRLoss, (8, 352, 352), 2, (8, 352, 352), 10),
    "19 classes": (lambda: FNRLoss("multiclass", num_classes=19), (2, 19, 256, 512), 19, (2, 256, 512), 30),
    "Selective": (SelectiveLoss, (256, 1000), 1000, (256,), 30),
    "Label sets": (MiscoverageLoss, (256, 1000), 1000, (256,), 30),
    "Sensitivity": (SensitivityLoss, (4096,), 2, (4096,), 10),
}

_NO_KERNEL = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"}
_OVERWRITES_FIRST = {"copy_", "fill_", "zero_"}
_LOOKS_UP = {"gather", "index", "index_select", "take", "embedding"}
# The host needs a value, or the size of the result, before it can go on.
_WAITS = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique2", "unique_consecutive"}
_TAKES_MASKS = {"index", "index_put", "index_put_"}


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def _distinct_bytes(tensor):
    """Give a tensor's bytes, of which those that are repeated by broadcasting count once."""
    total = tensor.element_size()
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        if stride != 0:
            total *= size
    return total


def _bytes_moved(name, args, kwargs, result):
    needs_only_shape = name.startswith("new_") or name.endswith("_like")
    if needs_only_shape or name in _OVERWRITES_FIRST:
        args = args[1:]
    options = [value for key, value in kwargs.items() if key != "out"]
    read = [_distinct_bytes(tensor) for tensor in _tensors((args, options))]
    written = sum(_distinct_bytes(tensor) for tensor in _tensors(result))
    if name in _LOOKS_UP:  # No more of a table is read than is handed out.
        read[0] = min(read[0], written)
    return sum(read) + written


def _makes_host_wait(name, args, kwargs, result):
    if name in _WAITS:
        return True
    if name in _TAKES_MASKS:
        return any(index.dtype == torch.bool for index in _tensors(args[1]))
    if name == "copy_":
        non_blocking = len(args) > 2 and args[2]
        return args[0].device != args[1].device and not non_blocking
    if name == "_to_copy":
        return result.device != args[0].device and not kwargs.get("non_blocking")
    return False


class Counter(TorchDispatchMode):
    """Count the kernels, the bytes and the waits of the operations that touch a device other than the CPU."""

    def __init__(self):
        super().__init__()
        self.kernels = 0
        self.bytes = 0
        self.waits = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        name = func.overloadpacket.__name__
        on_device = any(tensor.device.type != "cpu" for tensor in _tensors((args, kwargs, result)))
        if on_device and not func.is_view and name not in _NO_KERNEL:
            self.kernels += 1
            self.bytes += _bytes_moved(name, args, kwargs, result)
            self.waits += _makes_host_wait(name, args, kwargs, result)
        return result


def _state_bytes(loss):
    return sum(run.nbytes for run in loss.rows)


def _print_rows(name, device, peak_of):
    build, shape, classes, label_shape, most_traffic = WORK[name]
    preds = (3 * torch.randn(shape)).to(device)
    target = torch.randint(classes, label_shape).to(device)
    input_bytes = preds.nbytes + target.nbytes
    loss = build().to(device)
    loss.update(preds, target)  # It copies the grid to the device, once.

    loss.reset()
    with Counter() as counter:
        loss.update(preds, target)
    moved = counter.bytes / input_bytes

    loss.reset()
    peak = peak_of(lambda: loss.update(preds, target))
    working = (peak - _state_bytes(loss)) / input_bytes

    work = f"{name}, {' x '.join(map(str, shape))}"
    kernels = f"{counter.kernels} kernels"
    row(work, kernels, f"traffic {moved:.1f} x the input", f"{most_traffic} x", moved <= most_traffic)
    row("The same", "", f"peak memory {working:.1f} x the input", f"{MOST_MEMORY} x", working <= MOST_MEMORY)
    row("The same", "", f"{counter.waits} waits for the device", "0", counter.waits == 0)


def _on_simulated_device():
    from tests.devices.second_device import DEVICE, memory

    def peak_of(work):
        before = memory.reset_peak()
        work()
        return memory.peak - before

    torch.manual_seed(0)
    row("One `update` on a simulated device", "", "counted on the code path of a GPU, but not on a GPU")
    for name in WORK:
        _print_rows(name, DEVICE, peak_of)


def traffic(device):
    """Count on a GPU, or for the CPU, whose `update` takes another path, on the simulated device of the tests."""
    if torch.device(device).type == "cpu":
        # That device cannot be taken out of a process again, and PyTorch would take it for the accelerator.
        sys.stdout.flush()
        subprocess.run([sys.executable, "-m", "benchmarks.traffic"], cwd=Path(__file__).parents[1], check=True)
        return
    row(f"One `update` on {device}", "", "counted on the device itself")
    for name in WORK:
        _print_rows(name, device, lambda work: extra_memory(work, device))


if __name__ == "__main__":
    _on_simulated_device()
