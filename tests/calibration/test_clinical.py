"""A seeded part of the clinical study. Every tolerance is three standard errors."""

import numpy as np
import pytest
import torch
from sklearn.metrics import precision_score, recall_score

from benchmarks import clinical, data
from benchmarks.validity import holds, study
from lightning_crc import FDRLoss, calibrate

pytestmark = pytest.mark.usefixtures("data_dir", "quiet")


@pytest.fixture(scope="module")
def videos(data_dir):
    return clinical.video_tasks()


def test_learn_then_test_misses_by_frame(videos):
    assert not holds(study(videos[0], "ltt", clinical.VIDEOS, 200), "ltt", 0.2)


@pytest.mark.parametrize("method", ["proved", "ltt"])
def test_the_promise_holds_by_video(videos, method):
    result = study(videos[1], method, clinical.VIDEOS, 200)
    assert holds(result, method, 0.2)
    assert result.usefulness > 0


def test_a_drawn_video_is_its_frames_under_an_id_of_their_own(videos):
    scores, masks, names = data.pranet_videos()
    rows, ids = clinical.draw_units(clinical.rows_by_unit(names), clinical.VIDEOS, np.random.default_rng(0))
    assert len(set(names[rows])) < len(set(ids)) == clinical.VIDEOS
    fed = FDRLoss(thresholds=1001, from_logits=False)(scores[rows], masks[rows], unit=ids)
    assert torch.equal(fed.losses, videos[1].draw(clinical.VIDEOS, np.random.default_rng(0)).losses)


@pytest.mark.parametrize("method", ["proved", "ltt"])
def test_sensitivity_holds_by_patient(method):
    result = study(clinical.xray_task("Infiltration", by_patient=True), method, clinical.PATIENTS, 200)
    assert holds(result, method, 0.1)
    assert result.risk > 0  # Flagging everything would hold too.


@pytest.mark.parametrize(
    ("metric", "method", "risks"),
    [
        ("sensitivity", "proved", (0.098, 0.096, 0.093)),
        ("sensitivity", "ltt", (0.081, 0.065, 0.054)),
        ("precision", "proved", (0.199, 0.188, 0.194)),
        ("NPV", "proved", (0.0186, 0.0194, 0.0191)),
    ],
)
def test_known_risks_on_ecgs(metric, method, risks):
    """The values are means from a separate implementation, over at least as many draws, so their error counts too."""
    for diagnosis, risk in zip(clinical.DIAGNOSES, risks, strict=True):
        task = clinical.ecg_task(diagnosis, metric)
        result = study(task, method, clinical.ECGS, 200)
        assert holds(result, method, task.alpha)
        assert result.risk == pytest.approx(risk, abs=3 * 2**0.5 * result.stderr)


def test_a_rule_is_judged_by_scikit_learns_counts():
    (scores, positive), task = data.ptbxl("IMI"), clinical.ecg_task("IMI", "precision")
    rule = calibrate(task.draw(clinical.ECGS, np.random.default_rng(0)), task.alpha)
    flagged = rule.predict(scores).numpy()
    assert task.judge(rule) == pytest.approx(
        (1 - precision_score(positive, flagged), 1, recall_score(positive, flagged))
    )


def test_recall_at_a_precision_beside_mapie():
    theirs = clinical.mapie_study("NORM", clinical.ECGS, 40)
    proved, tested = (study(clinical.ecg_task("NORM", "precision"), one, clinical.ECGS, 40) for one in clinical.METHODS)
    assert holds(theirs, "ltt", 0.2)
    assert proved.usefulness > tested.usefulness > theirs.usefulness > 0
