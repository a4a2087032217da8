"""Other libraries' modules, from training to export. Any warning of the package that is not awaited fails a test."""

import dataclasses
from functools import cache
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from monai.data import MetaTensor
from torch.utils._pytree import tree_map_only

from lightning_crc import CalibrationWarning, ConformalRiskControl, calibrate_model, load_calibration
from tests.callbacks.helpers import trainer
from tests.libraries import modules
from tests.libraries.cases import CASES, plain, windows
from tests.libraries.common import ALPHA, EXAMPLES

each_case = pytest.mark.parametrize("name", CASES)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    @cache
    def train(name):
        case = CASES[name]
        path = case.fit(tmp_path_factory.mktemp(name), [case.callback()]).checkpoint_callback.best_model_path
        return SimpleNamespace(path=path, model=case.restored(path), calibration=load_calibration(path))

    return train


def assert_as_by_hand(calibration, case, model):
    expected = case.by_hand(model)
    assert (calibration.cut, calibration.empirical_risk) == (expected.cut, expected.empirical_risk)
    assert (calibration.n, calibration.status) == (EXAMPLES, "ok")


def stored_by(run, case):
    path = run.checkpoint_callback.best_model_path
    return load_calibration(path), case, case.restored(path)


def missed(name, flags, target):
    """Give one example's loss from the decisions on it: the share of its positives left out, for each class."""
    if name == "sequences":
        return [float(not flags[target])]
    flags = flags.T if name == "tokens" else flags
    labels = [1] if len(flags) == 1 else range(len(flags))
    positives = [target.flatten() == label for label in labels]
    return [
        int((wanted & ~flagged.flatten()).sum()) / max(1, int(wanted.sum()))
        for wanted, flagged in zip(positives, flags, strict=True)
    ]


@each_case
def test_the_checkpoint_holds_the_calibration_of_the_deployed_scores(name, trained):
    run, case = trained(name), CASES[name]
    assert_as_by_hand(run.calibration, case, run.model)
    assert run.calibration.guarantee == case.by_hand(run.model).guarantee != "approximate"
    assert run.calibration.scores_from == ("step" if case.scores else "forward")


@each_case
def test_the_weights_are_those_of_a_run_without_the_callback(name, trained, tmp_path):
    alone = CASES[name].fit(tmp_path, []).lightning_module
    torch.testing.assert_close(trained(name).model.state_dict(), alone.state_dict(), rtol=0, atol=0)


@each_case
def test_predict_wrap_and_the_test_loop_decide_alike(name, trained, tmp_path):
    run, case, losses = trained(name), CASES[name], []
    wrapped, expected = run.calibration.wrap(run.model, scores=case.scores), case.by_hand(run.model)
    for batch in case.loader("test"):
        output, (args, kwargs) = case.output(run.model, batch), case.inputs(batch)
        flags = expected.predict(plain(case.logits(output)))
        assert torch.equal(run.calibration.predict(output), flags)
        assert torch.equal(wrapped(*args, **kwargs), flags)
        losses += [missed(name, *example) for example in zip(flags, plain(batch[case.target]), strict=True)]
    (logged,) = trainer(tmp_path, [case.callback()]).test(
        case.module(), datamodule=case.data(), ckpt_path=run.path, verbose=False
    )
    risks = [value for key, value in logged.items() if "test_risk" in key and "stderr" not in key]
    assert risks == pytest.approx(np.mean(losses, 0), abs=1e-6)


def deployed(run, case):
    """Give the wrapped model, and plain tensors of two batches: one to export with, and one to check."""
    batches = [tree_map_only(MetaTensor, plain, case.inputs(batch)) for batch in case.loader("test")]
    return run.calibration.wrap(run.model, scores=case.scores), *batches[:2]


@pytest.mark.parametrize("name", [name for name in CASES if name != "windows"])
def test_the_wrapped_model_exports(name, trained):
    wrapped, example, (args, kwargs) = deployed(trained(name), CASES[name])
    expected = wrapped(*args, **kwargs)
    assert len(expected.unique()) == 2
    assert torch.equal(torch.export.export(wrapped, *example).module()(*args, **kwargs), expected)


def test_sliding_windows_run_over_an_exported_network(trained):
    """MONAI's own function branches on a tensor's values, so no export can hold it."""
    run = trained("windows")
    wrapped, _, ((volumes,), _) = deployed(run, CASES["windows"])
    network = torch.export.export(run.model, (torch.zeros(16, 1, *modules.WINDOW),)).module()
    assert torch.equal(run.calibration.predict(windows(network, volumes)), wrapped(volumes))


@pytest.mark.parametrize("name", ["tokens", "segformer"])
def test_keyword_inputs_and_scores_export_to_onnx(name, trained, tmp_path):
    wrapped, (_, example), (_, inputs) = deployed(trained(name), CASES[name])
    torch.onnx.export(wrapped, (), tmp_path / "model.onnx", kwargs=example, dynamo=True, verbose=False)
    feed = {key: value.numpy() for key, value in inputs.items()}
    (flags,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, feed)
    assert np.array_equal(flags, wrapped(**inputs))


def test_meta_tensors_give_plain_decisions(trained):
    run, batch = trained("monai"), next(iter(modules.monai_loader("test")))
    assert type(batch["image"]) is type(batch["label"]) is MetaTensor
    assert type(run.calibration.predict(run.model(batch["image"]))) is torch.Tensor
    assert type(run.calibration.wrap(run.model)(batch["image"])) is torch.Tensor


def test_torchgeo_with_one_line_is_exact_and_says_that_validation_steers_training(tmp_path):
    case = dataclasses.replace(CASES["torchgeo"], options={})
    with pytest.warns(CalibrationWarning, match="steer the learning rate.*`dataloader=`") as caught:
        # With a logger that takes figures, the step also undoes the normalisation to draw the batch.
        run = case.fit(tmp_path, [case.callback()], logger=TensorBoardLogger(tmp_path))
    assert [one.category for one in caught].count(CalibrationWarning) == 1
    assert_as_by_hand(*stored_by(run, case))


def test_calibrate_model_normalises_as_torchgeos_data_module_does(trained):
    case, model = CASES["torchgeo"], trained("torchgeo").model
    assert_as_by_hand(calibrate_model(model, case.data(), case.loss(), ALPHA), case, model)


def test_sliding_windows_are_warned_of_before_training(tmp_path):
    case, model = CASES["windows"], modules.MonaiWindows()
    run = trainer(tmp_path, [ConformalRiskControl(case.loss(), ALPHA)])
    with pytest.raises(CalibrationWarning, match="windows") as warning:
        run.fit(model, datamodule=case.data())
    assert run.global_step == 0
    assert 'return {"preds": scores, "target": labels}' in str(warning.value)
    assert "extract=lambda module, batch, outputs: (scores, labels)" in str(warning.value)
    assert "wrap(model, scores=...)" in str(warning.value)


def test_sliding_windows_without_the_line_are_stored_as_approximate(tmp_path):
    case = dataclasses.replace(CASES["windows"], options={})
    with pytest.warns(CalibrationWarning, match="windows"):
        run = case.fit(tmp_path, [case.callback()])
    calibration, _, model = stored_by(run, case)
    assert calibration.guarantee == "approximate"
    assert calibration.cut != case.by_hand(model).cut


def test_small_logits_are_refused_before_training(tmp_path):
    case = CASES["segformer"]
    run = trainer(tmp_path, [ConformalRiskControl(case.loss(), ALPHA)])
    with pytest.raises(ValueError, match="upsample") as error:
        run.fit(case.module(), datamodule=case.data())
    assert run.global_step == 0
    assert 'torch.nn.functional.interpolate(logits, size=target.shape[-2:], mode="bilinear")' in str(error.value)
    assert 'return {"preds": scores, "target": labels}' in str(error.value)
    assert "extract=lambda module, batch, outputs: (scores, labels)" in str(error.value)


class ReturnsWindows(modules.MonaiWindows):
    def validation_step(self, batch, batch_idx):
        return {"preds": windows(self, batch["image"]), "target": batch["label"]}


class ReturnsUpsampled(modules.Segformer):
    def validation_step(self, batch, batch_idx):
        logits, target = self(**batch).logits, batch["labels"]
        scores = torch.nn.functional.interpolate(logits, size=target.shape[-2:], mode="bilinear")
        return {"preds": scores, "target": target}


@pytest.mark.parametrize(("name", "module"), [("windows", ReturnsWindows), ("segformer", ReturnsUpsampled)])
def test_a_step_that_returns_its_scores_does_as_well_as_extract(name, module, trained, tmp_path):
    case = dataclasses.replace(CASES[name], module=module, options={})
    calibration, _, _ = stored_by(case.fit(tmp_path, [case.callback()]), case)
    assert calibration == trained(name).calibration
    assert calibration.scores_from == "step"


@pytest.mark.parametrize("name", ["windows", "segformer"])
def test_wrap_asks_for_the_scores_that_forward_does_not_give(name, trained):
    run = trained(name)
    with pytest.warns(CalibrationWarning, match="Pass `scores=`"):
        run.calibration.wrap(run.model)
