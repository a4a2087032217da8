"""Which columns are read as what, and the advice where that is not plain."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit, softmax

from lightning_crc.experiments.errors import InputError
from tests.experiments.conftest import classifier_outputs
from tests.experiments.tabular import (
    DECIDED,
    NOISE,
    OTHER,
    SEX,
    Y_OTHER,
    N,
    P,
    Y,
    advice,
    everything,
    load,
    words,
    write,
)

TOP = np.maximum(P, 1 - P)
PLAIN = [
    {"y_true": Y, "y_prob": P},
    {"y_true": Y, "y_pred": P},
    {"y_test": Y, "y_pred": DECIDED, "y_pred_proba": P},
    {"id": range(N), "fold": np.arange(N) % 5, "target": Y, "oof_proba": P},
    {"Diagnosis": words(Y, "B", "M"), "radius": NOISE, "Probability_Malignant": P},
    {"GroundTruth": words(Y, "NORMAL", "PNEUMONIA"), "PredictedProbability": P},
    {"Outcome": words(Y, "No", "Yes"), "sex": SEX, "Risk (%)": [f"{100 * p}%" for p in P]},
    {"class": words(Y, "cat", "dog"), "P(dog)": P},
    {"actual": 2 * Y - 1, "xgb_prob": P},
    {"cancer": Y, "cancer_prob": P, "age": (NOISE * 90).round()},
    {"label": [f"{y:.0e}" for y in Y], "prob": P},
    {"label": Y, "prob": P, "diagnosis": words(Y, "B", "M")},
]
# The columns, the cause, and the advice that reads Y and P.
UNSETTLED = [
    ({"sex": SEX, "died": Y, "m1": P}, "plainly the truth", ["data.target=died", "data.score=m1"]),
    ({"y_true": Y, "lr_prob": OTHER, "xgb_prob": P}, "either could be meant", ["data.score=xgb_prob"]),
    ({"label": Y, "Model A": OTHER, "Net (v2), é": P}, "plainly the score", ['data.score="Net (v2), é"']),
    ({"label": Y, "gleason_score": (NOISE * 9).round(), "resnet": P}, "plainly the score", ["data.score=resnet"]),
    ({"label": Y, "score": (NOISE * 15).round(), "xgb": P}, "not a probability", ["data.score=xgb"]),
    ({"label": Y, "prob_neg": 1 - P, "prob_pos": P}, "either could be meant", ["data.score=prob_pos"]),
    ({"label": Y, "p_value": NOISE, "m": P}, "plainly the score", ["data.score=m"]),
    ({"outcome": Y_OTHER, "diagnosis": Y, "prob": P}, "either could be meant", ["data.target=diagnosis"]),
    ({"outcome": Y_OTHER, "cancer": Y, "cancer_prob": P}, "truth may be in", ["data.target=cancer"]),
    ({"label": Y + 1, "prob": P}, "which is the positive", ["data.positive=2"]),
    ({"label": words(Y, "LUAD", "LUSC"), "prob": P}, "which is the positive", ["data.positive=lusc"]),
    ({"diagnosis": words(Y, "M", "B"), "prob_benign": P}, "which is the positive", ["data.positive=b"]),
    ({"label": 1 - Y, "prob_normal": P}, "which is the positive", ["data.positive=0"]),
    ({"label": 1 - Y, "prob": P}, "wrong way round", ["data.positive=0"]),
    ({"label": DECIDED, "probability": P, "groundtruth": Y}, "may be in 'groundtruth'", ["data.target=groundtruth"]),
    ({"label": (P > 0.3) * 1, "prob": P, "sex": SEX, "biopsy": Y}, "may be in 'biopsy'\\.", ["data.target=biopsy"]),
    (
        {"label": Y, "prediction": DECIDED, "confidence": P},
        "of a class",
        ["data.score=confidence", "data.prediction=null"],
    ),
]


@pytest.mark.parametrize("columns", PLAIN, ids=",".join)
def test_usual_names_are_read_without_a_warning(tmp_path, columns):
    data = load(write(tmp_path / "a.csv", columns))
    scores, target = everything(data)
    assert scores == pytest.approx(P)
    assert target.tolist() == Y.tolist()
    assert (data.info.task, data.info.columns, data.info.notes, data.info.doubts) == ("classification", 1, [], {})


@pytest.mark.parametrize(("columns", "cause", "right"), UNSETTLED, ids=[",".join(case[0]) for case in UNSETTLED])
def test_a_doubtful_table_is_refused_with_advice_that_runs(tmp_path, command, columns, cause, right):
    path = write(tmp_path / "a.csv", columns)
    with pytest.raises(InputError) as caught:
        load(path)
    assert all(name in str(caught.value) for name in columns)
    lines = advice(cause, load, path)
    assert right in lines
    for line in lines:
        load(path, *line)
    scores, target = everything(load(path, *right))
    assert (scores.tolist(), target.tolist()) == (P.tolist(), Y.tolist())
    command("experiment=predictions", f"data.path={path}", "loss=sensitivity", *right)


@pytest.mark.parametrize(
    "columns",
    [
        {"label": Y, "answer": DECIDED, "prob": TOP},
        {"label": DECIDED, "score": TOP, "true_label": Y},
        {"label": DECIDED, "score": TOP, "gt": Y},
    ],
    ids=",".join,
)
def test_a_score_that_is_the_top_labels_confidence_is_noticed(tmp_path, columns):
    path = write(tmp_path / "a.csv", columns)
    data = load(path, *advice("predicted label|either could", load, path)[0])
    assert data.info.task == "confidence"
    assert everything(data)[1].tolist() == (Y == DECIDED).tolist()


def test_a_contradiction_that_the_settings_insist_on_stays_a_warning(tmp_path):
    path = write(tmp_path / "a.csv", {"label": DECIDED, "probability": P, "groundtruth": Y})
    assert "data.target=groundtruth" in load(path, "data.target=label").info.notes[0]
    assert "every row" in load(write(path, {"label": DECIDED, "prob": P})).info.notes[0]
    assert "'gt' differs" in load(write(path, {"label": Y, "prob": P, "gt": Y_OTHER})).info.notes[0]
    assert "not from prob_v2" in load(write(path, {"label": Y, "prob": P, "prob_v2": OTHER})).info.notes[0]
    assert "add up to 1" in load(write(path, {"label": Y, "prob_0": OTHER, "prob_1": P})).info.notes[0]


@pytest.mark.parametrize("name", ["prob_{}", "{}_proba", "oof_pred_{}", "Probability ({})", "{}"])
def test_a_column_for_each_class_is_matched_by_name(tmp_path, name):
    logits, labels = classifier_outputs()
    probs, names = softmax(logits, 1), ("Cat", "Sea lion", "High risk")
    columns = {"truth": words(labels, *names)} | {name.format(names[k]): probs[:, k] for k in (2, 0, 1)}
    data = load(write(tmp_path / "a.csv", columns))
    scores, target = everything(data)
    assert scores.tolist() == probs[:, [2, 0, 1]].tolist()
    assert words(target.astype(int), *data.info.class_names).tolist() == columns["truth"].tolist()
    assert not data.info.notes


def test_numbered_labels_go_with_listed_columns_in_order(tmp_path):
    logits, labels = classifier_outputs()
    probs = softmax(logits, 1)
    path = write(tmp_path / "a.csv", {"label": labels} | dict(zip(("cat", "dog", "owl"), probs.T, strict=True)))
    assert everything(load(path, *advice("plainly the score", load, path)[0]))[0].tolist() == probs.tolist()


def test_the_positive_of_two_class_columns_comes_last(tmp_path):
    path = write(tmp_path / "a.csv", {"diagnosis": words(Y, "B", "M"), "Prob_Malignant": P, "Prob_Benign": 1 - P})
    data = load(path)
    assert (data.info.class_names, data.info.facts["Positive class"]) == (("B", "M"), "M")
    assert everything(data)[0][:, 1].tolist() == P.tolist()
    assert load(path, "data.positive=B").info.class_names == ("M", "B")


def test_classes_in_another_order_or_taken_from_the_model_are_noticed(tmp_path):
    logits, labels = classifier_outputs()
    np.savez(tmp_path / "a.npz", logits=logits, labels=(labels + 1) % 3)
    assert "another order" in load(tmp_path / "a.npz").info.notes[0]
    np.savez(tmp_path / "a.npz", logits=logits, labels=logits.argmax(1), expert=labels)
    assert advice("may be in 'expert'", load, tmp_path / "a.npz")[0] == ["data.target=expert"]


@pytest.mark.parametrize(("name", "scores", "scale"), [("prob", logit(P), 0), ("marker", 50 + 100 * P, 1)])
def test_other_scales_reach_the_loss_once_they_are_declared(tmp_path, command, name, scores, scale):
    path = write(tmp_path / "a.csv", {"label": Y, name: scores})
    lines = advice("not a probability|plainly the score", load, path)
    assert [line[-1] for line in lines] == ["loss.from_logits=true", "loss.scale=raw"]
    command("experiment=predictions", f"data.path={path}", "loss=sensitivity", *lines[scale])


@pytest.mark.parametrize(
    ("label", "score"), [("{}", "{}_pred"), ("true_{}", "prob_{}"), ("{} label", "P({})"), ("{}_gt", "{}")]
)
def test_several_labels_pair_by_name_in_any_order(tmp_path, label, score):
    titles = [label.format("Mass"), label.format("Pleural Mass"), score.format("Pleural Mass"), score.format("Mass")]
    path = write(tmp_path / "a.csv", dict(zip(titles, (Y, Y_OTHER, OTHER, P), strict=True)) | {"sex": SEX})
    listed = f"data.target=[{titles[0]},{titles[1]}]", f'data.score=["{titles[2]}","{titles[3]}"]'
    for arguments in ((), listed[:1], listed):
        data = load(path, *arguments)
        scores, target = everything(data)
        assert (scores.T.tolist(), target.T.tolist()) == ([P.tolist(), OTHER.tolist()], [Y.tolist(), Y_OTHER.tolist()])
        assert (data.info.task, data.info.columns, data.info.notes) == ("binary", 2, [])
    assert len(list(data.batches("calibration"))) == 1
    assert everything(load(path, f"data.target={titles[0]}"))[0].tolist() == P.tolist()


def test_several_models_of_several_labels_need_a_choice(tmp_path):
    columns = {"a": Y, "b": Y_OTHER, "m1_prob_a": NOISE, "m1_prob_b": NOISE, "m2_prob_b": OTHER, "m2_prob_a": P}
    path = write(tmp_path / "a.csv", columns)
    assert everything(load(path, *advice("No one score", load, path)[1]))[0].T.tolist() == [P.tolist(), OTHER.tolist()]


def test_uncertain_labels_are_left_out_only_when_asked(tmp_path):
    path = write(tmp_path / "a.csv", {"a": np.where(NOISE < 0.1, -1, Y), "b": Y_OTHER, "a_prob": P, "b_prob": OTHER})
    with pytest.raises(InputError, match=r"data\.ignore_index"):
        load(path)
    assert (everything(load(path, "data.ignore_index=-1"))[1] == -1).sum() == (NOISE < 0.1).sum()


@pytest.mark.skipif("LIGHTNING_CRC_DATA" not in os.environ, reason="LIGHTNING_CRC_DATA is not set")
def test_chest_x_rays_and_ecgs_are_read_as_downloaded():
    folder = Path(os.environ["LIGHTNING_CRC_DATA"])
    frame = pd.read_csv(folder / "nih_chestxray.csv")
    assert list(load(folder / "nih_chestxray.csv").info.doubts.values()) == ["Set data.unit=PatientId."]
    data = load(folder / "nih_chestxray.csv", "data.unit=PatientId")
    (scores, target), names = everything(data), list(data.info.class_names)
    assert scores == pytest.approx(frame[[f"{name}_pred" for name in names]].to_numpy())
    assert (target == frame[names].to_numpy()).all()
    assert (len(names), len(set(data.info.units)), data.info.names[0]) == (14, 529, frame.Image[0])
    info = load(folder / "ptbxl.npz").info
    assert (info.columns, info.class_names) == (71, tuple(np.load(folder / "ptbxl.npz")["class_names"]))
