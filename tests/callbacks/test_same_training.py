"""Our own calls of a model leave no trace in its training, and a model that cannot score yet is calibrated later."""

import random
import warnings
from collections import deque
from dataclasses import dataclass
from types import SimpleNamespace

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_crc import CalibrationWarning, ConformalRiskControl, SensitivityLoss, calibrate
from lightning_crc.measure import tensor_values
from lightning_crc.measure.isolation import evaluating
from lightning_crc.measure.saved_state import keep_state
from tests.callbacks.helpers import dataset, trainer

X, Y, _ = dataset(60, 1).tensors


def pairs(*tensors):
    return DataLoader(TensorDataset(*(tensors or (X, Y))), 30)


def control(**options):
    return ConformalRiskControl(SensitivityLoss(scale="raw"), 0.2, **options)


class Helper:
    def __init__(self):
        self.inner = SimpleNamespace(count=0)


@dataclass(slots=True)
class Slotted:
    count: int = 0


def count_up(owner):
    owner.count += 1
    return owner.count


def replace_buffer(module):
    module.state = torch.cat([module.state, module.state[:1]])
    return len(module.state)


def replace_data(module):
    module.state.data = module.state.data + 1
    return module.state.sum()


def ones():
    return torch.ones(2)


def frozen():
    return nn.Parameter(ones(), requires_grad=False)


# How the state is made, and a call that changes it and gives a number that depends on it.
STATES = {
    "tensor": (ones, lambda m: m.state.add_(1).sum()),
    "tensor in a tuple": (lambda: (ones(),), lambda m: m.state[0].add_(1).sum()),
    "deque": (deque, lambda m: m.state.append(1) or len(m.state)),
    "array": (lambda: np.ones(2), lambda m: np.add(m.state, 1, out=m.state).sum()),
    "torch generator": (torch.Generator, lambda m: torch.rand((), generator=m.state)),
    "numpy generator": (lambda: np.random.default_rng(0), lambda m: m.state.random()),
    "random state": (lambda: np.random.RandomState(0), lambda m: m.state.rand()),
    "python generator": (lambda: random.Random(0), lambda m: m.state.random()),
    "helper": (Helper, lambda m: count_up(m.state.inner)),
    "slots": (Slotted, lambda m: count_up(m.state)),
    "replaced buffer": (lambda: nn.Buffer(ones(), persistent=False), replace_buffer),
    "resized buffer": (lambda: nn.Buffer(ones()), lambda m: len(m.state.resize_(len(m.state) + 1).zero_())),
    "parameter's data": (frozen, lambda m: m.state.data[:1].add_(1).sum()),
    "replaced data": (frozen, replace_data),
    "max_norm": (
        lambda: nn.Embedding.from_pretrained(torch.ones(2, 2), max_norm=1.0),
        lambda m: m.state.weight.sum() + m.state(torch.tensor([0])).sum(),
    ),
}


@pytest.mark.parametrize("most_bytes", [0, 2**24], ids=["large", "small"])
@pytest.mark.parametrize("kind", STATES)
def test_state_is_put_back_however_it_is_held(kind, most_bytes, monkeypatch):
    monkeypatch.setattr(tensor_values, "_MOST_BYTES_COPIED", most_bytes)
    make, advance = STATES[kind]
    model, twin = nn.Module(), nn.Module()
    model.state, twin.state = make(), make()
    with evaluating(model):
        advance(model)
    assert [float(advance(model)) for _ in range(2)] == [float(advance(twin)) for _ in range(2)]


def test_a_parameter_replaced_in_inference_mode_can_still_be_trained():
    model = nn.Linear(2, 1)
    with torch.inference_mode(), keep_state(model):
        model.weight.data = model.weight.data * 2
    model(torch.ones(2, requires_grad=True)).backward()
    assert model.weight.grad.tolist() == [[1, 1]]


def test_large_weights_and_data_sets_are_not_copied():
    model = nn.Linear(2100, 2100)
    model.data = TensorDataset(torch.zeros(2**20))
    with torch.profiler.profile(profile_memory=True) as profile, evaluating(model):
        model(torch.ones(2100))
    assert max(event.cpu_memory_usage for event in profile.events()) < 2**20


def test_the_layers_after_an_exported_one_are_put_in_eval_mode():
    model = nn.Sequential(torch.export.export(nn.Linear(4, 4), (X,)).module(), nn.Dropout())
    with evaluating(model):
        assert torch.equal(model(X), model[0](X))
    assert model[1].training


class Base(pl.LightningModule):
    def training_step(self, batch, batch_idx):
        return nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


class Queued(Base):
    def __init__(self):
        super().__init__()
        self.net = nn.Linear(4, 1)
        self.queue = deque(maxlen=8)

    def forward(self, x):
        self.queue.append(len(x))
        return self.net(x)[:, 0]

    def training_step(self, batch, batch_idx):
        return super().training_step(batch, batch_idx) * len(self.queue)


class Lazy(Base):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Dropout(), nn.LazyLinear(3), nn.LazyBatchNorm1d(), nn.LazyLinear(1))

    def forward(self, x):
        return self.net(x)[:, 0]


@pytest.mark.filterwarnings("error::lightning_crc.CalibrationWarning")
@pytest.mark.parametrize("kind", [Queued, Lazy])
def test_training_ends_with_the_same_weights(kind, tmp_path):
    weights = []
    for callbacks in ([], [control(dataloader=pairs())]):
        torch.manual_seed(0)
        model = kind()
        trainer(tmp_path, callbacks, max_epochs=1, enable_checkpointing=False).fit(model, pairs(*dataset(60)[:][:2]))
        weights.append(model.state_dict())
    torch.testing.assert_close(*weights, rtol=0, atol=0)


class Bank(Base):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(()))
        self.register_buffer("bank", torch.empty(0, 4))

    def forward(self, x):
        if not len(self.bank):
            raise ValueError("The bank is empty.")
        return (x @ self.bank.T).mean(1)

    def training_step(self, batch, batch_idx):
        self.bank = torch.cat([self.bank, batch[0][batch[1] > 0]])
        return 0 * self.weight


class BankWithStep(Bank):
    def validation_step(self, batch, batch_idx):
        x, y = batch
        return self(x), y


class BankOfNaN(Bank):
    def forward(self, x):
        return (x @ self.bank.T).mean(1)


class NeverScores(BankWithStep):
    def forward(self, x):
        raise ValueError("The bank is empty.")


def fit(folder, model, callback):
    run = trainer(folder, [callback], max_epochs=1)
    run.fit(model, pairs(*dataset(60)[:][:2]))
    return run


@pytest.mark.parametrize("kind", [Bank, BankWithStep, BankOfNaN])
def test_a_model_that_scores_only_after_training_is_calibrated_then(kind, tmp_path):
    model, callback = kind(), control(dataloader=pairs())
    with warnings.catch_warnings():
        warnings.simplefilter("error", CalibrationWarning)
        fit(tmp_path, model, callback)
    expected = calibrate(SensitivityLoss(scale="raw")(model(X), Y), 0.2)
    assert callback.calibration.cut == pytest.approx(expected.cut, abs=1e-6)


def test_a_model_that_never_scores_keeps_its_checkpoint(tmp_path):
    model = NeverScores()
    with pytest.warns(CalibrationWarning, match="The bank is empty"):
        run = fit(tmp_path, model, control(dataloader=pairs()))
    assert torch.equal(torch.load(run.checkpoint_callback.best_model_path)["state_dict"]["bank"].cpu(), model.bank)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (Queued, {"dataloader": pairs(X[:, :3], Y)}, "Calling the model"),
        (BankWithStep, {"dataloader": pairs(X, Y, Y)}, "unpack"),
        (Bank, {"dataloader": pairs(X, Y * 255)}, "255"),
        (Bank, {"dataloader": pairs(), "target": 5}, "`target=5` is not in"),
    ],
)
def test_wrong_wiring_is_refused_whether_or_not_the_model_scores(kind, options, message, tmp_path):
    model = kind()
    with pytest.raises((ValueError, MisconfigurationException), match=message):
        fit(tmp_path, model, control(**options))
    assert model.global_step == 0
