"""The scores that are calibrated are those that the user's step computes."""

import copy
from collections import namedtuple
from dataclasses import dataclass

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, LambdaCallback
from torch import nn
from torch.utils.data import DataLoader
from torchvision import tv_tensors

from lightning_crc import (
    Calibration,
    CalibrationWarning,
    ConformalRiskControl,
    CustomLoss,
    FDRLoss,
    FNRLoss,
    MiscoverageLoss,
    calibrate,
    calibrate_model,
    load_calibration,
)
from tests.callbacks.helpers import trainer
from tests.losses.cases import labels
from tests.measure.helpers import IMAGES, MASKS, Segmenter, batches, by_hand, control, fit, heard, keyed, validate


def with_scores(function, base=Segmenter):
    return type("Variant", (base,), {"scores": function})()


def halves(module, batch):
    return torch.cat([module(part) for part in batch[0].chunk(2, 3)], 3)


def mirrored(module, batch):
    return (module(batch[0]) + module(batch[0].flip(3)).flip(3)) / 2 + 1


class WithCopy(Segmenter):
    def __init__(self):
        super().__init__()
        self.average, self.hidden = copy.deepcopy(self.net).requires_grad_(False), [copy.deepcopy(self.net)]
        self.average.bias += 1


@pytest.mark.parametrize("call", [lambda m, x: m(x), lambda m, x: m.forward(x), lambda m, x: m.net(x)])
def test_a_step_that_scales_its_input_is_followed_and_said_once(call, tmp_path):
    model, callback = with_scores(lambda module, batch: call(module, batch[0] / 2 - 1)), control()
    with heard() as messages:
        run = fit(tmp_path, model, [callback])
    with pytest.warns(CalibrationWarning, match="test risk is not a held-out one"):
        (logged,) = run.test(model, batches(), verbose=False)
    stored = load_calibration(run.checkpoint_callback.best_model_path)
    assert (stored.cut, stored.guarantee) == (by_hand(model(IMAGES / 2 - 1)), "proved")
    assert logged["crc/fnr/test_risk"] == pytest.approx(stored.empirical_risk)
    assert ["prepare the input in the same way" in message for message in messages] == [True]
    with pytest.warns(CalibrationWarning, match="prepare the input"):
        assert calibrate_model(model, batches(), FNRLoss(), 0.1).cut == stored.cut


@pytest.mark.parametrize("sanity", [0, 2])
@pytest.mark.parametrize(
    "scores",
    [
        halves,
        mirrored,
        lambda m, batch: halves(m.net, batch),
        lambda m, batch: m.average(batch[0]),
        lambda m, batch: m.hidden[0].to(m.device)(batch[0]),
    ],
)
def test_other_scores_than_forwards_are_approximate_from_the_start(scores, sanity, tmp_path):
    callback, early = control(), []
    spy = LambdaCallback(on_train_batch_start=lambda *_: early.append(len(caught)))
    with pytest.warns(CalibrationWarning) as caught:
        fit(tmp_path, with_scores(scores, WithCopy), [callback, spy], num_sanity_val_steps=sanity)
    assert 'return {"preds": scores, "target": labels}' in " ".join(str(one.message) for one in caught[: early[0]])
    assert callback.calibration.guarantee == "approximate"


@pytest.mark.parametrize("scores", [halves, mirrored, lambda m, batch: m.average(batch[0])])
@pytest.mark.parametrize("line", ["return", "extract"])
def test_the_advised_line_makes_them_exact_and_wrap_deploys_them(scores, line, tmp_path):
    class Returns(WithCopy):
        def validation_step(self, batch, batch_idx):
            return {"preds": scores(self, batch), "target": batch[1]}

    model = Returns() if line == "return" else with_scores(scores, WithCopy)
    extract = None if line == "return" else lambda module, batch, outputs: (scores(module, batch), batch[1])
    stored = load_calibration(fit(tmp_path, model, [control(extract=extract)]).checkpoint_callback.best_model_path)
    deployed = scores(model, [IMAGES])
    assert (stored.cut, stored.guarantee) == (by_hand(deployed), "proved")
    wrapped = stored.wrap(model, scores=lambda module, x: scores(module, [x]))
    assert torch.equal(wrapped(IMAGES), stored.predict(deployed))
    assert torch.equal(torch.export.export(wrapped, (IMAGES,)).module()(IMAGES), stored.predict(deployed))
    with pytest.warns(CalibrationWarning, match="`scores=`"):
        stored.wrap(model)


class Regular(Segmenter):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(self.net, nn.BatchNorm2d(1), nn.Dropout(0.1))
        self.best, self.rounds = 0.0, 0

    def on_validation_epoch_end(self):
        self.best, self.rounds = self.best + 0.5, self.rounds + 1


class Bypassing(Regular):
    def scores(self, batch):
        return self.net(batch[0].double().float())


class InPlace(Regular):
    def scores(self, batch):
        return self(batch[0]).sigmoid_() + self(batch[0])


@pytest.mark.parametrize("own_split", [False, True])
@pytest.mark.parametrize("kind", [Regular, Bypassing, InPlace])
@pytest.mark.parametrize("setting", ["plain", "no sanity check", "mixed", "compiled", "averaged"])
def test_correct_runs_get_no_warning_and_the_same_weights(kind, setting, own_split, tmp_path):
    settings = {"no sanity check": {"num_sanity_val_steps": 0}, "mixed": {"precision": "bf16-mixed"}}.get(setting, {})
    models, callbacks = [], [control(dataloader=batches() if own_split else None), control(name="second")]
    for added in ([], callbacks):
        torch.manual_seed(0)
        models.append(model := kind())
        if setting == "compiled":
            torch.compiler.reset()
            model.net = torch.compile(model.net, backend="eager", fullgraph=True)
        fit(tmp_path, model, [*added, *([EMAWeightAveraging(decay=0.5)] if setting == "averaged" else [])], **settings)
    torch.testing.assert_close(models[0].state_dict(), models[1].state_dict(), rtol=0, atol=0)
    with torch.autocast("cpu", torch.bfloat16, enabled=setting == "mixed"):
        scores = torch.cat([model.eval()(images) for images, _ in batches()])
    assert [(one.calibration.cut, one.calibration.guarantee) for one in callbacks] == [(by_hand(scores), "proved")] * 2
    assert not {"forward", "validation_step"} & vars(model).keys()


@pytest.mark.parametrize("fullgraph", [False, True])
def test_a_step_is_watched_inside_a_compiled_module(fullgraph, tmp_path):
    class Silent(Segmenter):
        def validation_step(self, batch, batch_idx):
            return self(batch[0] - 1).mean()

    torch.compiler.reset()
    model, callback = Silent(), control()
    with pytest.warns(CalibrationWarning, match="prepare the input"):
        fit(tmp_path, torch.compile(model, backend="eager", fullgraph=fullgraph), [callback])
    assert (callback.calibration.cut, callback.calibration.guarantee) == (by_hand(model(IMAGES - 1)), "proved")


def test_a_copy_made_inside_the_step_is_its_own_model(tmp_path):
    copies = []

    def scores(module, batch):
        copies.append(copy.deepcopy(module.net))
        return module(batch[0])

    validate(tmp_path, with_scores(scores))
    copies[0].cpu().weight = torch.nn.Parameter(torch.zeros(1, 1, 3, 3))
    with torch.no_grad():
        assert not copies[0](IMAGES).any()


@pytest.mark.parametrize("kind", [Regular, Bypassing])
def test_our_own_forward_passes_do_not_grow_with_the_data(kind, tmp_path):
    extra = []
    for size in (20, 2):
        model, calls = kind(), []
        model.net.register_forward_hook(lambda *_, calls=calls: calls.append(1))
        validate(tmp_path, model, batches(size=size))
        extra.append(len(calls) - 60 // size)
    assert extra[0] == extra[1] <= 3


Pair = namedtuple("Pair", ["masks", "present"])


@dataclass
class Result:
    loss: torch.Tensor
    logits: torch.Tensor


@pytest.mark.parametrize(
    "pack",
    [
        lambda maps: (maps.mean((2, 3)), maps),
        lambda maps: [maps[..., ::2, ::2], maps],
        lambda maps: {"aux": -maps, "out": maps},
        lambda maps: {"heads": {"lesion": maps}, "embedding": maps.flatten(1)},
        lambda maps: Pair(maps, maps.amax((2, 3))),
        lambda maps: Result(maps.mean(), maps),
    ],
)
def test_the_scores_are_found_in_any_output_and_again_in_deployment(pack, tmp_path):
    class Packs(Segmenter):
        def forward(self, images, *, gain):
            return pack(self.net(images) * gain.view(-1, 1, 1, 1))

        def validation_step(self, batch, batch_idx):
            batch.pop("labels")
            self(**batch)

    model, gain = Packs(), torch.linspace(1, 2, 60)
    rule = Calibration.from_json(validate(tmp_path, model, keyed(images=IMAGES, gain=gain, labels=MASKS)).to_json())
    scores = model.net(IMAGES) * gain.view(-1, 1, 1, 1)
    assert rule.cut == by_hand(scores)
    assert torch.equal(rule.predict(model(IMAGES, gain=gain)), scores > rule.cut)
    assert torch.equal(rule.wrap(model)(images=IMAGES, gain=gain), scores > rule.cut)


def test_a_plain_module_with_several_inputs_needs_no_glue():
    class Two(nn.Module):
        def forward(self, first, second):
            return first + second

    expected = by_hand(2 * IMAGES)
    assert calibrate_model(Two(), keyed(first=IMAGES, second=IMAGES, mask=MASKS), FNRLoss(), 0.1).cut == expected
    rule = calibrate_model(Two(), batches(IMAGES, IMAGES, MASKS), FNRLoss(), 0.1, target=-1)
    assert rule.cut == expected
    assert torch.equal(rule.wrap(Two())(IMAGES, IMAGES), expected < 2 * IMAGES)


def test_two_outputs_that_both_fit_are_not_guessed_between(tmp_path):
    class Twins(Segmenter):
        def forward(self, images):
            return self.net(images), -self.net(images)

        def validation_step(self, batch, batch_idx):
            self(batch[0])

    with pytest.raises(ValueError, match=r"`output\[0\]` and `output\[1\]` fit"):
        validate(tmp_path, Twins())
    with pytest.raises(ValueError, match=r"Pass `outputs\[0\]` or"):
        calibrate(FNRLoss()(IMAGES, MASKS), 0.1).predict(Twins()(IMAGES))


def test_tensor_subclasses_give_the_result_of_plain_tensors(tmp_path):
    model, data = Segmenter(), [(tv_tensors.Image(x), tv_tensors.Mask(y)) for x, y in batches()]
    assert validate(tmp_path, model, DataLoader(data, None)).cut == by_hand(model(IMAGES))


@pytest.mark.parametrize("returns", [False, True])
def test_lists_of_differing_sizes_are_one_example_each(returns, tmp_path):
    class Ragged(Segmenter):
        def validation_step(self, batch, batch_idx):
            scores = [self(image) for image in batch[0]]
            return (scores, batch[1]) if returns else None

    items = [(x[..., : 3 + i % 4], y[..., : 3 + i % 4]) for i, (x, y) in enumerate(zip(IMAGES, MASKS, strict=True))]
    model, loss = Ragged(), FNRLoss()
    for image, mask in items:
        loss.update(model(image)[None], mask[None])
    rule = validate(tmp_path, model, DataLoader(items, 6, collate_fn=lambda b: tuple(map(list, zip(*b, strict=True)))))
    assert (rule.cut, rule.n, rule.guarantee) == (calibrate(loss, 0.1).cut, 60, "proved")
    outputs = [model(image) for image, _ in items[:3]]
    assert [one.tolist() for one in rule.predict(outputs)] == [(one > rule.cut).tolist() for one in outputs]


def test_a_mask_that_may_not_be_the_truth_is_named(tmp_path):
    model = with_scores(lambda module, batch: module(batch["image"]))
    data = keyed(image=IMAGES, vessels=MASKS, mask=torch.ones_like(MASKS))
    with pytest.warns(CalibrationWarning, match=r"'mask' was taken.*`target='vessels'`"):
        assert validate(tmp_path, model, data).guarantee == "approximate"
    with pytest.raises(ValueError, match="`target='vessels'`"):
        validate(tmp_path, model, keyed(image=IMAGES, vessels=MASKS))
    with pytest.raises(ValueError, match=r"`target='truth'` is not in.*vessels"):
        validate(tmp_path, model, data, target="truth")
    assert validate(tmp_path, model, data, target="vessels").cut == by_hand(model(IMAGES))


def test_classes_last_go_from_the_error_to_deployment(tmp_path):
    logits, target = (part.view(40, 5, *part.shape[1:]) for part in labels(200))
    settings = {"task": "multiclass", "num_classes": 3}
    with pytest.raises(ValueError, match="class_dim=-1"):
        calibrate_model(nn.Identity(), batches(logits, target), FNRLoss(**settings), 0.2)
    with heard():
        rule = calibrate_model(nn.Identity(), batches(logits, target), FNRLoss(**settings, class_dim=-1), 0.2)
        expected = calibrate(FNRLoss(**settings)(logits.mT, target), 0.2).predict(logits.mT).mT
    assert torch.equal(Calibration.from_json(rule.to_json()).predict(logits), expected)


@pytest.mark.parametrize("sanity", [0, 2])
@pytest.mark.parametrize(
    ("loss", "scores", "message"),
    [
        (FDRLoss(), lambda m, batch: m(batch[0]), r"upsample.*interpolate.*return \{"),
        (CustomLoss(lambda p, t, cuts: torch.ones(len(p), len(cuts))), lambda m, batch: m(batch[0]), "safe end"),
    ],
)
def test_what_would_fail_after_training_fails_before_it(loss, scores, message, sanity, tmp_path):
    model = with_scores(scores)
    model.net.stride = (2, 2)
    run = trainer(tmp_path, [ConformalRiskControl(loss, 0.1)], num_sanity_val_steps=sanity)
    with pytest.raises(ValueError, match=message):
        run.fit(model, batches(), batches())
    assert run.global_step == 0


def test_a_few_rows_of_probabilities_are_noticed():
    logits, target = labels(200)
    with pytest.warns(CalibrationWarning, match="pass the logits"):
        calibrate(MiscoverageLoss()(logits, target), 0.1).predict(logits[:1].softmax(1))


def test_probabilities_from_mixed_precision_warn_in_float32(tmp_path):
    class Probable(Segmenter):
        def forward(self, images):
            return self.net(images).sigmoid()

    model, callback = Probable(), ConformalRiskControl(FNRLoss(from_logits=False), 0.1)
    run = fit(tmp_path, model, [callback], precision="bf16-mixed")
    stored = load_calibration(run.checkpoint_callback.best_model_path)
    assert stored.precision == "bf16-mixed"
    with pytest.warns(CalibrationWarning, match="'bf16-mixed'"):
        stored.wrap(model)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(stored.wrap(model)(IMAGES), stored.predict(model(IMAGES)))


def test_a_module_without_forward_gives_its_one_network(tmp_path):
    class Bare(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = Segmenter().net

        def validation_step(self, batch, batch_idx):
            self.model(batch[0])

    model = Bare()
    assert validate(tmp_path, model).cut == by_hand(model.model(IMAGES))


def test_windows_that_start_after_the_first_batch_are_noticed(tmp_path):
    class LateWindows(Segmenter):
        def validation_step(self, batch, batch_idx):
            return halves(self, batch) if batch_idx else self(batch[0]), batch[1]

    assert validate(tmp_path, LateWindows()).scores_from == "step"


def test_calibrate_model_says_when_it_passes_over_the_steps_scores():
    class Tempered(Segmenter):
        def validation_step(self, batch, batch_idx):
            return self(batch[0]) / 3, batch[1]

    model = Tempered()
    with pytest.warns(CalibrationWarning, match="returns other scores than `forward`"):
        assert calibrate_model(model, batches(), FNRLoss(), 0.1).cut == by_hand(model(IMAGES))
    rule = calibrate_model(model, batches(), FNRLoss(), 0.1, extract=lambda model, b, _: model.validation_step(b, 0))
    assert rule.cut == by_hand(model(IMAGES) / 3)


def test_a_named_tuple_gives_its_labels_and_units_by_name(tmp_path):
    Batch = namedtuple("Batch", ["image", "patient", "truth"])
    data = DataLoader([Batch(IMAGES[i], i // 2, MASKS[i]) for i in range(60)], 10)
    expected = calibrate(FNRLoss()(Segmenter()(IMAGES).detach(), MASKS, unit=torch.arange(60) // 2), 0.1).cut
    assert validate(tmp_path, Segmenter(), data, target="truth", unit="patient").cut == expected
    assert calibrate_model(Segmenter().net, data, FNRLoss(), 0.1, target="truth", unit="patient").cut == expected


@pytest.mark.parametrize("matters", [True, False])
def test_a_validation_mode_that_changes_the_scores_is_doubted(matters):
    class Scaler(torch.nn.Module):
        def forward(self, images):
            return images if self.training and matters else images - 1

    class ScaledBeforehand(Segmenter):
        def __init__(self):
            super().__init__()
            self.net = torch.nn.Sequential(Scaler(), self.net)

        def on_validation_model_eval(self):
            self.eval().net[0].train()

    with heard() as messages:
        rule = calibrate_model(ScaledBeforehand(), batches(), FNRLoss(), 0.1)
    assert rule.guarantee == ("approximate" if matters else "proved")
    assert ["on_validation_model_eval" in message for message in messages] == [True] * matters


def test_copies_of_each_example_are_doubted_until_they_are_units():
    class Copies(torch.utils.data.Dataset):
        dataset = batches().dataset

        def __len__(self):
            return 4 * len(self.dataset)

        def __getitem__(self, index):
            image, mask = self.dataset[index // 4]
            return image + 0.01 * (index % 4), mask, index // 4

    data = DataLoader(Copies(), 30)
    with pytest.warns(CalibrationWarning, match="several examples of each.*`unit=`"):
        assert calibrate_model(Segmenter(), data, FNRLoss(), 0.1, target=1).guarantee == "approximate"
    rule = calibrate_model(Segmenter(), data, FNRLoss(), 0.1, unit=2)
    assert (rule.n, rule.guarantee) == (60, "proved")


def test_calibrate_model_leaves_weights_that_a_validation_hook_would_swap():
    class Swaps(Segmenter):
        def on_validation_model_eval(self):
            self.net.weight.data.mul_(2)

    model = Swaps()
    with pytest.warns(CalibrationWarning, match="on_validation_model_eval"):
        calibrate_model(model, batches(), FNRLoss(), 0.1)
    assert torch.equal(model.net.weight, Segmenter().net.weight)
