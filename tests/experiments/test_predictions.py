"""Runs on saved predictions, checked against the definitions in plain NumPy."""

import csv
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy.special import softmax

from lightning_crc import Calibration, SelectiveOutcomes, calibrate
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.inputs.splits import random_splits
from lightning_crc.experiments.measuring import SplitMeasurement
from lightning_crc.experiments.reports.threshold import threshold_report
from tests.experiments.conftest import classifier_outputs, save

SAVED = "experiment=predictions", "method.n_bootstrap=20"


def split(n, part):
    return random_splits(n, {"calibration": 0.7, "test": 0.3}, 0, [])[part]


def score_maps(n=60):
    random = np.random.default_rng(0)
    masks = random.random((n, 8, 8)) < 0.4
    masks[::5] = False
    return (random.normal(90 + 70 * masks, 35).clip(0, 255)).astype(np.uint8), masks


def test_three_layouts_of_one_classifier_give_the_rule_of_the_definition(tmp_path, command):
    logits, labels = classifier_outputs()
    confidence, predicted = softmax(logits, 1).max(1), logits.argmax(1)
    np.savez(tmp_path / "a.npz", logits=logits, labels=labels)
    for name, header, columns in [
        ("b.csv", "label,logit_0,logit_1,logit_2", [labels, *logits.T]),
        ("c.csv", "true_label,pred_label,confidence", [labels, predicted, confidence]),
    ]:
        np.savetxt(tmp_path / name, np.column_stack(columns), delimiter=",", header=header)
    rows, test, wrong = split(600, "calibration"), split(600, "test"), predicted != labels
    cuts = np.sort(confidence[rows])[:-1]
    expected = next(cut for cut in cuts if wrong[rows][confidence[rows] > cut].mean() <= 0.1 + 1e-12)
    for name in ("a.npz", "b.csv", "c.csv"):
        report, folder = command(*SAVED, "method=crc", f"data.path={tmp_path / name}")
        record = Calibration.from_json((folder / "calibration.json").read_text("utf-8"))
        assert record.threshold == pytest.approx(expected, abs=1e-6)
        assert report.rows[0]["held-out risk"] == pytest.approx(wrong[test][confidence[test] > expected].mean())


@pytest.mark.parametrize("grid", ["null", "[0.2,0.5,0.7,0.8]"])
def test_maps_in_a_folder_and_in_an_npz_meet_the_reported_fdr_and_recall(tmp_path, command, grid):
    scores, masks = score_maps()
    np.savez(tmp_path / "a.npz", scores=scores, masks=masks * np.uint8(255))
    for index, (score, mask) in enumerate(zip(scores, masks, strict=True)):
        save(tmp_path / f"maps/{index:02}.png", score * np.uint16(257) if index % 2 else score)
        save(tmp_path / f"truth/{index:02}.png", mask)
    common = *SAVED, "loss=fdr", "alpha=0.3", f"loss.thresholds={grid}"
    [row] = command(*common, f"data.path={tmp_path}/a.npz")[0].rows
    assert [row] == command(*common, f"data.path={tmp_path}/maps", f"data.masks={tmp_path}/truth")[0].rows
    test = split(60, "test")
    flagged, truth = scores[test] / np.float32(255) > np.float32(row["threshold"]), masks[test]
    fdr = [(f & ~t).sum() / max(f.sum(), 1) for f, t in zip(flagged, truth, strict=True)]
    recall = [(f & t).sum() / t.sum() for f, t in zip(flagged, truth, strict=True) if t.any()]
    assert len(recall) < len(fdr)
    assert (row["held-out risk"], row["held-out recall"]) == pytest.approx((np.mean(fdr), np.mean(recall)))


def test_label_sets_report_their_size(tmp_path, command):
    logits, labels = classifier_outputs()
    np.savez(tmp_path / "a.npz", probs=softmax(logits, 1), labels=labels)
    [row] = command(*SAVED, "loss=miscoverage", f"data.path={tmp_path}/a.npz")[0].rows
    sets = softmax(logits, 1)[split(600, "test")] > row["threshold"]
    assert row["held-out set size"] == pytest.approx(sets.sum(1).mean())


@pytest.mark.parametrize(
    ("arrays", "loss", "cause"),
    [
        ({"scores": np.eye(4)[None].repeat(9, 0), "masks": np.ones((9, 4, 4))}, "fdr", "decisions and not scores"),
        ({"scores": np.full((9, 4, 4), 3.0), "masks": np.ones((9, 4, 4))}, "fdr", "from_logits"),
        ({"scores": np.full((9, 4, 4), 0.5), "masks": np.ones((9, 4, 4))}, "selective", "Use loss=fdr"),
        ({"scores": np.full((9, 4, 4), 0.5), "masks": np.ones((9, 5, 5))}, "fdr", "must be alike"),
        ({"probs": np.full(9, 0.5), "labels": np.ones(9)}, "fdr", "Use loss=selective"),
        ({"arr_0": np.ones(9)}, "selective", "It holds arr_0"),
    ],
)
def test_predictions_that_do_not_fit_are_refused(tmp_path, command, arrays, loss, cause):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(ValueError, match=cause):
        command(*SAVED, f"loss={loss}", f"data.path={tmp_path}/a.npz")


def test_a_vacuous_rule_says_so_and_an_earlier_run_is_kept(tmp_path, command):
    logits, labels = classifier_outputs(50)
    np.savez(tmp_path / "a.npz", logits=logits, labels=labels)
    arguments = "experiment=predictions", "method=ltt", "alpha=0.01", f"data.path={tmp_path}/a.npz"
    report, folder = command(*arguments)
    page = (folder / "report.html").read_text("utf-8")
    assert sum("and accepts nothing" in text for text in report.warnings) == page.count("and accepts nothing") == 1
    config = (folder / "config.yaml").read_bytes()
    with pytest.raises(InputError, match="already holds a run"):
        command(*arguments, "seed=1", folder=folder)
    assert (folder / "config.yaml").read_bytes() == config


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_debiasing_finds_group_means_and_keeps_users_text_as_text(tmp_path, command):
    names = ["<script>alert(1)</script>", r"$\frac$"]
    random = np.random.default_rng(0)
    members = random.integers(2, size=200)
    preds, target = random.random(200), random.random(200) + members
    with (tmp_path / "a.csv").open("w", newline="") as file:
        rows = zip(preds, target, np.array(names)[members], strict=True)
        csv.writer(file).writerows([("prediction", "target", "=site"), *rows])
    report, folder = command("experiment=debias", f"data.path={tmp_path}/a.csv", "data.groups=['=site']")
    rows = split(200, "calibration")
    expected = {f"=site: {name}": (target - preds)[rows][members[rows] == k].mean() for k, name in enumerate(names)}
    assert {row["group"]: row["offset"] for row in report.rows} == pytest.approx(expected)
    page = Page((folder / "report.html").read_text("utf-8"))
    assert "script" not in page.tags
    assert names[0] in page.text
    assert report.statement in page.text
    assert {link[:22] for link in page.links} == {"data:image/png;base64,"}
    with (folder / "results.csv").open(encoding="utf-8-sig") as file:
        assert {row["group"] for row in csv.DictReader(file)} == {f"'{name}" for name in expected}


@pytest.mark.parametrize(("error", "warned"), [(0.11, False), (0.25, True)])
def test_only_a_held_out_risk_beyond_chance_gets_a_warning(error, warned):
    def outcomes(share_wrong):
        return SelectiveOutcomes(np.linspace(0.5, 1, 1000), np.arange(1000) >= 1000 * share_wrong)

    calibration = calibrate(outcomes(0.05), 0.1, n_bootstrap=20)
    report = threshold_report(calibration, DataInfo("", "confidence"), SplitMeasurement(outcomes(error)))
    assert any("further above the bound" in warning for warning in report.warnings) == warned
