"""What a wrapped model warns of as it runs, and the forms of a model that can be calibrated, wrapped and traced."""

import dataclasses
import io
import pickle

import lightning.pytorch as pl
import pytest
import torch
from torch import nn

from lightning_crc import CalibrationWarning, FDRLoss, FNRLoss, MiscoverageLoss, Triage, calibrate_model


def images(size, n=100, seed=0, channels=1):
    generator = torch.Generator().manual_seed(seed)
    masks = torch.rand(n, channels, size, size, generator=generator) < 0.4
    return 4.0 * masks - 2 + torch.randn(masks.shape, generator=generator), masks


class Gain(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(1.5))

    def forward(self, x):
        return x.to(self.gain.dtype) * self.gain


def calibrated(model, *batches, loss=None):
    return calibrate_model(model, list(batches) or [images(6)], loss or FNRLoss(), 0.1, progress=False)


def triage(model):
    return Triage(rule_out=calibrated(model), rule_in=calibrated(model, loss=FDRLoss()))


def missed(flags, masks):
    return float(((masks & ~flags).flatten(1).sum(1) / masks.flatten(1).sum(1).clamp(min=1)).mean())


X = images(6)[0]


@pytest.mark.parametrize("make", [calibrated, triage])
def test_a_cast_after_wrapping_warns_once_with_both_types(make):
    wrapped = make(Gain()).wrap(Gain()).bfloat16()
    with pytest.warns(CalibrationWarning, match="float32 weights.*bfloat16 weights") as caught:
        wrapped(X)
    wrapped(X)
    assert len(caught) == 1


def test_a_cast_before_wrapping_warns_at_once_and_not_again():
    with pytest.warns(CalibrationWarning) as caught:
        wrapped = calibrated(Gain()).wrap(Gain().half())
    wrapped(X)
    assert sum("'32-true'" in str(w.message) and "'16-true'" in str(w.message) for w in caught) == 1


def test_autocast_round_the_call_warns():
    wrapped = calibrated(Gain()).wrap(Gain())
    with torch.autocast("cpu", torch.bfloat16), pytest.warns(CalibrationWarning, match="'32-true'.*'bf16-mixed'"):
        wrapped(X)


def test_logits_may_be_wrapped_outside_the_autocast_that_they_run_in():
    with torch.autocast("cpu", torch.bfloat16):
        calibration = calibrated(Gain())
    wrapped = calibration.wrap(Gain())
    with torch.autocast("cpu", torch.bfloat16):
        wrapped(X)
    with pytest.warns(CalibrationWarning, match="'bf16-mixed'.*'32-true'"):
        wrapped(X)


def test_exporting_a_cast_model_warns():
    wrapped = calibrated(Gain()).wrap(Gain()).bfloat16()
    with pytest.warns(CalibrationWarning, match="bfloat16"):
        torch.export.export(wrapped, (X,))


def test_half_weights_under_a_trainers_default_precision_do_not_warn():
    calibration = dataclasses.replace(calibrated(Gain().bfloat16()), precision="32-true")
    assert calibration.wrap(Gain().bfloat16())(X).any()


@pytest.mark.parametrize(("model", "size"), [(Gain().bfloat16(), 6), (Gain(), 12)])
def test_calibrating_as_deployed_keeps_the_promise_without_a_warning(model, size):
    x, masks = images(size, n=1000, seed=1)
    wrapped = calibrated(model, images(size, n=1000)).wrap(model)
    assert 0.08 < missed(wrapped(x), masks) < 0.11


@pytest.mark.parametrize("make", [calibrated, triage])
@pytest.mark.parametrize("size", [3, 7])
def test_another_size_warns_once_with_both(make, size):
    wrapped = make(Gain()).wrap(Gain())
    with pytest.warns(CalibrationWarning, match=f"6 x 6.*{size} x {size}") as caught:
        wrapped(images(size)[0])
    wrapped(images(20)[0])
    assert len(caught) == 1


def test_only_sizes_beyond_the_calibrated_range_warn():
    loss = FNRLoss(task="multilabel", num_classes=3)
    wrapped = calibrated(Gain(), images(6, channels=3), images(10, channels=3), loss=loss).wrap(Gain())
    for size in (6, 8, 10, 11):
        wrapped(images(size, n=size, channels=3)[0])
    with pytest.warns(CalibrationWarning, match="of 6 x 6 to 10 x 10, but the model gave one of 14 x 14"):
        wrapped(images(14, channels=3)[0])


@pytest.mark.parametrize("class_dim", [1, -1])
def test_other_lengths_of_tokens_do_not_warn(class_dim):
    def tokens(length):
        labels = torch.arange(100 * length).reshape(100, length) % 4
        logits = 3 * nn.functional.one_hot(labels) + images(length)[0][:, 0, :, :4] / 2
        return logits.movedim(-1, class_dim), labels

    wrapped = calibrated(Gain(), tokens(5), loss=MiscoverageLoss(class_dim=class_dim)).wrap(Gain())
    assert wrapped(tokens(40)[0]).any()


def test_a_record_without_size_or_precision_does_not_warn():
    calibration = dataclasses.replace(calibrated(Gain()), score_sizes=None, precision=None)
    assert calibration.wrap(Gain()).bfloat16()(images(20)[0]).any()


def test_a_pickled_model_still_checks():
    wrapped = pickle.loads(pickle.dumps(calibrated(Gain()).wrap(Gain())))
    with pytest.warns(CalibrationWarning, match="20 x 20"):
        wrapped(images(20)[0])


def test_the_checks_leave_a_compiled_graph_whole():
    wrapped = calibrated(Gain()).wrap(Gain())
    assert torch.equal(torch.compile(wrapped, fullgraph=True, backend="eager")(X), wrapped(X))


def reloaded(script):
    return torch.jit.load(io.BytesIO(script.save_to_buffer()))


FORMS = {
    "script": torch.jit.script,
    "trace": lambda model: torch.jit.trace(model, X),
    "loaded": lambda model: reloaded(torch.jit.script(model)),
    "export": lambda model: torch.export.export(model, (X,), dynamic_shapes=({0: torch.export.Dim("n")},)).module(),
}


def network():
    layer = nn.Conv2d(1, 1, 1)
    nn.init.constant_(layer.weight, 2.0)
    nn.init.zeros_(layer.bias)
    return nn.Sequential(layer, nn.BatchNorm2d(1), nn.Dropout()).eval()


@pytest.mark.parametrize("form", FORMS)
def test_a_graph_is_calibrated_as_the_eager_model(form):
    found, eager = calibrated(FORMS[form](network())), calibrated(network())
    assert (found.cut, found.guarantee, found.fingerprint) == (eager.cut, eager.guarantee, eager.fingerprint)


@pytest.mark.parametrize("form", FORMS)
def test_a_graph_is_wrapped_as_the_eager_model(form):
    calibration = calibrated(network())
    assert torch.equal(calibration.wrap(FORMS[form](network())).eval()(X), calibration.predict(network()(X)))


def test_a_frozen_script_is_calibrated_as_the_eager_model():
    found = calibrated(torch.jit.freeze(torch.jit.script(network())))
    assert (found.cut, found.guarantee) == (pytest.approx(calibrated(network()).cut), "proved")


class Lit(pl.LightningModule):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, x):
        return self.net(x)


@pytest.mark.parametrize("make", [calibrated, triage])
def test_a_traced_lightning_module_decides_alike(make):
    model = Lit(Lit(network()))
    wrapped = make(model).wrap(model)
    assert torch.equal(reloaded(torch.jit.trace(wrapped, X[:3]))(X), wrapped(X))


def test_tracing_leaves_a_lightning_module_as_it_was():
    model = Lit(network())
    torch.jit.trace(calibrated(model).wrap(model), X[:3])
    with pytest.raises(RuntimeError, match="not attached"):
        _ = model.trainer


def test_scripting_names_export():
    with pytest.raises(RuntimeError, match=r"torch\.export"):
        torch.jit.script(calibrated(Gain()).wrap(Gain()))
