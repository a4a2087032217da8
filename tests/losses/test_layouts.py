"""The forms in which a batch may come, and what is said of those that are refused."""

import re
import warnings

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.nn.functional import one_hot

from lightning_crc import (
    CalibrationWarning,
    CustomLoss,
    DiceLoss,
    FDRLoss,
    FNRLoss,
    IoULoss,
    LossCurves,
    MiscoverageLoss,
    SelectiveLoss,
    SelectiveOutcomes,
    calibrate,
    debias,
)
from lightning_crc.functional import limits
from lightning_crc.losses.base import describe
from lightning_crc.losses.groups import GroupRows
from lightning_crc.losses.inputs import ShapeError
from lightning_crc.losses.metric import fits
from tests.devices.test_without_a_gpu import Watch, needs_fake_cuda
from tests.losses.cases import CASES, false_alarm_share, label_maps, labels, mask_stacks, masks, values

pytestmark = pytest.mark.usefixtures("quiet")
every_loss = pytest.mark.parametrize("name", CASES)


def multiclass(**settings):
    return FNRLoss("multiclass", **{"num_classes": 3, **settings})


@pytest.mark.parametrize(
    ("loss", "preds", "taken", "refused"),
    [
        (FDRLoss(), (2, 1, 4), [(2, 4), (2, 1, 4)], [(2,), (3, 4), (2, 4, 1), ()]),
        (FDRLoss(class_dim=-1), (2, 4, 1), [(2, 4), (2, 4, 1)], [(2, 1, 4)]),
        (FDRLoss(class_dim=-1), (1,), [(1,), (1, 1)], [()]),
        (multiclass(), (2, 3, 4), [(2, 4), (2, 1, 4), (2, 3, 4)], [(2, 3), (2, 4, 3)]),
        (multiclass(class_dim=-1), (2, 4, 3), [(2, 4), (2, 4, 1), (2, 4, 3)], [(2, 3), (2, 1, 4)]),
        (multiclass(class_dim=-2), (3, 4), [], [(3, 4), (3,), (4,)]),
        (multiclass(class_dim=3), (2, 3, 3), [], [(2, 3)]),
        (IoULoss("multilabel", num_classes=3), (2, 3), [(2, 3)], [(2,), (2, 1)]),
        (SelectiveLoss(class_dim=-1), (2, 3), [(2,), (2, 1)], [(2, 3)]),
        (SelectiveLoss(class_dim=-1), (2, 4, 3), [(2, 4)], [(2, 3), (2,)]),
        (SelectiveLoss(class_dim=2), (2, 3), [], [(2,)]),
        (MiscoverageLoss(), (2, 1), [], [(2,)]),
        (CustomLoss(lambda preds, target, cuts: 0 * preds[:, :1] * (cuts > 0)), (2, 3), [(2,), (2, 7)], [(3, 3)]),
        (GroupRows(None), (2, 1), [(2,), (2, 1)], [(3,), (2, 2)]),
    ],
)
def test_fits_foretells_update(loss, preds, taken, refused):
    preds, groups = torch.randn(preds), [torch.ones(2, 1)] * isinstance(loss, GroupRows)
    for target in map(torch.zeros, taken):
        assert fits(loss, preds, target)
        loss.update(preds, target, *groups)
    for target in map(torch.zeros, refused):
        assert not fits(loss, preds, target)
        with pytest.raises(ShapeError):
            loss.update(preds, target, *groups)


@every_loss
def test_fits_takes_any_object_and_leaves_no_trace(name):
    loss, (preds, target) = CASES[name][0](), CASES[name][1](3)
    assert fits(loss, preds.numpy(), target.tolist())
    assert not fits(loss, preds.long(), target)
    for other in (None, "abc", list("abc"), {"a": preds}, 1.5, [], (preds, None), [[preds.requires_grad_()]]):
        assert not fits(loss, other, target)
        assert not fits(loss, preds, other)
    assert not loss.rows


@pytest.mark.parametrize("kind", [FDRLoss, FNRLoss, IoULoss, DiceLoss])
@pytest.mark.parametrize("dim", [-1, 2, 3])
@pytest.mark.parametrize(("task", "make"), [("binary", masks), ("multiclass", label_maps), ("multilabel", mask_stacks)])
def test_classes_in_another_dimension_give_the_same_losses(kind, dim, task, make):
    preds, target = make(5)
    moved = target.movedim(1, dim) if task == "multilabel" else target.squeeze(1)
    outcome = kind(task, num_classes=preds.shape[1], class_dim=dim)(preds.movedim(1, dim).contiguous(), moved)
    assert torch.equal(outcome.losses, kind(task, num_classes=preds.shape[1])(preds, target).losses)
    assert describe(outcome).class_dim == dim


@pytest.mark.parametrize("kind", [FDRLoss, SelectiveLoss, MiscoverageLoss])
def test_class_dim_is_checked_and_named_only_where_it_is_set(kind):
    for bad in (0, 1.0, True, None):
        with pytest.raises(ValueError, match="`class_dim`"):
            kind(class_dim=bad)
    assert "class_dim" not in describe(kind(class_dim=1)).settings
    assert "class_dim=-1" in describe(kind(class_dim=-1)).settings
    assert describe(kind(class_dim=-1)(*(masks if kind is FDRLoss else labels)(4))).class_dim == -1


@pytest.fixture(params=["monai.data:MetaTensor", "torchvision.tv_tensors:Mask"])
def subclass(request):
    module, name = request.param.split(":")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return getattr(pytest.importorskip(module), name)


@every_loss
def test_tensor_subclasses_leave_plain_tensors(name, subclass):
    loss, (preds, target) = CASES[name][0](), CASES[name][1](6)
    loss.update(subclass(preds[:3]), subclass(target[:3]))
    loss.update([subclass(item) for item in preds[3:]], subclass(target[3:]))
    assert {type(part) for part in loss.rows} == {torch.Tensor}
    assert torch.equal(values(loss.compute()), values(CASES[name][0]()(preds, target)))


def test_tensor_subclasses_in_outcomes_fits_and_decisions(subclass):
    scores, truth = torch.rand(40), torch.rand(40) > 0.3
    assert type(LossCurves([0.5], subclass(scores[:, None])).losses) is torch.Tensor
    assert type(SelectiveOutcomes(subclass(scores), subclass(truth)).correct) is torch.Tensor
    data = scores, truth.float(), torch.ones(40, 1)
    assert debias(*map(subclass, data), n_bootstrap=3) == debias(*data, n_bootstrap=3)
    preds, target = masks(40)
    assert type(calibrate(FNRLoss()(preds, target), 0.2).predict(subclass(preds))) is torch.Tensor


@every_loss
def test_each_item_of_a_list_is_one_example(name):
    build, make = CASES[name]
    items = [[side[0, ..., :width] if side.ndim > 2 else side[0] for side in make(1)] for width in (5, 2, 3)]
    expected = torch.cat([values(build()(scores[None], truth[None])) for scores, truth in items])
    preds, target = zip(*items, strict=True)
    batched = [item[None] for item in preds]
    for batch in [
        (preds, target),
        ([item.numpy() for item in preds], [item.numpy() for item in target]),
        (batched, target),
        (batched, [item[None] for item in target]),
    ]:
        assert fits(build(), *batch)
        assert torch.equal(values(build()(*batch)), expected)


@every_loss
def test_a_list_on_one_side_and_nested_numbers(name):
    build, (preds, target) = CASES[name][0], CASES[name][1](4)
    for batch in [
        (list(preds), target),
        (preds, list(target)),
        (preds.split(1), target),
        (preds.tolist(), target.tolist()),
    ]:
        assert torch.equal(values(build()(*batch)), values(build()(preds, target)))


def test_an_error_in_one_item_adds_nothing():
    def fussy(preds, target, thresholds):
        assert preds.shape[1] < 3
        return false_alarm_share(preds, target, thresholds)

    preds, target = [torch.randn(2), torch.randn(3)], [np.zeros(2), np.zeros(3)]
    for loss, batch, error, message in [
        (FDRLoss(), (preds, target[:1]), ShapeError, "same number of examples, but they hold 2 and 1"),
        (FDRLoss(), (preds, [target[0], np.zeros(4)]), ShapeError, "item 1.*shapes must match"),
        (FDRLoss(), ([preds[0], preds[1].long()], target), ValueError, "item 1.*floats"),
        (CustomLoss(fussy), (preds, target), AssertionError, None),
    ]:
        with pytest.raises(error, match=message):
            loss.update(*batch)
        assert not loss.rows


@needs_fake_cuda
@pytest.mark.parametrize("build", [FDRLoss, lambda: multiclass(class_dim=-1, ignore_index=255)])
def test_lists_and_one_hot_targets_are_never_read_from_the_device(build):
    loss = build()
    with FakeTensorMode(), Watch() as watch:
        items = [torch.empty(length, 3, device="cuda") for length in (4, 6)]
        assert fits(loss, items, items)
        loss.update(items, items)
    assert {(type(part), part.device.type) for part in loss.rows} == {(FakeTensor, "cuda")}
    assert watch.copies_to_host() == watch.reads() == []


THREE = {"task": "multiclass", "num_classes": 3}


@pytest.mark.parametrize(
    ("settings", "preds", "target", "named"),
    [
        ({}, (2, 7, 3), (2, 7), "task='multiclass', num_classes=3, class_dim=-1"),
        ({}, (2, 3, 6, 7), (2, 6, 7), "`task='multiclass', num_classes=3`"),
        ({}, (2, 6, 7, 1), (2, 6, 7), "`class_dim=-1`"),
        (THREE, (2, 7, 3), (2, 7), "`class_dim=-1`"),
        ({**THREE, "class_dim": -1}, (2, 3, 7), (2, 7), "`class_dim=1`"),
        ({**THREE, "task": "multilabel"}, (2, 7, 3), (2, 7, 3), "`class_dim=-1`"),
        (THREE, (3, 3, 3, 3), (3, 12, 12), 'interpolate(logits, size=target.shape[-2:], mode="bilinear")`'),
        (THREE, (2, 3, 2, 2, 4), (2, 1, 8, 8, 4), 'size=target.shape[-3:], mode="trilinear"'),
        ({**THREE, "task": "multilabel"}, (2, 3, 2, 2), (2, 3, 8, 8), "bilinear"),
        ({**THREE, "class_dim": -1}, (2, 2, 2, 3), (2, 8, 9), "movedim"),
        ({**THREE, "class_dim": -1}, (2, 2, 2, 3), (2, 8, 9, 1), "movedim"),
        ({}, (2, 1, 2, 2), (2, 8, 8), "bilinear"),
        ({}, (2, 2, 2), (2, 8, 8), "bilinear"),
        ({}, (2, 2, 2), (2, 1, 8, 8), "bilinear"),
        ({}, (2, 2, 2, 2), (2, 8, 8, 8), "trilinear"),
        ({}, (2, 3, 2, 2), (2, 8, 8), "Also set `task='multiclass', num_classes=3`"),
    ],
)
def test_the_advice_of_a_shape_error_works(settings, preds, target, named):
    names = {"torch": torch, "logits": torch.randn(preds), "target": torch.zeros(target)}
    with pytest.raises(ShapeError, match=re.escape(named)) as caught:
        FNRLoss(**settings).update(names["logits"], names["target"])
    if line := re.search("upsample them: `(.*?)`", str(caught.value)):
        names["logits"] = eval(line[1], names)
    if line := re.search("`([^`]*)` if the classes", str(caught.value)):
        settings = settings | eval(f"dict({line[1]})")
    assert len(FNRLoss(**settings)(names["logits"], names["target"]).losses) == preds[0]


@pytest.mark.parametrize(("preds", "target"), [((2, 8, 8), (2, 4, 4)), ((2, 2, 4, 4), (2, 3, 4, 4)), ((2, 4), (2, 8))])
def test_no_upsampling_is_advised_for_other_mismatches(preds, target):
    with pytest.raises(ShapeError, match=r"\)\.$"):
        FNRLoss().update(torch.randn(preds), torch.zeros(target))


@pytest.mark.parametrize("kind", [SelectiveLoss, MiscoverageLoss])
def test_a_classifiers_loss_points_tokens_to_class_dim(kind):
    with pytest.raises(ShapeError, match="Set `class_dim=-1` if the classes are last"):
        kind().update(torch.randn(2, 7, 3), torch.zeros(2, 7))


@pytest.mark.parametrize("ignore_index", [None, 0, 1, 2, 255, -100])
@pytest.mark.parametrize("shape", [(9,), (9, 3), (3, 3, 3), (4, 5, 6)])
@pytest.mark.parametrize("dim", [1, -1])
def test_a_one_hot_target_gives_the_losses_of_its_labels(ignore_index, shape, dim, monkeypatch):
    monkeypatch.setattr(limits, "CPU_CHUNK", 20)
    preds, target = torch.randn(*shape, 3).movedim(-1, dim), torch.randint(3, shape)
    encoded = one_hot(target)
    if ignore_index in (255, -100):
        unlabelled = torch.rand(shape) < 0.3
        target[unlabelled] = encoded[unlabelled] = ignore_index
    expected = multiclass(class_dim=dim, ignore_index=ignore_index)(preds, target).losses
    for dtype in (torch.long, torch.half, torch.bool)[: 2 if ignore_index in (255, -100) else 3]:
        outcome = multiclass(class_dim=dim, ignore_index=ignore_index)(preds, encoded.movedim(-1, dim).to(dtype))
        assert torch.equal(outcome.losses, expected)


@pytest.mark.parametrize("ignore_index", [None, 0, 255])
@pytest.mark.parametrize("pixel", [[0, 0, 0], [1, 1, 0], [0.5, 0.5, 0], [2, -1, 0], [255, 0, 1], [torch.nan, 1, 0]])
def test_a_pixel_that_is_not_one_hot_is_raised_by_compute(pixel, ignore_index):
    loss, (preds, target) = multiclass(ignore_index=ignore_index), mask_stacks(3)
    target = target.float()
    target[1, :, 2, 2] = torch.tensor(pixel)
    loss.update(preds, target)
    with pytest.raises(ValueError, match=r"one-hot along dimension 1, but 1 labels.*argmax\(1\)"):
        loss.compute()
    multiclass(ignore_index=ignore_index)(preds, target.argmax(1))


def one_hot_warnings(target, **settings):
    outcome = FNRLoss(**settings)(torch.randn(target.shape) * 3, target)
    return [message for message in calibrate(outcome, 0.2).warnings if "one-hot" in message]


@pytest.mark.parametrize(("shape", "classes"), [((30,), 2), ((30, 9), 2), ((30, 8, 8), 3), ((30, 3, 4, 5), 4)])
def test_a_one_hot_target_under_the_binary_task_is_warned_of(shape, classes):
    last = one_hot(torch.randint(classes, shape), classes)
    target = last.movedim(-1, 1)
    with pytest.warns(CalibrationWarning, match=f'task="multiclass", num_classes={classes}'):
        FNRLoss()(torch.randn(target.shape) * 3, target)
    assert one_hot_warnings(target.bool())
    assert one_hot_warnings(last, class_dim=-1)
    assert not one_hot_warnings(target, task="multiclass", num_classes=classes)
    last[torch.rand(shape) < 0.2] = 255
    assert one_hot_warnings(target, ignore_index=255)


def test_volumes_masks_and_rows_of_labels_are_not_taken_for_one_hot():
    squares = torch.zeros(30, 16, 16)
    squares[:, :4, :4] = 1  # As many positives as a one-hot target would have.
    almost = one_hot(torch.randint(2, (30, 20, 20))).movedim(-1, 1)
    almost[7, :, 3, 3] = 0
    random = [torch.rand(shape) < 0.5 for shape in [(30, 2, 8, 8), (30, 2), (30, 5)]]
    for target in (squares, almost, *random, one_hot(torch.arange(30) % 5), torch.eye(2)):
        assert not one_hot_warnings(target)
