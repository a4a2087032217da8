"""The simulated device keeps the rules of a GPU. Run with `pytest tests/devices/second`, in a process of its own."""

import copy
import io
import pickle

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.demos.boring_classes import BoringModel
from torch import nn

from tests.devices.second_device import DEVICE, lacking, memory, trainer_arguments, waits


def network():
    return nn.Sequential(nn.Conv2d(2, 4, 3), nn.BatchNorm2d(4), nn.GELU(), nn.GroupNorm(2, 4), nn.LayerNorm(6))


@pytest.mark.parametrize(
    "compute",
    [
        lambda x: x.softmax(1).double().cumsum(0),
        lambda x: (x * 10).long() % 3 + 0.5,
        lambda x: x.T[1:, ::2].sort(0).indices,
        lambda x: x[x > 0],
        lambda x: x[torch.tensor([2, 0])],
        lambda x: torch.cat([x, x]).half().view(torch.int16),
        lambda x: torch.add(x, x, out=x.new_empty(0)),
        lambda x: x.clone()[1].mul_(torch.tensor(2.0))._base,
    ],
)
def test_results_are_the_cpus_bit_for_bit(compute):
    values = torch.randn(5, 7)
    found = compute(values.to(DEVICE))
    assert found.device == DEVICE
    assert torch.equal(found.cpu(), compute(values))


def test_gradients_are_the_cpus_bit_for_bit():
    here, images = network(), torch.randn(3, 2, 8, 8)
    there = copy.deepcopy(here).to(DEVICE)
    here(images).square().sum().backward()
    there(images.to(DEVICE)).square().sum().backward()
    for expected, found in zip(here.parameters(), there.parameters(), strict=True):
        assert torch.equal(found.grad.cpu(), expected.grad)


@pytest.mark.parametrize(
    "mix",
    [
        lambda here, there: here + there,
        lambda here, there: torch.cat([there, here]),
        lambda here, there: here[there.long()],
        lambda here, there: here.sum().add_(there.sum()),
        lambda here, there: there.gather(0, here.long()),
    ],
)
def test_mixed_devices_are_refused(mix):
    with pytest.raises(RuntimeError, match="same device"):
        mix(torch.ones(3), torch.ones(3, device=DEVICE))


def test_numpy_is_refused():
    with pytest.raises(TypeError, match=r"Tensor\.cpu"):
        torch.ones(3, device=DEVICE).numpy()


def test_a_move_is_a_copy():
    here = torch.zeros(3)
    there = here.to(DEVICE)
    here.add_(1)
    there.to("cpu", non_blocking=True).add_(1)
    assert there.tolist() == [0, 0, 0]


def test_moving_a_module_keeps_its_parameters_and_replaces_its_buffers():
    module = nn.BatchNorm1d(2)
    weight, mean = module.weight, module.running_mean
    module.to(DEVICE)
    assert module.weight is weight
    assert (weight.device, module.running_mean.device, mean.device.type) == (DEVICE, DEVICE, "cpu")
    assert module.cpu().weight is weight


def saved_and_loaded(value, **options):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, **options)


@pytest.mark.parametrize("duplicate", [saved_and_loaded, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_files_and_copies_remember_the_location(duplicate):
    original = torch.arange(4, device=DEVICE)[1:]
    found = duplicate(original)
    original.zero_()
    assert (found.device, found.tolist()) == (DEVICE, [1, 2, 3])


def test_a_file_can_be_loaded_elsewhere():
    assert saved_and_loaded(torch.ones(2, device=DEVICE), map_location="cpu").is_cpu
    assert saved_and_loaded(torch.ones(2), map_location=DEVICE).device == DEVICE


def test_bytes_are_counted_until_the_last_view_is_gone():
    start = memory.reset_peak()
    view = (torch.ones(1000, device=DEVICE) > 0)[:1]
    assert (memory.live - start, memory.peak - start) == (1000, 5000)
    del view
    assert memory.reset_peak() == memory.peak == start


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        (lambda x: x[0].item(), 1),
        (lambda x: bool(x.any()), 1),
        (lambda x: x.cpu(), 1),
        (lambda x: x.tolist(), 1),
        (lambda x: x.nonzero(), 1),
        (lambda x: x[x > 0], 1),
        (lambda x: x.unique(), 1),
        (lambda x: x.bincount(), 1),
        (lambda x: x.repeat_interleave(x), 1),
        (lambda x: torch.equal(x, x), 1),
        (lambda x: x.repeat_interleave(x, output_size=6), 0),
        (lambda x: x.__setitem__(x > 0, 1), 0),
        (lambda x: x[x].float().cumsum(0).max(), 0),
    ],
)
def test_waits_are_counted(step, expected):
    values = torch.arange(4, device=DEVICE)
    before = waits.count
    step(values)
    assert waits.count - before == expected


@pytest.mark.parametrize("make", [lambda x: x.double(), lambda x: x.sum(dtype=torch.float64)])
def test_a_dtype_is_lacking_for_a_while(make):
    values = torch.ones(3, device=DEVICE)
    with lacking(torch.float64), pytest.raises(TypeError, match="float64"):
        make(values)
    assert make(values).dtype == torch.float64


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("bincount", torch.bincount),
        ("scatter_add", lambda x: x.clone().scatter_add_(0, x, x)),
        ("argsort", torch.argsort),
        ("cummax", lambda x: x.cummax(0).values),
    ],
)
def test_an_operation_is_lacking_for_a_while(name, use):
    values = torch.arange(3, device=DEVICE)
    with lacking(name), pytest.raises(NotImplementedError, match=name):
        use(values)
    assert torch.equal(use(values).cpu(), use(values.cpu()))


def test_a_misspelt_operation_cannot_be_lacking():
    with pytest.raises(ValueError, match="bincuont"), lacking("bincuont"):
        pass


def test_random_numbers_leave_the_hosts_generator_alone():
    before = torch.get_rng_state()
    nn.functional.dropout(torch.randn(9, device=DEVICE))
    assert torch.equal(torch.get_rng_state(), before)


def test_random_numbers_follow_the_seed_and_the_state():
    torch.manual_seed(3)
    state = torch.second.get_rng_state()
    first = torch.rand(4, device=DEVICE).tolist()
    assert torch.rand(4, device=DEVICE).tolist() != first
    torch.second.set_rng_state(state)
    assert torch.rand(4, device=DEVICE).tolist() == first
    torch.manual_seed(3)
    assert torch.rand(4, device=DEVICE).tolist() == first


def test_autocast_lowers_the_precision_of_products_alone():
    values = torch.ones(2, 2, device=DEVICE)
    with torch.autocast(DEVICE.type, torch.bfloat16):
        assert ((values @ values).dtype, (values + values).dtype) == (torch.bfloat16, torch.float32)


def test_a_trainer_trains_there_and_brings_the_model_back(tmp_path):
    class Model(BoringModel):
        def on_train_batch_end(self, outputs, batch, index):
            self.seen = (batch.device, self.layer.weight.device)

    model = Model()
    Trainer(default_root_dir=tmp_path, max_steps=2, logger=False, **trainer_arguments()).fit(model)
    assert model.seen == (DEVICE, DEVICE)
    assert model.layer.weight.is_cpu
