"""A detection loss counts the boxes that pycocotools counts, for every image, class and threshold."""

from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torchvision.ops import box_convert

from benchmarks import coco, data
from lightning_crc import DiceLoss, FDRLoss, FNRLoss
from lightning_crc.functional import matching

pytestmark = pytest.mark.usefixtures("quiet")

RISKS = {FDRLoss: "fdr", FNRLoss: "fnr", DiceLoss: "dice"}
THRESHOLDS = [0.0, 0.05, 0.25, 0.5, 0.75, 0.9]
IOUS = (0.3, 0.5, 0.75)
CLASSES = {data.VOC: 20, data.WIDER: 1}
# pycocotools needs long for hundreds of faces in an image, so it judges a part of that file.
EVERY_NTH_IMAGE = {data.VOC: 1, data.WIDER: 8}


def curves_of(kind, preds, target, **options):
    loss = kind("detection", thresholds=THRESHOLDS, **options)
    loss.update(preds, target)
    return loss.compute()


def assert_agrees(kind, curves, judged, labels):
    """Compare the counts and the losses of each image. A label of None stands for all classes together."""
    images = len(judged.objects)
    losses = curves.losses.cpu().reshape(images, len(labels), -1)
    marks = curves._landmarks
    for place, cut in enumerate(curves.cuts.tolist()):
        for column, label in enumerate(labels):
            counts = judged.counts(cut, label)
            np.testing.assert_array_equal(marks["true_positives"][:, column, place].cpu(), counts.right)
            np.testing.assert_array_equal(marks["false_positives"][:, column, place].cpu(), counts.false)
            np.testing.assert_array_equal(marks["positives"][:, column].cpu(), counts.objects)
            np.testing.assert_allclose(losses[:, column, place], getattr(counts, RISKS[kind]), atol=1e-12)


@pytest.fixture(scope="module", params=CLASSES)
def real(request, data_dir):
    name = request.param
    preds, target = (side[:: EVERY_NTH_IMAGE[name]] for side in data.detections(name))
    return preds, target, CLASSES[name], coco.judge(preds, target, CLASSES[name], IOUS)


@pytest.mark.parametrize("iou", IOUS)
def test_real_boxes_of_all_classes_together_agree(real, iou):
    preds, target, _, judged = real
    assert_agrees(FDRLoss, curves_of(FDRLoss, preds, target, iou_threshold=iou), judged[iou], [None])


@pytest.mark.parametrize("iou", IOUS)
def test_real_boxes_of_each_class_agree(real, iou):
    preds, target, classes, judged = real
    curves = curves_of(FNRLoss, preds, target, iou_threshold=iou, num_classes=classes)
    assert_agrees(FNRLoss, curves, judged[iou], range(classes))


@pytest.mark.parametrize(
    ("name", "right", "false", "objects", "floor"),
    [(data.VOC, 7237, 1539, 12_032, 0.112), (data.WIDER, 22_481, 1653, 31_958, 0.070)],
)
def test_the_whole_files_have_their_known_totals(data_dir, name, right, false, objects, floor):
    curves = curves_of(FNRLoss, *data.detections(name))
    place = curves.thresholds.tolist().index(0.5)
    assert int(curves._landmarks["true_positives"][..., place].sum()) == right
    assert int(curves._landmarks["false_positives"][..., place].sum()) == false
    assert int(curves._landmarks["positives"].sum()) == objects
    assert float(curves.losses[:, 0].mean()) == pytest.approx(floor, abs=5e-4)


# Boxes on a small lattice often have equal IoUs, an IoU right at the threshold, or no area.
LATTICE_CLASSES = 2
starts = st.integers(0, 2)
sizes = st.sampled_from([2, 3, 4, 1, 0])
corners = st.builds(lambda x, y, width, height: [x, y, x + width, y + height], starts, starts, sizes, sizes)
lattice_labels = st.sampled_from([0, 0, 0, 1])
found_boxes = st.tuples(corners, lattice_labels, st.sampled_from([0.0, 0.25, 0.5, 0.6, 1.0]))
true_boxes = st.tuples(corners, lattice_labels, st.sampled_from([False, False, False, True]))
scenes = st.lists(
    st.tuples(st.lists(found_boxes, max_size=14), st.lists(true_boxes, max_size=10)), min_size=1, max_size=4
)


def as_image(rows, last_key):
    return {
        "boxes": torch.tensor([row[0] for row in rows], dtype=torch.float32).reshape(-1, 4),
        "labels": torch.tensor([row[1] for row in rows], dtype=torch.long),
        last_key: torch.tensor([row[2] for row in rows]),
    }


def in_format(images, box_format):
    return [image | {"boxes": box_convert(image["boxes"], "xyxy", box_format)} for image in images]


@pytest.mark.parametrize("pairs_at_once", [matching.PAIRS_AT_ONCE, 3])
@settings(max_examples=150)
@given(
    scenes=scenes,
    kind=st.sampled_from(list(RISKS)),
    iou=st.sampled_from([0.1, 0.25, 1 / 3, 0.5, 0.75, 1.0]),
    box_format=st.sampled_from(["xyxy", "xywh", "cxcywh"]),
    by_class=st.booleans(),
)
def test_ties_crowds_and_empty_images_agree(pairs_at_once, scenes, kind, iou, box_format, by_class):
    preds = [as_image(found, "scores") for found, _ in scenes]
    target = [as_image(true, "iscrowd") for _, true in scenes]
    options = {"iou_threshold": iou, "box_format": box_format, "validate_args": False}
    labels = [None]
    if by_class:
        options["num_classes"] = LATTICE_CLASSES
        labels = range(LATTICE_CLASSES)
    with mock.patch.object(matching, "PAIRS_AT_ONCE", pairs_at_once):
        curves = curves_of(kind, in_format(preds, box_format), in_format(target, box_format), **options)
    assert_agrees(kind, curves, coco.judge(preds, target, LATTICE_CLASSES, [iou])[iou], labels)


@pytest.mark.parametrize("pairs_at_once", [matching.PAIRS_AT_ONCE, 50])
def test_dense_images_in_which_boxes_compete_for_objects_agree(monkeypatch, pairs_at_once):
    monkeypatch.setattr(matching, "PAIRS_AT_ONCE", pairs_at_once)

    def crowded(count):
        start = torch.randint(6, (count, 2))
        boxes = torch.cat([start, start + torch.randint(2, 5, (count, 2))], 1).float()
        return {"boxes": boxes, "labels": torch.zeros(count, dtype=torch.long)}

    preds = [crowded(30) | {"scores": torch.randint(5, (30,)) / 4} for _ in range(40)]
    target = [crowded(25) | {"iscrowd": torch.rand(25) < 0.05} for _ in range(40)]
    curves = curves_of(DiceLoss, preds, target, iou_threshold=1 / 3)
    assert_agrees(DiceLoss, curves, coco.judge(preds, target, 1, [1 / 3])[1 / 3], [None])
