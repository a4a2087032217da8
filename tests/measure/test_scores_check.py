"""The check ``scores``: scores that depend on the batch, and steps that score only some rows."""

import lightning.pytorch as pl
import pytest
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits as bce
from torch.utils.data import DataLoader
from torchmetrics.functional.classification import binary_accuracy

from lightning_crc import ConformalRiskControl, SensitivityLoss, calibrate, calibrate_model
from lightning_crc.measure.one_example import can_be_cut
from lightning_crc.measure.watch import Call
from tests.callbacks.helpers import trainer
from tests.measure.helpers import batches, heard, keyed

_generator = torch.Generator().manual_seed(0)
Y = (torch.rand(120, generator=_generator) < 0.6).float()
X = torch.randn(120, 4, generator=_generator) + Y[:, None]
KEPT = torch.arange(120) % 4 > 0
KEPT_AT_FIRST = KEPT | (torch.arange(120) < 20)


class Scorer(pl.LightningModule):
    def __init__(self, after=None, step=None):
        super().__init__()
        self.net = nn.Linear(4, 1)
        nn.init.constant_(self.net.weight, 0.3)
        nn.init.constant_(self.net.bias, -0.5)
        self.after = after or nn.Identity()
        self.step = step or (lambda out, y, kept: bce(out, y))

    def forward(self, x):
        return self.after(self.net(x)).squeeze()

    def validation_step(self, batch, batch_idx):
        return self.step(self(batch["x"]), batch["y"], batch["kept"])


@pytest.fixture(params=["callback", "calibrate_model"])
def run(request, tmp_path):
    def calibrated(model, kept=KEPT, y=Y, size=20, **settings):
        data = keyed(size, x=X, y=y, kept=kept)
        loss = SensitivityLoss(from_logits=True, **settings)
        if request.param == "calibrate_model":
            return calibrate_model(model, data, loss, 0.2, progress=False)
        callback = ConformalRiskControl(loss, 0.2)
        trainer(tmp_path, [callback]).validate(model, data, verbose=False)
        return callback.calibration

    return calibrated


def by_hand(kept):
    return calibrate(SensitivityLoss(from_logits=True)(Scorer()(X).detach()[kept], Y[kept]), 0.2)


OVER_THE_BATCH = {
    "min-max": lambda out: (out - out.min()) / (out.max() - out.min()),
    "z-score": lambda out: (out - out.mean()) / out.std(),
    "centred": lambda out: out - out.mean(),
    "softmax": lambda out: out.softmax(0),
}


@pytest.mark.parametrize("scaling", OVER_THE_BATCH)
def test_scores_that_are_scaled_over_the_batch_fail(scaling, run):
    with heard() as messages:
        calibration = run(Scorer(OVER_THE_BATCH[scaling]))
    assert (calibration.checks["scores"], calibration.guarantee) == ("failed", "approximate")
    assert "other scores alone" in messages[0]


@pytest.mark.parametrize(("has_statistics", "outcome"), [(True, "passed"), (False, "failed")])
def test_batch_norm_needs_running_statistics(has_statistics, outcome, run):
    norm = nn.BatchNorm1d(1, track_running_stats=has_statistics)
    with heard():
        assert run(Scorer(norm)).checks["scores"] == outcome


def test_calibrating_one_at_a_time_gives_the_threshold_of_deployment():
    model = nn.Sequential(nn.Unflatten(1, (1, 4)), nn.BatchNorm1d(1, track_running_stats=False), nn.Linear(4, 1))
    model.append(nn.Flatten(0))
    loss = SensitivityLoss(from_logits=True)
    calibration = calibrate_model(model, batches(X, Y, size=1), loss, 0.2, progress=False)
    served = torch.cat([model(row[None]) for row in X]).detach()
    assert calibration.cut == pytest.approx(calibrate(loss(served, Y), 0.2).cut, abs=1e-5)
    assert calibration.checks["scores"] == "passed"


def test_a_random_model_is_not_checked(run):
    assert run(Scorer(lambda out: out + torch.randn_like(out))).checks["scores"] == "not checked"


def test_rounding_in_half_precision_passes(run):
    model = Scorer(lambda out: (out * (1 + 0.01 * (len(out) == 1))).bfloat16().float())
    assert run(model).checks["scores"] == "passed"


def test_scores_from_extract_are_not_checked():
    def extract(model, batch, _):
        return 2 * model(batch[0]), batch[1]

    loss = SensitivityLoss(from_logits=True)
    calibration = calibrate_model(Scorer(), batches(X, Y), loss, 0.2, extract=extract, progress=False)
    assert calibration.checks["scores"] == "not checked"


def test_the_instances_of_a_bag_may_depend_on_each_other():
    bags = DataLoader([{"x": x, "y": y, "kept": y} for x, y in zip(X.split(20), Y.split(20), strict=True)], None)
    model = Scorer(OVER_THE_BATCH["centred"])
    calibration = calibrate_model(model, bags, SensitivityLoss(from_logits=True), 0.2, target="y", progress=False)
    assert calibration.checks["scores"] == "not checked"


TOKENS = torch.arange(100, 124).view(6, 4)


@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        ((TOKENS, (TOKENS % 4 < 3).long()), True),
        ((X[:6], torch.tensor([[0, 1, 2], [3, 4, 5]])), False),
        ((X[:6], torch.arange(12).view(6, 2) % 6), False),
        ((X[:6], torch.eye(6)), False),
    ],
    ids=["tokens", "edges", "neighbours", "adjacency"],
)
def test_inputs_that_index_each_other_are_not_cut(inputs, expected):
    assert can_be_cut(Call("", inputs, {}, None), nn.Identity(), 6) is expected


def test_a_model_that_holds_a_graph_is_not_cut():
    model = nn.Identity()
    model.edges = torch.tensor([[0, 1, 2], [3, 4, 5]])
    assert not can_be_cut(Call("", (X[:6],), {}, None), model, 6)


SELECTING = {
    "mask": (lambda out, y, kept: bce(out[kept], y[kept]), "out[mask]"),
    "slice": (lambda out, y, kept: bce(out[:15], y[:15]), "out[:n]"),
    "positions": (lambda out, y, kept: bce(out[kept.cpu().nonzero()], y[kept.cpu().nonzero()]), "out[mask]"),
    "metric": (lambda out, y, kept: binary_accuracy(out.sigmoid()[kept], y.long()[kept]), "out[mask]"),
}


@pytest.mark.parametrize("step", SELECTING)
def test_a_step_that_scores_some_rows_fails_with_the_line_that_fixes_it(step, run):
    function, line = SELECTING[step]
    with heard() as messages:
        calibration = run(Scorer(step=function))
    assert calibration.checks["scores"] == "failed"
    assert f'return {{"preds": {line}' in messages[0]


def test_padding_that_only_later_batches_have_is_noticed(run):
    with heard():
        assert run(Scorer(step=SELECTING["mask"][0]), KEPT_AT_FIRST).checks["scores"] == "failed"


def shows_a_few(out, y, kept):
    shown = torch.cat([out[:4], y[:4]])
    (shown / shown.max()).cpu().numpy()


INNOCENT = {
    "also the whole": lambda out, y, kept: bce(out[kept], y[kept]) + bce(out, y),
    "shows a few": shows_a_few,
    "each row": lambda out, y, kept: sum(bce(out[i], y[i]) for i in range(len(out))),
    "each slice": lambda out, y, kept: sum(bce(out[i : i + 5], y[i : i + 5]) for i in range(0, len(out), 5)),
    "each group": lambda out, y, kept: bce(out[kept], y[kept]) + bce(out[~kept], y[~kept]),
    "keeps the whole": lambda out, y, kept: {"loss": bce(out[kept], y[kept]), "for_later": out},
    "the confident": lambda out, y, kept: bce(out[out > 0], y[out > 0]),
}


@pytest.mark.parametrize("step", INNOCENT)
def test_a_step_that_has_all_rows_in_view_passes(step, run):
    assert run(Scorer(step=INNOCENT[step])).checks["scores"] == "passed"


def test_leaving_out_what_the_loss_ignores_passes(run):
    calibration = run(Scorer(step=SELECTING["mask"][0]), y=Y.where(KEPT, -1), ignore_index=-1)
    assert calibration.checks["scores"] == "passed"
    assert calibration.cut == pytest.approx(by_hand(KEPT).cut, abs=1e-5)


@pytest.mark.parametrize("kept", [KEPT, KEPT_AT_FIRST], ids=["every batch", "later batches"])
def test_returned_rows_are_calibrated_as_the_scores_of_forward(kept, run):
    def step(out, y, kept):
        return {"loss": bce(out[kept], y[kept]), "preds": out[kept], "target": y[kept]}

    model = Scorer(step=step)
    calibration = run(model, kept)
    calibration.wrap(model)
    assert (calibration.n, calibration.scores_from) == (by_hand(kept).n, "forward")
    assert calibration.cut == pytest.approx(by_hand(kept).cut, abs=1e-5)
    assert calibration.checks["scores"] == "passed"
