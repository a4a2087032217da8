"""The callback and ``calibrate_model`` on detectors give what a plain loop over their outputs in eval mode does."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler

from lightning_crc import CalibrationWarning, ConformalRiskControl, calibrate_model
from lightning_crc.after_training import measure_model
from lightning_crc.losses.metric import table_of
from lightning_crc.measure.batches import BatchReader
from tests.callbacks.helpers import trainer
from tests.libraries import detectors
from tests.libraries.common import assert_same_weights, stored
from tests.libraries.detectors import ALPHA, Detector, WithoutForward, by_hand, loader, new_loss, scenes

pytestmark = detectors.hardly_trained

MODULES = [(kind, step) for kind in (Detector, WithoutForward) for step in detectors.STEPS]
MODULES += [(Detector, detectors.calls_itself), (Detector, detectors.calls_itself_for_a_loss)]
with_batch_norm = partial(detectors.faster_rcnn, nn.BatchNorm2d)


def fit(model, folder, validation=None, training=None, epochs=1):
    run = trainer(folder, [ConformalRiskControl(new_loss(), ALPHA)], max_epochs=epochs)
    run.fit(model, training or loader("train", 3), validation or loader("val"))
    return run


def after_training(model, batches, **options):
    return calibrate_model(model, batches, new_loss(), ALPHA, progress=False, **options)


def assert_same_curve(calibration, expected):
    assert (calibration.cut, calibration.n, calibration.profiles) == (expected.cut, expected.n, expected.profiles)
    assert len(set(expected.profiles[0].risk)) > 1  # Otherwise any boxes would do.


def assert_same_rule(calibration, expected):
    assert_same_curve(calibration, expected)
    assert (calibration.guarantee, calibration.warnings) == (expected.guarantee, expected.warnings)


@torch.no_grad()
def assert_wrap_decides_as_predict(calibration, model, network):
    images, _ = next(iter(loader("test")))
    torch.testing.assert_close(calibration.wrap(model)(images), calibration.predict(network(images)), rtol=0, atol=0)


@pytest.mark.parametrize(("kind", "step"), MODULES)
def test_any_step_is_calibrated_on_the_boxes_of_eval_mode(kind, step, tmp_path):
    model = kind(step)
    batches = loader("val", 8)  # The last has two images, whose boxes are no pair of scores and labels.
    calibration = stored(fit(model, tmp_path, batches))
    expected = by_hand(model.model, batches)
    assert_same_rule(calibration, expected)
    assert_same_rule(after_training(model, batches), expected)
    assert_wrap_decides_as_predict(calibration, model, model.model)


@pytest.mark.parametrize("network", detectors.NETWORKS)
def test_each_detector_is_calibrated_on_tv_tensors(network, tmp_path):
    model = Detector(detectors.predicts_with_targets, network)
    examples = [detectors.as_tv_tensors(*example) for example in scenes("val")]
    batches = DataLoader(examples, 3, collate_fn=detectors.in_lists)
    calibration = stored(fit(model, tmp_path, batches))
    assert_same_rule(calibration, by_hand(model.model, loader("val")))
    assert calibration.checks["state"] == "passed"
    assert_wrap_decides_as_predict(calibration, model, model.model)


@pytest.mark.parametrize("network", detectors.NETWORKS)
def test_a_bare_detector_is_calibrated_and_stays_in_training_mode(network):
    model = Detector(network=network).model
    calibration = after_training(model, loader("val"))
    assert model.training
    assert_same_rule(calibration, by_hand(model, loader("val")))
    assert_wrap_decides_as_predict(calibration, model, model)


def test_a_batch_may_have_image_ids_after_its_targets():
    model = Detector().model
    batches = [(images, targets, tuple(range(len(images)))) for images, targets in loader("val")]
    assert_same_rule(after_training(model, batches), by_hand(model, loader("val")))


def test_a_step_may_predict_both_with_the_targets_and_without():
    model = Detector(lambda module, images, targets: (module(images, targets), module(images)))
    assert_same_rule(after_training(model, loader("val")), by_hand(model, loader("val")))


@pytest.mark.parametrize("step", [detectors.loss_before, detectors.loss_instead])
def test_training_is_the_same_as_without_the_callback(step, tmp_path):
    def trained(callbacks):
        model = Detector(step, with_batch_norm)
        trainer(tmp_path, callbacks, max_epochs=2).fit(model, loader("train", 3), loader("val"))
        return model

    callback = ConformalRiskControl(new_loss(), ALPHA, dataloader=loader("calibration"))
    model = trained([callback])
    assert_same_weights(model, trained([]))
    assert_same_rule(callback.calibration, by_hand(model.model, loader("calibration")))


@pytest.mark.parametrize("step", [detectors.loss_before, detectors.loss_after, detectors.loss_instead])
def test_batch_norm_that_learns_in_validation_is_measured_as_saved_and_fails_a_check(step, tmp_path):
    model = Detector(step, with_batch_norm)
    with pytest.warns(CalibrationWarning, match="batch norm learns from the calibration images") as caught:
        calibration = stored(fit(model, tmp_path))
    assert_same_curve(calibration, by_hand(model.model, loader("val")))
    assert [name for name, outcome in calibration.checks.items() if outcome == "failed"] == ["unseen"]
    assert not any("the step" in str(warning.message).replace("in the step", "") for warning in caught)


def test_batch_norm_in_eval_mode_passes_as_advised(tmp_path):
    def step(module, images, targets):
        module.train()
        module.model.backbone[1].eval()
        return module.model(images, targets)

    model = Detector(step, with_batch_norm)
    assert_same_rule(stored(fit(model, tmp_path)), by_hand(model.model, loader("val")))


def test_batch_norm_that_learns_in_the_test_step_gets_a_warning(tmp_path):
    model = Detector(network=with_batch_norm)
    run = fit(model, tmp_path)
    model.step = detectors.loss_before
    with pytest.warns(CalibrationWarning, match="learns from the test images"):
        run.test(model, loader("test"), verbose=False)


def test_a_module_that_validates_in_training_mode_is_calibrated_in_eval_mode(tmp_path):
    class ValidatesLosses(Detector):
        def on_validation_model_eval(self):
            self.train()

    model = ValidatesLosses(lambda module, *batch: sum(module(*batch).values()))
    calibration = stored(fit(model, tmp_path))
    expected = by_hand(model.model, loader("val"))
    assert_same_rule(calibration, expected)
    assert_same_rule(after_training(model, loader("val")), expected)


def test_images_that_the_step_prepares_for_its_loss_are_the_ones_calibrated():
    def step(module, images, targets):
        detectors.losses(module, [image * 2 for image in images], targets)

    model = Detector(step)
    with pytest.warns(CalibrationWarning, match="prepare the input in the same way"):
        calibration = after_training(model, loader("val"))
    doubled = [([image * 2 for image in images], targets) for images, targets in loader("val")]
    assert_same_curve(calibration, by_hand(model.model, doubled))


@pytest.mark.parametrize("step", [detectors.returns_pair, detectors.loss_instead])
def test_validate_and_test_take_units_and_weights_from_the_targets(step, tmp_path):
    callback = ConformalRiskControl(
        new_loss(),
        ALPHA,
        unit=lambda batch: [target["owner"] for target in batch[1]],
        weight=lambda batch: [target["share"] for target in batch[1]],
    )
    model = WithoutForward(step)
    run = trainer(tmp_path, [callback])
    run.validate(model, loader("val", 18), verbose=False)
    assert_same_rule(callback.calibration, by_hand(model.model, loader("val", 18), unit="owner", weight="share"))
    [logged] = run.test(model, loader("test"), verbose=False)
    held_out = detectors.filled(model.model, loader("test"), unit="owner", weight="share")
    assert logged["crc/fdr/test_risk"] == pytest.approx(callback.calibration.evaluate(held_out).risk)


def test_the_image_that_evens_out_the_ranks_is_not_counted():
    examples = scenes("val")
    share = DataLoader(
        examples, 3, sampler=DistributedSampler(examples, 2, 1, shuffle=False), collate_fn=detectors.in_tuples
    )
    model = Detector(detectors.returns_pair)
    loss = new_loss()
    measure_model(model, share, loss, BatchReader(("preds", "target")))
    expected = table_of(detectors.filled(model.model, share))["false_positives"]
    assert torch.equal(table_of(loss)["false_positives"], expected[:4])


class BlindInTheDark(nn.Module):
    """A detector that finds nothing in an image without a bright box."""

    def __init__(self):
        super().__init__()
        self.detector = detectors.faster_rcnn()

    def forward(self, images, targets=None):
        found = self.detector(images, targets)
        if self.training:
            return found
        return [first_boxes(boxes, 100 * int(image.max() > 0.5)) for image, boxes in zip(images, found, strict=True)]


def first_boxes(image, count):
    return {key: value[:count] for key, value in image.items()}


def dark_images_first():
    return DataLoader(
        sorted(scenes("val"), key=lambda example: len(example[1]["boxes"])), 3, collate_fn=detectors.in_tuples
    )


@pytest.mark.parametrize("step", [detectors.only_predicts, detectors.returns_pair, detectors.loss_instead])
def test_a_first_batch_without_any_box_counts(step, tmp_path):
    model = Detector(step, BlindInTheDark)
    calibration = stored(fit(model, tmp_path, dark_images_first()))
    assert_same_rule(calibration, by_hand(model.model, dark_images_first()))
    assert calibration.checks["state"] == "passed"


class KeepsTwoBoxes(Detector):
    def forward(self, images):
        return [first_boxes(image, 2) for image in self.model(images)]


def test_a_first_batch_without_any_box_does_not_hide_what_forward_adds():
    model = KeepsTwoBoxes(network=BlindInTheDark)
    assert_same_rule(after_training(model, dark_images_first()), by_hand(model, dark_images_first()))


def test_boxes_that_forward_changes_after_the_step_returned_them_fail_a_check():
    with pytest.warns(CalibrationWarning, match="which `forward` changes"):
        calibration = after_training(KeepsTwoBoxes(detectors.returns_pair, BlindInTheDark), dark_images_first())
    assert calibration.checks["scores"] == "failed"


def drops_boxes(image):
    return first_boxes(image, 2)


def clips_boxes(image):
    return image | {"boxes": image["boxes"].clamp(max=12)}


@pytest.mark.parametrize("change", [drops_boxes, clips_boxes])
@pytest.mark.parametrize("network_of", [lambda module: module, lambda module: module.model], ids=["forward", "inner"])
def test_boxes_that_the_step_changes_only_in_later_batches_are_recorded_as_its_own(change, network_of, tmp_path):
    batches = loader("val")
    first_images, _ = next(iter(batches))

    def step(module, images, targets):
        found = network_of(module)(images)
        if torch.equal(images[0].cpu(), first_images[0]):
            return found, targets
        return [change(image) for image in found], targets

    model = Detector(step)
    calibration = stored(fit(model, tmp_path, batches))
    assert calibration.scores_from == "step"
    with pytest.warns(CalibrationWarning, match="scores="):
        calibration.wrap(model)


def test_new_and_distinct_images_pass_their_checks(tmp_path):
    checks = stored(fit(Detector(), tmp_path, loader("val", 24, 12), loader("train", 6, 6), epochs=2)).checks
    assert (checks["unseen"], checks["distinct"], checks["scores"]) == ("passed", "passed", "not checked")


def test_training_images_in_batches_of_another_size_are_recognised(tmp_path):
    with pytest.warns(CalibrationWarning, match="100% of the calibration examples are also in the training data"):
        fit(Detector(), tmp_path, loader("train", 24, 12), training=loader("train", 24, 8))


def test_copies_of_images_are_recognised():
    copies = DataLoader(scenes("val", 12) + scenes("val", 12), 8, collate_fn=detectors.in_tuples)
    with pytest.warns(CalibrationWarning, match="50% of the calibration examples are copies"):
        after_training(Detector(), copies)


def test_a_patient_id_in_the_targets_is_noticed_and_the_advice_counts_patients():
    examples = [(image, target | {"patient_id": target["owner"]}) for image, target in scenes("val", 18)]
    batches = DataLoader(examples, 6, collate_fn=detectors.in_tuples)
    with pytest.warns(CalibrationWarning, match="only 9 values of 'patient_id'") as caught:
        after_training(Detector(), batches)
    advice = str(caught[0].message).split("`unit=")[1].split("`")[0]
    assert after_training(Detector(), batches, unit=eval(advice)).n == 9
