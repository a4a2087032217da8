"""A simulated second device, so that the rules of a GPU are tested on any machine.

Its tensors lie in the host's memory and the CPU's kernels compute them, so results are the CPU's, bit for bit. PyTorch
takes it for a real device. As with CUDA, mixed devices and `.numpy()` are refused, a move is a copy, `module.to` keeps
parameters and replaces buffers, files remember the location, and random numbers come from a generator of its own
(`torch.second.get_rng_state`). It shows nothing of a GPU's speed, rounding or streams.

Importing this module makes it the process's `torch.accelerator` for good, so an ordinary run of pytest leaves out
whatever imports it. Run those tests in a process of their own:

    pytest tests/devices/second     # the tests that are written for this device
    pytest --device second          # those, and the ordinary tests with their models and data on it
"""

import contextlib
import functools
import gc
import types
import weakref

import torch
from torch.utils import backend_registration

from tests.devices.second_trainer import trainer_arguments

__all__ = ["DEVICE", "lacking", "memory", "trainer_arguments", "waits"]

aten = torch.ops.aten
HOST = torch.device("cpu")
HOST_KERNEL = torch.DispatchKeySet(torch.DispatchKey.CPU)


class Memory:
    """The bytes that tensors hold on the device. What a kernel uses only within itself is not counted."""

    def __init__(self):
        self.live = 0
        self.peak = 0

    def reset_peak(self):
        """Collect garbage, start the peak anew, and give the live bytes."""
        gc.collect()
        self.peak = self.live
        return self.live


class Waits:
    """The times that the host had to wait: for a number, for a copy, or for a shape that depends on the data."""

    def __init__(self):
        self.count = 0


memory = Memory()
waits = Waits()
_lacked = []
_statistics = {"allocation.all.allocated": 0}
_generator = torch.Generator()


def _seed(seed):
    _generator.manual_seed((seed + 0x5EC0) % 2**64)  # As on a GPU, one seed gives other numbers than on the host.


def _device_module():
    """Make `torch.second`, which is to this device what `torch.cuda` is to a GPU."""
    module = types.ModuleType("torch.second")
    module.is_available = module.is_initialized = lambda: True
    module._is_in_bad_fork = lambda: False
    module.device_count = lambda: 1
    module.current_device = lambda: 0
    module.device = lambda device: contextlib.nullcontext()
    module.synchronize = lambda device=None: None
    module.manual_seed = module.manual_seed_all = _seed
    module.get_rng_state = lambda device=None: _generator.get_state()
    module.set_rng_state = lambda state, device=None: _generator.set_state(state)
    module.memory_stats = lambda device=None: dict(_statistics)
    module.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    return module


backend_registration._setup_privateuseone_for_python_backend("second", _device_module())
DEVICE = torch.device("second", 0)


# Memory: a storage on the device is a label on a block of the host's memory.


def _release(size):
    memory.live -= size


def _storage_on_device(block):
    size = block.nbytes()
    storage = torch._C._construct_storage_from_data_pointer(block.data_ptr(), DEVICE, size)
    storage.block = block
    _statistics["allocation.all.allocated"] += 1
    memory.live += size
    memory.peak = max(memory.peak, memory.live)
    weakref.finalize(storage, _release, size).atexit = False
    return storage


def _block_of(storage):
    if hasattr(storage, "block"):
        return storage.block
    # Pickling wraps the bare address in a storage of its own.
    return torch._C._construct_storage_from_data_pointer(storage.data_ptr(), HOST, storage.nbytes())


def _lay_over(tensor, storage, layout):
    place = (layout.storage_offset(), layout.shape, layout.stride())
    aten.set_.source_Storage_storage_offset.redispatch(HOST_KERNEL, tensor, storage, *place)


def _host_view(tensor):
    view = torch.empty(0, dtype=tensor.dtype, device=HOST)
    return view.set_(_block_of(tensor.untyped_storage()), tensor.storage_offset(), tensor.shape, tensor.stride())


def _device_tensor(result):
    if result.dtype in _lacked:
        raise TypeError(f"Cannot convert a Tensor to {result.dtype}: the device {DEVICE} doesn't support that dtype.")
    tensor = torch._C._acc.create_empty_tensor((0,), result.dtype)
    _lay_over(tensor, _storage_on_device(result.untyped_storage()), result)
    return tensor


def _follow_resizing(tensor, view):
    storage = tensor.untyped_storage()
    if storage.nbytes() != view.untyped_storage().nbytes():
        _lay_over(tensor, _storage_on_device(view.untyped_storage()), view)
    elif tensor.shape != view.shape or tensor.stride() != view.stride():
        _lay_over(tensor, storage, view)


# Operations.


def _family(name):
    """Give the name that an operation shares with its overloads and its in-place form."""
    return name.removeprefix("aten::").removeprefix("aten.").partition(".")[0].removesuffix("_")


def _refuse(name, *args, **kwargs):
    raise NotImplementedError(f"The operator '{name}' is not currently implemented for the device {DEVICE}.")


@contextlib.contextmanager
def _own_random_numbers():
    host_state = torch.get_rng_state()
    torch.set_rng_state(_generator.get_state())
    try:
        yield
    finally:
        _generator.set_state(torch.get_rng_state())
        torch.set_rng_state(host_state)


class Kernel:
    """One operation on the device: the CPU's kernel, under a GPU's rules."""

    def __init__(self, operation):
        schema = operation._schema
        self.operation = operation
        self.family = _family(schema.name)
        self.names = [argument.name for argument in schema.arguments]
        self.written = {argument.name for argument in schema.arguments if argument.is_write}
        self.tensor_names = {argument.name for argument in schema.arguments if str(argument.type) == "Tensor"}
        self.is_indexing = self.family in ("index", "index_put", "_index_put_impl")
        self.is_random = torch.Tag.nondeterministic_seeded in operation.tags
        self.reads_data = bool({torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output} & {*operation.tags})

    def __call__(self, *args, **kwargs):
        if self.family in _lacked:
            _refuse(self.operation.name())
        given = dict(zip(self.names, args, strict=False), **kwargs)
        originals = {}
        host_args = [self._to_host(name, given[name], originals) for name in self.names[: len(args)]]
        host_kwargs = {name: self._to_host(name, value, originals) for name, value in kwargs.items()}
        if self.is_indexing and args[0].is_cpu:
            raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor (cpu)")
        waits.count += self._makes_the_host_wait(given)
        operation = self.operation
        if any(isinstance(given.get(name), int | float | complex) for name in self.tensor_names):
            operation = operation.overloadpacket  # A Python number stands for a tensor, which needs another overload.
        with torch._C._DisableAutocast(), _own_random_numbers() if self.is_random else contextlib.nullcontext():
            result = operation(*host_args, **host_kwargs)
        if self.written:
            for view, tensor in originals.values():
                _follow_resizing(tensor, view)
        return self._to_device(result, originals)

    def _to_host(self, name, value, originals):
        if isinstance(value, torch.Tensor):
            if value.is_cpu:
                self._check_host_tensor(name, value)
                return value
            view = _host_view(value)
            originals[id(view)] = (view, value)
            return view
        if isinstance(value, list | tuple):
            return [self._to_host(name, item, originals) for item in value]
        if isinstance(value, torch.Generator):
            raise RuntimeError(f"Expected a '{DEVICE.type}' device type for generator but found 'cpu'")
        return HOST if isinstance(value, torch.device) else value

    def _check_host_tensor(self, name, tensor):
        is_number = tensor.dim() == 0 and name not in self.written
        is_index = self.is_indexing and name == "indices"
        if not (is_number or is_index):
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but found at least two devices, {DEVICE} and cpu! "
                f"(`{name}` of {self.operation.name()})"
            )

    def _to_device(self, result, originals):
        if isinstance(result, list | tuple):
            return type(result)(self._to_device(item, originals) for item in result)
        if id(result) in originals:
            return originals[id(result)][1]
        return _device_tensor(result) if isinstance(result, torch.Tensor) else result

    def _makes_the_host_wait(self, given):
        if not self.is_indexing:
            return self.reads_data and given.get("output_size") is None
        indices = [index for index in given["indices"] if index is not None]
        has_mask = any(index.dtype == torch.bool and not index.is_cpu for index in indices)
        values = given.get("values")
        # CUDA does `x[mask] = 1` as a masked fill. The number arrives here as a tensor with no dimensions.
        is_fill = values is not None and values.dim() == 0 and len(indices) == 1 and not given.get("accumulate")
        return has_mask and not is_fill


@functools.cache
def _kernel_named(name):
    packet, _, overload = name.removeprefix("aten::").partition(".")
    return Kernel(getattr(getattr(aten, packet), overload or "default"))


def _run_named(name, /, *args, **kwargs):
    return _kernel_named(name)(*args, **kwargs)


def _run_any(operation, /, *args, **kwargs):
    return Kernel(operation)(*args, **kwargs)


def _copy(target, source, non_blocking=False):
    waits.count += target.is_cpu
    if isinstance(source, torch.Tensor) and not source.is_cpu:
        source = _host_view(source)
    (target if target.is_cpu else _host_view(target)).copy_(source)
    return target


def _convert(source, *, device=None, non_blocking=False, pin_memory=None, **options):
    stays_off_the_host = device is None or device.type == DEVICE.type
    view = source if source.is_cpu else _host_view(source)
    if stays_off_the_host:
        return _device_tensor(aten._to_copy.default(view, **options))
    waits.count += 1
    return aten._to_copy.default(view, device=device, **options)


def _register_kernels():
    kernels = {}
    # Left to itself, PyTorch would compose many of these from other operations, which rounds differently.
    with_host_kernel = torch._C._dispatch_get_registrations_for_dispatch_key("CPU")
    for name in [*with_host_kernel, "aten::convolution", "aten::convolution_backward"]:
        if name.startswith("aten::"):
            kernels[name] = functools.partial(_run_named, name)
    relabelling = [aten.view.default, aten.as_strided.default, aten.unfold.default, aten._reshape_alias.default]
    relabelling += [aten.view_as_real.default, aten.view_as_complex.default, aten.is_set_to.default]
    relabelling += [aten.set_.source_Tensor, aten.set_.source_Storage, aten.set_.source_Storage_storage_offset]
    for operation in relabelling:
        kernels[operation.name()] = functools.partial(operation.redispatch, HOST_KERNEL)
    kernels["aten::copy_"] = _copy
    kernels["aten::_to_copy"] = _convert

    library = torch.library.Library("aten", "IMPL")
    for name, kernel in kernels.items():
        library.impl(name, kernel, "PrivateUse1")
    # `module.to` asks this before it moves a parameter's data in place, as it does between the host and CUDA.
    for key in ("AutogradPrivateUse1", "PrivateUse1"):
        library.impl("_has_compatible_shallow_copy_type", lambda one, other: one.layout == other.layout, key)
    others = torch.library.Library("_", "IMPL")
    others.fallback(_run_any, "PrivateUse1")
    return set(kernels), (library, others)


def _run_autocast(operation, dtype, /, *args, **kwargs):
    dtype = dtype or torch.get_autocast_dtype(DEVICE.type)

    def cast(value):
        is_eligible = isinstance(value, torch.Tensor) and value.is_floating_point() and value.dtype != torch.float64
        return value.to(dtype) if is_eligible else value

    with torch.autocast(DEVICE.type, enabled=False):
        return operation(*map(cast, args), **kwargs)


def _register_autocast():
    """Under autocast, products take the lower precision and the usual training losses take float32."""
    products = [aten.linear, aten.matmul, aten.mm, aten.bmm, aten.addmm, aten.conv1d, aten.conv2d, aten.conv3d]
    losses = [aten.binary_cross_entropy_with_logits, aten.cross_entropy_loss, aten.mse_loss]
    library = torch.library.Library("aten", "IMPL")
    for packet, dtype in (dict.fromkeys(products) | dict.fromkeys(losses, torch.float32)).items():
        library.impl(packet.default, functools.partial(_run_autocast, packet.default, dtype), "AutocastPrivateUse1")
    others = torch.library.Library("_", "IMPL")
    others.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    return library, others


# A library's kernels last as long as it does.
_registered, _libraries = _register_kernels()
_autocast_libraries = _register_autocast()


# Loading and deep copies ask for a bare storage, which a backend written in Python cannot allocate.


def _restore(storage, location):
    return _storage_on_device(storage.clone()) if location.partition(":")[0] == DEVICE.type else None


def _clone_storage(storage, clone=torch.UntypedStorage.clone):
    return _storage_on_device(clone(_block_of(storage))) if storage.device == DEVICE else clone(storage)


torch.serialization.register_package(1, lambda storage: None, _restore)
torch.UntypedStorage.clone = _clone_storage


def _overloads(family):
    packets = [getattr(aten, name) for name in (family, f"{family}_") if hasattr(aten, name)]
    if not packets:
        raise ValueError(f"`lacking` takes dtypes and names in `torch.ops.aten`, but got {family!r}.")
    names = {getattr(packet, overload).name() for packet in packets for overload in packet.overloads()}
    return {name for name in names if torch._C._dispatch_has_kernel(name)}


@contextlib.contextmanager
def lacking(*dtypes_or_operation_names):
    """Take dtypes and operations away for a while, with the errors of Apple's MPS.

    A new tensor of such a dtype raises a TypeError. An operation is named as in `torch.ops.aten`, as in "bincount",
    and raises a NotImplementedError in all its overloads, in place too.
    """
    dtypes = [item for item in dtypes_or_operation_names if isinstance(item, torch.dtype)]
    families = {_family(item) for item in dtypes_or_operation_names if isinstance(item, str)} - set(_lacked)
    composed = {name for family in families for name in _overloads(family)} - _registered
    before = len(_lacked)
    with torch.library._scoped_library("aten", "IMPL") as library:
        for name in composed:
            library.impl(name, functools.partial(_refuse, name), "PrivateUse1")
        _lacked.extend([*dtypes, *families])
        try:
            yield
        finally:
            del _lacked[before:]
