"""The check `state` agrees with what `load_from_checkpoint` really gives."""

import pickle
from argparse import Namespace

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from lightning_crc import load_calibration
from lightning_crc.measure.restore import outside_numbers
from tests.callbacks.helpers import trainer
from tests.measure.helpers import IMAGES, Segmenter, batches, by_hand, control, fit, heard


class Ensemble(Segmenter):
    def __init__(self):
        super().__init__()
        self.members = self.hold({"a": Segmenter().net, "b": Segmenter().net})

    def hold(self, members):
        return list(members.values())

    def networks(self):
        return list(self.members.values() if hasattr(self.members, "values") else self.members)

    def on_fit_start(self):
        for network in self.networks():
            network.to(self.device)

    def forward(self, images):
        return self.net(images) + sum(network.to(images.device)(images) for network in self.networks())

    def training_step(self, batch, batch_idx):
        return nn.functional.binary_cross_entropy_with_logits(self(batch[0]) + 3, batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(nn.ModuleList(self.networks()).parameters(), 0.5)


class EnsembleInADict(Ensemble):
    def hold(self, members):
        return members


class RegisteredEnsemble(Ensemble):
    def hold(self, members):
        return nn.ModuleList(members.values())


class EnsembleSavedByHook(Ensemble):
    def on_save_checkpoint(self, checkpoint):
        checkpoint["members"] = [member.state_dict() for member in self.members]

    def on_load_checkpoint(self, checkpoint):
        for member, weights in zip(self.members, checkpoint["members"], strict=True):
            member.load_state_dict(weights)


class UntrainedMembers(Ensemble):
    configure_optimizers = Segmenter.configure_optimizers


class UnusedTeacher(UntrainedMembers):
    forward = Segmenter.forward


class HeadOnly(Segmenter):
    def __init__(self):
        super().__init__()
        self.strict_loading = False
        self.norm = nn.BatchNorm2d(1).requires_grad_(False)

    def forward(self, images):
        return self.net(self.norm(images))

    def training_step(self, batch, batch_idx):
        return nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1])

    def on_save_checkpoint(self, checkpoint):
        checkpoint["state_dict"] = {key: value for key, value in checkpoint["state_dict"].items() if "net" in key}


class HeadOnlyInEvalMode(HeadOnly):
    def on_train_epoch_start(self):
        self.norm.eval()


class HeadAndStatistics(HeadOnly):
    def on_save_checkpoint(self, checkpoint):
        del checkpoint["state_dict"]["norm.weight"]


class Bank(Segmenter):
    def __init__(self):
        super().__init__()
        self.epochs = 0
        self.make_bank()
        self.best_loss = 9.0

    def make_bank(self):
        self.bank = torch.zeros(1000, 200)

    def fill_bank(self):
        self.bank[:100] += 5

    def on_train_batch_end(self, *args):
        self.epochs += 1
        self.best_loss -= 1
        self.fill_bank()

    def level(self):
        return 0.0 if self.bank is None else float(self.bank.mean())

    def forward(self, images):
        return self.net(images) + self.level()


class BankMadeInTraining(Bank):
    def make_bank(self):
        self.bank = None

    def fill_bank(self):
        self.bank = np.ones((1000, 200))


class BankInAList(Bank):
    def make_bank(self):
        self.bank = []

    def fill_bank(self):
        self.bank.append(torch.ones(3))

    def level(self):
        return len(self.bank)


class BankInAnObject(Bank):
    def make_bank(self):
        self.bank = Namespace(level=0.0)

    def fill_bank(self):
        self.bank.level += 1

    def level(self):
        return self.bank.level


class BankAsExtraState(BankInAnObject):
    def get_extra_state(self):
        return vars(self.bank)

    def set_extra_state(self, state):
        self.bank = Namespace(**state)


class BankSavedByHook(Bank):
    def on_save_checkpoint(self, checkpoint):
        checkpoint["bank"] = self.bank

    def on_load_checkpoint(self, checkpoint):
        self.bank.copy_(checkpoint["bank"])


class BankAsBuffer(Bank):
    def make_bank(self):
        self.register_buffer("bank", torch.zeros(1000, 200))


class UnusedBank(Bank):
    forward = Segmenter.forward


class GrowingCache(Segmenter):
    def __init__(self):
        super().__init__()
        self.width = 2
        self.ramp = torch.arange(2) / 10

    def forward(self, images):
        if images.shape[-1] > self.width:
            self.width = images.shape[-1]
            self.ramp = torch.arange(self.width) / 10
        return self.net(images) + self.ramp.to(images.device)


def trained(kind, folder, **options):
    """Give the result in memory, that in the file, the loaded model's threshold and the warnings."""
    callback = control(**options)
    with heard() as messages:
        path = fit(folder, kind(), [callback]).checkpoint_callback.best_model_path
    loaded = kind.load_from_checkpoint(path, map_location="cpu").eval()
    return callback.calibration, load_calibration(path), by_hand(loaded(IMAGES)), messages


@pytest.mark.parametrize("own_split", [False, True])
@pytest.mark.parametrize(
    ("kind", "name", "fix"),
    [
        (Ensemble, "`self.members`", "nn.ModuleList"),
        (EnsembleInADict, "`self.members`", "nn.ModuleDict"),
        (HeadOnly, "`self.norm.running_", "eval()"),
        (Bank, "`self.bank`", "register_buffer"),
        (BankMadeInTraining, "`self.bank`", "on_save_checkpoint"),
        (BankInAList, "`self.bank`", "on_save_checkpoint"),
        (BankInAnObject, "`self.bank.level`", "on_save_checkpoint"),
    ],
)
def test_a_file_that_loads_as_another_model_fails_with_one_warning(kind, name, fix, own_split, tmp_path):
    in_memory, stored, right_cut, messages = trained(kind, tmp_path, dataloader=batches() if own_split else None)
    assert stored.cut != right_cut
    for result in (in_memory, stored):
        assert (result.checks["state"], result.guarantee) == ("failed", "approximate")
    [message] = messages
    assert name in message
    assert fix in message


@pytest.mark.parametrize(
    "kind",
    [
        Segmenter,
        RegisteredEnsemble,
        EnsembleSavedByHook,
        UnusedTeacher,
        HeadOnlyInEvalMode,
        HeadAndStatistics,
        BankSavedByHook,
        BankAsBuffer,
        BankAsExtraState,
        UnusedBank,
        GrowingCache,
    ],
)
def test_a_file_that_loads_as_the_measured_model_passes(kind, tmp_path):
    in_memory, stored, right_cut, messages = trained(kind, tmp_path)
    assert (stored.cut, messages) == (right_cut, [])
    for result in (in_memory, stored):
        assert (result.checks["state"], result.guarantee) == ("passed", "proved")


def test_unregistered_networks_that_did_not_change_are_not_checked(tmp_path):
    _, stored, _, messages = trained(UntrainedMembers, tmp_path)
    assert (stored.checks["state"], stored.guarantee, messages) == ("not checked", "proved", [])
    assert any("`self.members`" in check.reason for check in stored.check_results)


def test_a_file_saved_after_validate_alone_is_not_checked(tmp_path):
    run = trainer(tmp_path, [control()])
    run.validate(Segmenter(), batches(), verbose=False)
    run.save_checkpoint(tmp_path / "saved.ckpt")
    assert load_calibration(tmp_path / "saved.ckpt").checks["state"] == "not checked"


def test_a_file_saved_after_fit_warns_and_marks_the_result_in_memory(tmp_path):
    callback = control()
    run = fit(tmp_path, Bank(), [callback], enable_checkpointing=False)
    with heard() as messages:
        run.save_checkpoint(tmp_path / "saved.ckpt")
    assert (callback.calibration.checks["state"], len(messages)) == ("failed", 1)


@pytest.mark.parametrize("kind", [Ensemble, EnsembleSavedByHook, HeadOnly, BankSavedByHook, BankAsExtraState])
def test_trying_the_files_leaves_training_as_it_is(kind, tmp_path):
    scores = []
    for callbacks in ([], [control()]):
        model = kind()
        with heard():
            fit(tmp_path, model, [*callbacks, ModelCheckpoint(tmp_path / str(len(callbacks)))], max_epochs=3)
        scores.append(model.eval()(IMAGES))
    assert torch.equal(*scores)


def test_the_notes_of_large_weights_and_banks_are_small():
    model = Bank()
    model.bank = torch.zeros(4000, 1000)
    model.frozen = nn.Sequential(*(nn.Linear(200, 200) for _ in range(50))).requires_grad_(False)
    assert len(pickle.dumps(outside_numbers(model))) < 2**19
