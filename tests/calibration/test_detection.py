"""A detector's threshold: curves, giving up, bad input, and applying the rule. Counts are in test_pycocotools.py."""

import io
import math
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torchvision import tv_tensors
from torchvision.ops import box_convert

from lightning_crc import (
    Calibration,
    CalibrationWarning,
    DiceLoss,
    FDRLoss,
    FNRLoss,
    IoULoss,
    LossCurves,
    Triage,
    calibrate,
)

GRID = [step / 20 for step in range(20)]
CLASSES = 3


def scenes(n, seed=0, unfound=0.0):
    """Give images whose objects lie apart, with each box's truth under "right". Some objects get no box."""
    rng = np.random.default_rng(seed)
    preds = []
    target = []
    for _ in range(n):
        corners = [[100.0 * cell, 10, 100 * cell + rng.uniform(20, 90), rng.uniform(30, 90)] for cell in range(8)]
        corners = torch.tensor(corners, dtype=torch.float32)
        labels = torch.from_numpy(rng.integers(CLASSES, size=8))
        is_object = torch.from_numpy(rng.random(8) < 0.4)
        has_box = torch.from_numpy(rng.random(8)) >= torch.where(is_object, unfound, 0.5)
        scores = torch.from_numpy(rng.normal(size=8) + 2 * is_object.numpy() - 1).sigmoid().float()
        found = {"boxes": corners + 1, "scores": scores, "labels": labels, "right": is_object}
        preds.append({key: value[has_box] for key, value in found.items()})
        target.append({"boxes": corners[is_object], "labels": labels[is_object]})
    return preds, target


def counts_by_hand(found, true, threshold, label=None):
    right = false = 0
    for score, own_label, is_right in zip(found["scores"], found["labels"], found["right"], strict=True):
        if score > threshold and label in (None, own_label):
            right += bool(is_right)
            false += not is_right
    return np.array([right, false, sum(label in (None, own_label) for own_label in true["labels"])])


BY_HAND = {
    FDRLoss: lambda right, false, objects: false / max(1, right + false),
    FNRLoss: lambda right, false, objects: (objects - right) / max(1, objects),
    DiceLoss: lambda right, false, objects: (objects - right + false) / max(1, right + false + objects),
}


def quietly(source, alpha=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        return calibrate(source, alpha, n_bootstrap=30, **options)


def updated(loss, preds, target, **given):
    loss.update(preds, target, **given)
    return loss


def changed(images, key, change):
    return [image | {key: change(image[key])} for image in images]


@pytest.mark.parametrize("kind", BY_HAND)
@pytest.mark.parametrize("size_of_unit", [1, 3])
@pytest.mark.parametrize("classes", ["pooled", "each", "mean"])
def test_the_curves_are_those_of_the_definition(kind, size_of_unit, classes):
    preds, target = scenes(12, unfound=0.2)
    settings = {} if classes == "pooled" else {"num_classes": CLASSES, "per_class": classes == "each"}
    loss = kind("detection", thresholds=[0.3, 0.6], **settings)
    for rows in (slice(5), slice(5, None)):
        unit = torch.arange(12)[rows] // size_of_unit if size_of_unit > 1 else None
        loss.update(preds[rows], tuple(target[rows]), unit=unit)
    curves = loss.compute()
    labels = [None] if classes == "pooled" else range(CLASSES)
    expected = np.zeros((12 // size_of_unit, len(labels), len(curves.thresholds)))
    for row, place, column in np.ndindex(expected.shape):
        images = range(row * size_of_unit, (row + 1) * size_of_unit)
        counts = [counts_by_hand(preds[i], target[i], curves.thresholds[column], labels[place]) for i in images]
        expected[row, place, column] = BY_HAND[kind](*sum(counts))
    assert curves.losses.numpy() == pytest.approx(expected if classes == "each" else expected.mean(1))


METHODS = [{"method": name} for name in ("proved", "monotone", "certified", "ltt", "crc", "crc-c")]


@pytest.mark.parametrize("options", [*METHODS, {"method": "ltt", "p_value": "gaffke"}], ids=str)
@pytest.mark.parametrize("alpha", [0.05, 0.17, 0.4])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_method_runs_as_on_a_table_with_one_more_place_without_loss(options, alpha, is_weighted):
    if is_weighted and options["method"] == "certified":
        options = {"method": "ltt", "procedure": "holm"}
    weight = torch.linspace(0.3, 1, 200) if is_weighted else None
    curves = FNRLoss("detection", thresholds=GRID, scale="raw")(*scenes(200, unfound=0.15), weight=weight)
    padded = torch.cat([torch.zeros(200, 1), curves.losses], 1)
    by_hand = quietly(LossCurves([-2, -1, *GRID], padded, safe_end="first", weight=weight), alpha, **options)
    result = quietly(curves, alpha, **options)
    assert (result.status == "unreachable") == (by_hand.threshold == -2)
    assert result.threshold == (by_hand.threshold if by_hand.threshold >= 0 else -math.inf)
    assert result.beta == pytest.approx(by_hand.beta, abs=5 * by_hand.beta_stderr + 1e-12)


def test_an_unreachable_target_keeps_every_box_and_promises_nothing():
    preds, target = scenes(200, unfound=0.4)
    floor = np.mean([BY_HAND[FNRLoss](*counts_by_hand(*image, -1)) for image in zip(preds, target, strict=True)])
    with pytest.warns(CalibrationWarning, match=f"false negative rate is {floor:.3g}.*box_score_thresh"):
        result = calibrate(FNRLoss("detection")(preds, target), 0.1)
    assert (result.status, result.guarantee, result.risk_bound) == ("unreachable", "none", 1)
    assert result.empirical_risk == pytest.approx(floor)
    assert result.statement.startswith("Nothing is promised")
    assert "Proved" not in str(result)
    assert [len(image["boxes"]) for image in result.predict(preds)] == [len(image["boxes"]) for image in preds]
    assert Calibration.from_json(result.to_json()) == result


def test_a_class_that_is_out_of_reach_is_left_out_of_the_promise():
    preds, target = scenes(300)
    preds = [{key: value[image["labels"] != 1] for key, value in image.items()} for image in preds]
    result = quietly(FNRLoss("detection", num_classes=CLASSES, empty="skip")(preds, target), 0.2)
    assert (result.status, result.guarantee, result.risk_bound) == ("unreachable", "proved", (0.2, 1, 0.2))
    assert "at most 20%" in result.statement
    assert "except for the classes 1, where nothing is promised" in result.statement


@pytest.mark.parametrize("method", ["monotone", "crc-c", "ltt"])
def test_too_few_images_are_named_as_the_cause(method):
    result = quietly(FNRLoss("detection")(*scenes(8, unfound=0.5)), 0.1, method=method)
    assert result.status == "unreachable"
    assert "too few images" in result.warnings[0]


def test_a_floor_near_the_target_names_ltt_which_does_not_warn_of_it():
    curves = FNRLoss("detection")(*scenes(200, unfound=0.15))
    alpha = float(curves.losses[:, 0].mean()) + 0.03
    with pytest.warns(CalibrationWarning, match="near `alpha`.*`method='ltt'`"):
        result = calibrate(curves, alpha)
    assert result.status == "ok"
    assert "counts as no error" in result.statement
    assert not any("near `alpha`" in message for message in quietly(curves, alpha, method="ltt").warnings)
    assert not calibrate(curves, 0.4).warnings


def test_a_threshold_at_the_lowest_score_names_the_detectors_setting():
    preds, target = scenes(200)
    confident = [{key: value[image["scores"] > 0.7] for key, value in image.items()} for image in preds]
    with pytest.warns(CalibrationWarning, match="lowest score seen.*`box_score_thresh`"):
        calibrate(FDRLoss("detection")(confident, target), 0.2, method="proved")
    assert calibrate(FDRLoss("detection")(preds, target), 0.2, method="proved").threshold < 0.7  # As advised.


def test_images_without_boxes_or_objects_count():
    nothing = {"boxes": [], "scores": [], "labels": []}
    one = {"boxes": np.array([[0, 0, 9, 9]]), "scores": [0.9], "labels": [0]}
    batch = [nothing, one, nothing, one], [nothing, nothing, one, one]
    assert FNRLoss("detection", thresholds=[0.5])(*batch).losses[:, 1].tolist() == [0, 0, 1, 0]
    assert FDRLoss("detection", thresholds=[0.5])(*batch).losses[:, 0].tolist() == [0, 1, 0, 0]


def in_format(images, box_format):
    return changed(images, "boxes", lambda boxes: box_convert(boxes, "xyxy", box_format))


PREDS, TARGET = scenes(60)


@pytest.mark.parametrize(
    ("preds", "target", "settings", "message"),
    [
        (changed(PREDS, "boxes", lambda boxes: boxes[:, [2, 1, 0, 3]]), TARGET, {}, "`preds` have swapped corners"),
        (in_format(PREDS, "xywh"), in_format(TARGET, "xywh"), {}, "set `box_format='xywh'`"),
        (PREDS, changed(TARGET, "boxes", lambda boxes: boxes * math.nan), {}, "`target` have a NaN"),
        (changed(PREDS, "scores", lambda scores: scores * math.nan), TARGET, {}, "NaN values"),
        (changed(PREDS, "scores", torch.logit), TARGET, {}, "must be probabilities.*`scale='raw'`"),
        (changed(PREDS, "boxes", lambda boxes: boxes / 800), TARGET, {}, "`preds` are normalised.*in pixels"),
        (PREDS, changed(TARGET, "boxes", lambda boxes: boxes / 800), {}, "`target` are normalised.*in pixels"),
        (changed(PREDS, "labels", lambda labels: labels + 1), TARGET, {"num_classes": 3}, "such as 3.*differ by one"),
        (PREDS, changed(TARGET, "labels", lambda labels: labels + 0.5), {}, "must be whole numbers"),
    ],
)
@pytest.mark.parametrize("unit", [None, torch.arange(60) // 2], ids=["images", "units"])
def test_bad_values_are_refused_with_their_cause(preds, target, settings, message, unit):
    loss = updated(FDRLoss("detection", **settings), preds, target, unit=unit)
    with pytest.raises(ValueError, match=message):
        loss.compute()


def at_the_edge(images):
    """Move the first box of each image to its left edge."""
    return changed(images, "boxes", lambda boxes: (boxes - torch.tensor([1.0, 0, 0, 0])).clamp(min=0))


@pytest.mark.parametrize(
    ("preds", "target", "box_format", "message"),
    [
        (changed(PREDS, "labels", lambda labels: labels + 1), TARGET, "xyxy", "differ by one: with -1 added"),
        (PREDS, changed(TARGET, "labels", lambda labels: labels + 1), "xyxy", r"differ by one: with \+1 added"),
        (PREDS, in_format(TARGET, "xywh"), "xywh", "`preds` read as 'xyxy' and `target` as 'xywh'"),
        (PREDS, TARGET, "xywh", "set `box_format='xyxy'`"),
        (in_format(PREDS, "xywh"), in_format(TARGET, "xywh"), "cxcywh", "set `box_format='xywh'`"),
        (in_format(PREDS, "cxcywh"), in_format(at_the_edge(TARGET), "cxcywh"), "xywh", "set `box_format='cxcywh'`"),
    ],
)
def test_a_likely_mix_up_gets_a_warning_with_its_cause(preds, target, box_format, message):
    with pytest.warns(CalibrationWarning, match=message):
        updated(FDRLoss("detection", box_format=box_format), preds, target).compute()


@pytest.mark.parametrize("box_format", ["xywh", "cxcywh"])
@pytest.mark.parametrize("width", [1, 1024])
def test_each_format_and_scale_gives_the_same_losses_without_a_warning(box_format, width):
    preds, target = (in_format(changed(images, "boxes", lambda b: b / width), box_format) for images in (PREDS, TARGET))
    losses = FDRLoss("detection", box_format=box_format)(preds, target).losses
    assert torch.equal(losses, FDRLoss("detection")(PREDS, TARGET).losses)


def test_a_stray_swapped_box_is_false_and_does_not_stop_a_calibration():
    stray = {"boxes": [[9.0, 0, 0, 9]], "scores": [0.9], "labels": [0]}
    loss = updated(FDRLoss("detection", thresholds=[0.5]), [*PREDS, stray], [*TARGET, TARGET[0]])
    with pytest.warns(CalibrationWarning, match="1 of the .* swapped corners"):
        assert loss.compute().losses[-1, 0] == 1


@pytest.mark.parametrize(
    ("preds", "target", "message"),
    [
        (PREDS[0], TARGET[0], "Put a single image's dict in a list"),
        (torch.zeros(2, 4), TARGET[:2], "but it is a Tensor"),
        (PREDS[:2], TARGET[:3], "the same number of images"),
        (TARGET, PREDS, "item 0 has the keys"),
        (changed(PREDS, "scores", lambda scores: scores[1:]), TARGET, "one number for each of the image's"),
        (changed(PREDS, "boxes", lambda boxes: boxes[:, :3]), TARGET, r"shape \(k, 4\)"),
    ],
)
def test_a_wrong_layout_is_refused_at_once_and_loses_no_image(preds, target, message):
    loss = updated(FDRLoss("detection"), PREDS, TARGET)
    with pytest.raises(ValueError, match=message):
        loss.update(preds, target)
    assert len(loss.compute().losses) == len(PREDS)


def test_boxes_that_state_another_format_are_refused():
    target = changed(TARGET, "boxes", lambda b: tv_tensors.BoundingBoxes(b, format="XYWH", canvas_size=(99, 800)))
    with pytest.raises(ValueError, match="state their format as 'xywh'"):
        FDRLoss("detection").update(PREDS, target)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: FDRLoss("detection", iou_threshold=50), "above 0 and at most 1"),
        (lambda: FDRLoss("detection", box_format="coco"), "`box_format` must be one of"),
        (lambda: FDRLoss(iou_threshold=0.7), "need `task='detection'`"),
        (lambda: FDRLoss("detection", classes=[1]), "needs `num_classes`"),
        (lambda: FDRLoss("detection", ignore_index=0), "`iscrowd`"),
        (lambda: IoULoss("detection"), "`task` must be one of"),
    ],
)
def test_wrong_settings_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_background_class_is_named_and_the_advice_helps():
    preds, target = (changed(images, "labels", lambda labels: labels + 1) for images in scenes(300))
    with pytest.warns(CalibrationWarning, match=r"classes \[0\].*`classes=`"):
        FNRLoss("detection", num_classes=4)(preds, target)
    result = calibrate(FNRLoss("detection", num_classes=4, classes=range(1, 4), empty="skip")(preds, target), 0.2)
    assert result.status == "ok"


@pytest.mark.parametrize(
    "settings", [{}, {"num_classes": 3}, {"num_classes": 3, "classes": [0, 2], "per_class": False}]
)
def test_predict_keeps_the_boxes_that_the_loss_counted(settings):
    result = quietly(FDRLoss("detection", **settings)(*scenes(200)), 0.1)
    kept = result.predict(PREDS)
    risks = []
    for label in [None] if not settings else settings.get("classes", range(CLASSES)):
        losses = [BY_HAND[FDRLoss](*counts_by_hand(*image, -1, label)) for image in zip(kept, TARGET, strict=True)]
        risks.append(np.mean(losses))
    met = result.evaluate(FDRLoss("detection", **settings)(PREDS, TARGET))
    assert np.mean(met.risk) == pytest.approx(np.mean(risks))
    assert 0 < sum(len(image["boxes"]) for image in kept) < sum(len(image["boxes"]) for image in PREDS)
    assert any(1 in image["labels"] for image in kept) == ("classes" not in settings)


@pytest.fixture(scope="module")
def rule():
    return calibrate(FDRLoss("detection", num_classes=CLASSES, empty="skip")(*scenes(300)), 0.2, n_bootstrap=30)


def test_values_for_each_box_follow_and_those_of_the_image_stay(rule):
    image = {
        "boxes": tv_tensors.BoundingBoxes([[0, 0, 1, 1], [0, 0, 2, 2]], format="XYXY", canvas_size=(4, 4)),
        "scores": torch.tensor([0.001, 0.999]),
        "labels": np.array([0, 1]),
        "masks": torch.arange(32).view(2, 1, 4, 4),
        "names": ["cat", "dog"],
        "image_size": (4, 4),
        "camera": "ab",
    }
    [kept] = rule.predict([image])
    assert (kept["boxes"].tolist(), kept["boxes"].canvas_size) == ([[0, 0, 2, 2]], (4, 4))
    assert torch.equal(kept["masks"], image["masks"][1:])
    assert (kept["labels"].tolist(), kept["names"], kept["image_size"], kept["camera"]) == ([1], ["dog"], (4, 4), "ab")
    assert len(image["scores"]) == 2
    assert rule.predict([]) == []


def with_last_box_kept(boxes, **values):
    scores = [0.001] * (boxes - 1) + [0.999]
    return {"boxes": [[0, 0, 1, 1]] * boxes, "scores": scores, "labels": [0] * boxes, **values}


OF_BOXES = "pathology sizes profile shapes imaging lesion_size noduleSize mask_path cropFile image_boxes imageBBox"
OF_IMAGES = (
    "image image_size imageSize IMG_SHAPE ImageID imgsz imagesize orig_size origSize ori_shape batch_input_shape "
    "letterbox_shape scale_factor scaleFactor size shape file_name filename filePath path"
)


@pytest.mark.parametrize("key", OF_BOXES.split())
def test_a_key_that_only_resembles_one_of_the_image_follows_the_boxes(rule, key):
    assert rule.predict([with_last_box_kept(2, **{key: [30, 40]})])[0][key] == [40]


@pytest.mark.parametrize("key", OF_IMAGES.split())
@pytest.mark.parametrize("kind", [list, np.array, torch.tensor])
def test_a_key_of_the_image_stays_beside_as_many_boxes(rule, key, kind):
    assert list(rule.predict([with_last_box_kept(2, **{key: kind([30, 40])})])[0][key]) == [30, 40]


@pytest.mark.parametrize(
    ("key", "value"),
    [("shape", ["round", "oval"]), ("size", [3.5, 4.5]), ("size", torch.tensor([3.5, 4.5])), ("size", [3, 4, 5, 6])],
)
def test_a_size_or_shape_that_no_image_has_follows_the_boxes(rule, key, value):
    [kept] = rule.predict([with_last_box_kept(len(value), **{key: value})])
    assert list(kept[key]) == [value[-1]]


def test_lengths_settle_it_where_the_images_differ_in_their_number_of_boxes(rule):
    first = with_last_box_kept(2, image_crop=["a", "b"], spacing=[0.5, 0.7])
    second = with_last_box_kept(3, image_crop=["c", "d", "e"], spacing=[0.6, 0.8])
    kept = rule.predict([first, second])
    assert [image["image_crop"] for image in kept] == [["b"], ["e"]]
    assert [image["spacing"] for image in kept] == [[0.5, 0.7], [0.6, 0.8]]


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (PREDS[0], "Put a single image's dict in a list"),
        (torch.zeros(3), "one list with a dict"),
        (changed(PREDS, "scores", torch.logit), "calibrated on probabilities"),
        (changed(PREDS, "scores", lambda scores: scores * math.nan), "NaN"),
        (changed(PREDS, "labels", lambda labels: labels - 1), "the labels 0 to 2.*such as -1"),
    ],
)
def test_predict_refuses_what_was_not_calibrated(rule, outputs, message):
    with pytest.raises(ValueError, match=message):
        rule.predict(outputs)


def test_a_wrapped_model_decides_as_predict_also_after_pickling(rule):
    file = io.BytesIO()
    torch.save(Calibration.from_json(rule.to_json()).wrap(nn.Identity()), file)
    file.seek(0)
    torch.testing.assert_close(torch.load(file, weights_only=False)(PREDS), rule.predict(PREDS))


def test_triage_refuses_a_detector(rule):
    with pytest.raises(ValueError, match="a detector's rule"):
        Triage(rule_out=rule, rule_in=rule)


def test_the_advice_to_skip_images_without_boxes_names_the_method_that_proves_it():
    preds, target = scenes(600)
    for image in preds[200:]:
        image.update({key: value[:0] for key, value in image.items()})
    with pytest.warns(CalibrationWarning, match='only because they are empty.*`method="ltt"`'):
        calibrate(FDRLoss("detection")(preds, target), 0.1, method="proved")
    followed = calibrate(FDRLoss("detection", empty="skip")(preds, target), 0.4, method="ltt")
    assert (followed.guarantee, followed.status) == ("high-probability", "ok")
