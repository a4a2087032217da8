"""Among several heads, the one that the user means is calibrated and deployed."""

from collections import OrderedDict, namedtuple
from types import SimpleNamespace

import pytest
import torch

from lightning_crc import Calibration, CalibrationWarning, FNRLoss, calibrate_model
from tests.measure.helpers import IMAGES, MASKS, Segmenter, batches, by_hand, heard, keyed, validate

Pair = namedtuple("Pair", ["organ", "lesion"])


class KeysAndIndices(OrderedDict):
    def to_tuple(self):
        return tuple(self.values())


class Properties:
    def __init__(self, *heads):
        self._heads = heads

    @property
    def lesion(self):
        return self._heads[1]


def by_key(organ, lesion):
    return {"logits": organ, "lesion": lesion}


class TwoHeads(Segmenter):
    def __init__(self, pack=by_key, step=lambda module, x, y: module(x) and None):
        super().__init__()
        self.pack, self.step = pack, step

    def forward(self, images):
        lesion = self.net(images)
        return self.pack(1 - lesion, lesion)

    def validation_step(self, batch, batch_idx):
        images, masks = batch.values() if isinstance(batch, dict) else batch
        return self.step(self, images, masks)


LESION = Segmenter()(IMAGES).detach()


def assert_is_for_the_lesion(rule, model):
    rule = Calibration.from_json(rule.to_json())
    assert (rule.cut, rule.guarantee) == (by_hand(LESION), "proved")
    assert torch.equal(rule.predict(model(IMAGES)), rule.cut < LESION)
    assert torch.equal(rule.wrap(model)(IMAGES), rule.cut < LESION)


@pytest.mark.parametrize(
    ("pack", "output"),
    [
        (by_key, "lesion"),
        (lambda a, b: (a.mean(), a, b), 2),
        (lambda a, b: [a, b, None], -2),
        (Pair, 1),
        (Pair, "lesion"),
        (Properties, "lesion"),
        (lambda a, b: KeysAndIndices(loss=a.mean(), logits=a, lesion=b), 2),
        (lambda a, b: {"logits": a, "second": {"aux": a, "out": b}}, "second"),
    ],
)
def test_output_picks_the_head_for_calibration_and_deployment(pack, output):
    model = TwoHeads(pack)
    assert_is_for_the_lesion(calibrate_model(model, batches(), FNRLoss(), 0.1, output=output), model)


@pytest.mark.parametrize(
    "step",
    [
        lambda module, x, y: {"preds": module(x), "target": y},
        lambda module, x, y: (module(x), y),
        lambda module, x, y: (module(x)["lesion"], y),
        lambda module, x, y: module.net(x).mean(),
        lambda module, x, y: None,
    ],
)
def test_output_holds_whatever_the_step_does(step, tmp_path):
    model = TwoHeads(step=step)
    assert_is_for_the_lesion(validate(tmp_path, model, output="lesion"), model)


def test_output_picks_among_the_heads_that_extract_gives(tmp_path):
    model = TwoHeads()
    rule = validate(tmp_path, model, output="lesion", extract=lambda module, batch, _: (module(batch[0]), batch[1]))
    assert_is_for_the_lesion(rule, model)


@pytest.mark.parametrize(
    ("pack", "output", "listed"),
    [
        (by_key, "tumour", "`output='logits'` or `output='lesion'`"),
        (lambda a, b: (a.mean(), a, b), 0, "`output=1` or `output=2`"),
        (lambda a, b: (a, b), -3, "`output=0` or `output=1`"),
        (lambda a, b: b, 0, "needs no `output=`"),
    ],
)
def test_a_missing_head_is_refused_with_those_there_are(pack, output, listed):
    with pytest.raises(ValueError, match=listed):
        calibrate_model(TwoHeads(pack, lambda *_: None), batches(), FNRLoss(), 0.1, output=output)


def test_a_step_that_returns_another_head_is_refused(tmp_path):
    model = TwoHeads(step=lambda module, x, y: (module(x)["logits"], y))
    with pytest.raises(ValueError, match=r"conflicts with the step.*`output='logits'`"):
        validate(tmp_path, model, output="lesion")
    with pytest.raises(ValueError, match="conflicts with the step"):
        calibrate_model(model, batches(), FNRLoss(), 0.1, output="lesion")


def test_changed_scores_conflict_with_output_until_it_is_left_out(tmp_path):
    model = TwoHeads(step=lambda module, x, y: (module(x)["lesion"] / 2, y))
    with pytest.raises(ValueError, match="leave out `output=`"):
        validate(tmp_path, model, output="lesion")
    assert validate(tmp_path, model).cut == by_hand(LESION / 2)


def test_changed_heads_from_extract_are_picked_from_and_deployed(tmp_path):
    def halved(module, images):
        return {name: head / 2 for name, head in module(images).items()}

    model = TwoHeads()
    rule = validate(tmp_path, model, output="lesion", extract=lambda module, b, _: (halved(module, b[0]), b[1]))
    assert rule.cut == by_hand(LESION / 2)
    assert torch.equal(rule.wrap(model, scores=halved)(IMAGES), rule.cut < LESION / 2)


@pytest.mark.parametrize("kind", [list, tuple])
def test_a_step_that_returns_a_sequence_of_heads_is_asked_for_output(kind, tmp_path):
    model = TwoHeads(lambda *heads: kind(heads), lambda module, x, y: (module(x), y))
    with pytest.raises(ValueError, match="`output=0` or `output=1`"):
        validate(tmp_path, model)
    assert_is_for_the_lesion(validate(tmp_path, model, output=1), model)


def test_a_step_that_returns_a_head_with_other_labels_than_the_named_is_doubted(tmp_path):
    model = TwoHeads(lambda _, b: by_key(b + 1, b), lambda module, x, y: (module(x)["logits"], 1 - y))
    with pytest.warns(CalibrationWarning, match="`output='lesion'`"):
        assert validate(tmp_path, model, target=1).guarantee == "approximate"


def test_an_extract_that_gives_another_head_is_refused(tmp_path):
    with pytest.raises(ValueError, match="conflicts with `extract`"):
        validate(tmp_path, TwoHeads(), output="lesion", extract=lambda module, b, _: (module(b[0])["logits"], b[1]))


def test_several_fitting_heads_are_named_by_the_users_own_index(tmp_path):
    model = TwoHeads(lambda a, b: (a.mean(), a, b))
    with pytest.raises(ValueError, match="`output=1` or `output=2`"):
        validate(tmp_path, model)
    assert_is_for_the_lesion(validate(tmp_path, model, output=2), model)


def test_deployment_takes_no_other_head_in_silence():
    rule = calibrate_model(TwoHeads(), batches(), FNRLoss(), 0.1, output="lesion")
    with pytest.raises(ValueError, match=r"calibrated on `outputs\['lesion'\]`.*`outputs\['logits'\]`"):
        rule.predict({"logits": LESION, "organ": LESION})
    with pytest.warns(CalibrationWarning, match="another head"):
        rule.predict({"logits": LESION})
    assert torch.equal(rule.predict(LESION), rule.cut < LESION)


def test_a_single_head_may_come_in_a_tuple_at_deployment():
    rule = calibrate_model(TwoHeads(lambda _, b: {"logits": b}), batches(), FNRLoss(), 0.1)
    with heard() as messages:
        assert torch.equal(rule.predict((LESION,)), rule.cut < LESION)
    assert not messages


@pytest.mark.parametrize("key", ["lesion", "truth"])
@pytest.mark.parametrize("step", [lambda module, x, y: module(x) and None, lambda module, x, y: {"preds": module(x)}])
def test_a_second_head_that_fits_the_named_labels_is_doubted_until_output_names_it(key, step, tmp_path):
    model, data = TwoHeads(step=step), keyed(image=IMAGES, **{key: MASKS})
    with pytest.warns(CalibrationWarning, match="`output='lesion'` or `output='logits'`"):
        assert validate(tmp_path, model, data, target=key).guarantee == "approximate"
    assert_is_for_the_lesion(validate(tmp_path, model, data, target=key, output="lesion"), model)


@pytest.mark.parametrize(
    "pack",
    [
        lambda a, b: {"out": b, "aux": a},
        lambda a, b: {"logits": b, "hidden_states": (a, a)},
        lambda a, b: {"logits": b, "p": b.sigmoid(), "decisions": (b > 0).float()},
    ],
)
def test_by_products_are_no_second_head(pack, tmp_path):
    model = TwoHeads(pack)
    assert_is_for_the_lesion(validate(tmp_path, model, keyed(image=IMAGES, truth=MASKS), target="truth"), model)


def rescaling(step):
    return TwoHeads(lambda _, scores: (scores + 5) / 10, step)


def test_a_forward_that_rescales_the_steps_scores_is_doubted(tmp_path):
    with pytest.warns(CalibrationWarning, match="`self.net`, which `forward` changes"):
        assert validate(tmp_path, rescaling(lambda module, x, y: (module.net(x), y))).guarantee == "approximate"


def test_the_advised_extract_keeps_the_networks_scores(tmp_path):
    model = rescaling(lambda module, x, y: (module.net(x), y))
    rule = validate(tmp_path, model, extract=lambda module, batch, outputs: outputs)
    assert (rule.cut, rule.guarantee) == (by_hand(LESION), "proved")
    assert torch.equal(rule.wrap(model, scores=lambda module, x: module.net(x))(IMAGES), rule.cut < LESION)


@pytest.mark.parametrize(
    ("model", "scores"),
    [
        (rescaling(lambda module, x, y: (module(x), y)), (LESION + 5) / 10),
        (rescaling(lambda module, x, y: (module.net(x) + module.net(x), y)), 2 * LESION),
        (TwoHeads(lambda _, b: b, lambda module, x, y: (module.net(x - 1), y)), Segmenter()(IMAGES - 1)),
    ],
)
def test_scores_that_forward_does_not_change_are_proved(model, scores, tmp_path):
    rule = validate(tmp_path, model)
    assert (rule.cut, rule.guarantee) == (by_hand(scores), "proved")


def test_inputs_from_an_object_within_the_batch_count_as_the_batchs(tmp_path):
    class Graphs(Segmenter):
        def forward(self, nodes, edges):
            return self.net(nodes) * edges

        def transfer_batch_to_device(self, batch, device, dataloader_idx):
            store = SimpleNamespace(nodes=batch[0].to(device), edges=torch.ones(1, device=device))
            return SimpleNamespace(store=store), batch[1].to(device)

        def scores(self, batch):
            return self(batch[0].store.nodes, batch[0].store.edges)

    with heard() as messages:
        assert validate(tmp_path, Graphs()).cut == by_hand(LESION)
    assert not messages
