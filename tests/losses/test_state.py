"""Merging, saving and moving the examples that a loss holds."""

import pickle

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torchmetrics import MetricCollection

from lightning_crc import CustomLoss
from lightning_crc.functional import limits
from lightning_crc.losses.base import describe
from tests.devices.test_without_a_gpu import Watch, needs_fake_cuda
from tests.losses.cases import CASES, false_alarm_share, masks, values
from tests.release import cases as release
from tests.release.test_pickles import load

pytestmark = pytest.mark.usefixtures("quiet")


class Shifted(CustomLoss):
    def __init__(self, shift=0.0):
        super().__init__(thresholds=5)
        self.register_buffer("shift", torch.tensor([shift]))
        self.gain = torch.nn.Parameter(torch.ones(1))

    def losses(self, preds, target, thresholds):
        return false_alarm_share(preds * self.gain + self.shift, target, thresholds)

    def decide(self, preds, threshold):
        return preds * self.gain + self.shift > threshold


def filled(build, batch):
    loss = build()
    loss.update(*batch)
    loss.persistent(True)
    loss.compute()
    return loss


@pytest.mark.parametrize(("build", "make"), [*CASES.values(), (Shifted, masks)])
def test_merging_and_loading_give_the_result_of_one_loss(build, make):
    preds, target = make(7)
    first, second = filled(build, (preds[:3], target[:3])), filled(build, (preds[3:], target[3:]))
    expected, empty = values(build()(preds, target)), build()
    second.merge_state(first)
    empty.merge_state(second.metric_state)
    saved = second.state_dict()
    first.load_state_dict(saved)
    for loss in (first, second, empty):
        assert torch.equal(values(loss.compute()), expected)
    first.reset()
    first.load_state_dict(saved)
    assert torch.equal(values(first.compute()), expected)


@pytest.mark.parametrize("name", ["fdr", "custom"])
@pytest.mark.parametrize(("how", "held"), [("merge", 8), ("load", 5)])
def test_the_size_limit_counts_merged_and_loaded_examples(name, how, held, monkeypatch):
    loss, other = (filled(CASES[name][0], masks(n)) for n in (3, 5))
    monkeypatch.setattr(limits, "MAX_LOSS_VALUES", 10 * len(loss.compute().thresholds))
    loss.merge_state(other) if how == "merge" else loss.load_state_dict(other.state_dict())
    loss.update(*masks(10 - held))
    with pytest.raises(ValueError, match="11 examples"):
        loss.update(*masks(1))


def test_a_state_with_other_settings_is_refused():
    loss, other = (filled(lambda n=n: CustomLoss(false_alarm_share, thresholds=[n]), masks(3)) for n in (0.2, 0.6))
    with pytest.raises(ValueError, match="Expected state variable"):
        loss.merge_state(other)
    loss.update(*masks(1))
    assert len(loss.compute().losses) == 4
    with pytest.raises(RuntimeError, match="Unexpected key"):
        loss.load_state_dict(other.state_dict())


def test_a_collection_keeps_apart_closures_and_changed_copies():
    def shifted_by(shift):
        return CustomLoss(lambda preds, *rest: false_alarm_share(preds + shift, *rest), thresholds=5)

    losses = {"a": shifted_by(0), "b": shifted_by(2), "c": Shifted()}
    losses["d"] = pickle.loads(pickle.dumps(losses["c"]))
    losses["d"].shift += 2
    collection, batch = MetricCollection(losses), masks(5)
    collection.update(batch[0], torch.ones_like(batch[1]))
    collection.update(*batch)
    results = collection.compute()
    for name, shift in zip("abcd", (0, 2, 0, 2), strict=True):
        assert torch.equal(results[name].losses[5:], shifted_by(shift)(*batch).losses)


@pytest.mark.parametrize("name", ["fdr", "custom", "own_decide"])
def test_a_loss_of_an_earlier_release_merges_saves_and_takes_a_batch(name):
    source = release.PICKLED_LOSSES[name]
    expected = source().compute().losses.repeat(2, 1)
    for loss, other in [(load(f"loss_{name}_updated"), source()), (source(), load(f"loss_{name}_updated"))]:
        loss.merge_state(other)
        loss.persistent(True)
        new = source.new()
        new.load_state_dict(loss.state_dict())
        new(torch.randn(2, 1, 6), torch.ones(2, 1, 6))
        assert torch.allclose(new.compute().losses[:-2], expected)


def test_the_state_dict_of_an_earlier_custom_loss_loads():
    curves = torch.tensor([[1.0, 0.5, 0.0]], dtype=torch.float64)
    checks = torch.tensor([[0, 1, 0, 0, 1, 0]], dtype=torch.float64)
    parent = torch.nn.ModuleDict({"loss": CustomLoss(false_alarm_share, thresholds=[0.2, 0.6])})
    parent.load_state_dict({"loss.rows": [torch.cat([checks, curves], 1)], "loss._0123456789abcdef": []})
    assert torch.equal(parent["loss"].compute().losses, curves)


def test_a_rule_with_buffers_decides_on_another_device():
    loss, preds = Shifted(), torch.empty(3, 4, device="meta")
    assert describe(loss).decide(preds, preds[0, 0]).is_meta
    assert not loss.shift.is_meta


def test_parameters_move_with_the_state():
    loss = filled(Shifted, masks(3)).to("meta")
    assert all(part.is_meta for part in (*loss.rows, loss.gain))


@needs_fake_cuda
def test_buffers_and_state_move_to_the_outputs_device():
    with FakeTensorMode():
        loss, batch = Shifted(), (torch.empty(3, 4), torch.empty(3, 4))
        del loss.gain  # PyTorch cannot move a fake parameter.
        loss.gain = 1.0
        loss.update(*batch)
        on_cuda = [part.cuda() for part in batch]
        loss.to("cuda")
        with Watch() as watch:
            loss.update(*on_cuda)
    assert {part.device.type for part in (*loss.rows, loss.shift)} == {"cuda"}
    assert watch.copies_to_host() == watch.reads() == []
