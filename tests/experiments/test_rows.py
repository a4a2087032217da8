"""Units, copies and split columns in tables and arrays."""

import numpy as np
import pytest
from scipy.special import logit

from lightning_crc.experiments.errors import InputError
from tests.experiments.tabular import NOISE, SEX, N, P, Y, advice, everything, load, words, write

IDS = np.arange(N) // 3


def units_of(data, part):
    return {data.info.units[index] for index in data.splits[part]}


@pytest.mark.parametrize(
    ("name", "noun"), [("PatientID", "patient"), ("subject", "patient"), ("video_name", "video"), ("slide_id", "unit")]
)
def test_a_repeated_id_is_a_doubt_until_it_is_the_unit(tmp_path, name, noun):
    path = write(tmp_path / "a.csv", {name: IDS, "label": Y, "prob": P})
    assert list(load(path).info.doubts.values()) == [f"Set data.unit={name}."]
    data = load(path, f"data.unit={name}")
    assert (data.info.doubts, data.info.unit_name, data.info.names[4]) == ({}, noun, "1 (line 6)")
    assert len(units_of(data, "calibration")) == len(units_of(data, "calibration") - units_of(data, "test")) == 70


def test_a_unit_smaller_than_the_patient_leaves_the_doubt(tmp_path):
    path = write(tmp_path / "a.csv", {"patient": IDS // 2, "scan": IDS, "label": Y, "prob": P})
    assert list(load(path, "data.unit=scan").info.doubts.values()) == ["Set data.unit=patient."]


@pytest.mark.parametrize("scores", [P.round(1), P.round(2), P.round(3), P.round(4), (P * 7).round() / 7.3, P])
def test_ties_and_facts_about_patients_are_no_doubt(tmp_path, scores):
    columns = {"patient_id": range(N), "patient_age": IDS, "case": Y, "label": Y, "prob": scores}
    assert not load(write(tmp_path / "a.csv", columns)).info.doubts


def test_copied_rows_and_maps_are_a_doubt(tmp_path):
    twice = [*range(N), *range(20)]
    [why] = load(write(tmp_path / "a.csv", {"label": Y[twice], "prob": P[twice]})).info.doubts
    assert why.startswith("20 of the 320")
    maps = P.reshape(-1, 2, 5)[[*range(30), 0]]
    np.savez(tmp_path / "a.npz", scores=maps, masks=maps > 0.75)
    info = load(tmp_path / "a.npz").info
    assert "data.unit=" in info.doubts["1 of the 31 examples are copies of others"]
    assert (info.facts["Foreground"], info.columns) == (f"{(maps > 0.75).mean():.1%}", None)


@pytest.mark.parametrize(
    ("name", "values", "used"),
    [
        ("split", ("train", "val", "test"), [2]),
        ("Set", ("Training", "Validation", "Training"), [1]),
        ("cohort", ("train", "holdout", "test"), [1, 2]),
        ("is_train", ("True", "False", "True"), [1]),
        ("split", ("train", "calibration", "test"), [1, 2]),
    ],
)
def test_training_rows_never_calibrate(tmp_path, name, values, used):
    part = np.arange(N) % 3
    columns = {name: words(part, *values), "label": Y, "prob": np.where(part == 0, "", P)}
    data = load(write(tmp_path / "a.csv", columns))
    assert everything(data)[0].tolist() == P[np.isin(part, used)].tolist()
    assert "left out" in data.info.facts["Split column"]
    if "calibration" in values:
        assert next(data.batches("calibration"))[0].tolist() == P[part == 1].tolist()


def test_a_split_column_that_is_not_plain_is_never_ignored(tmp_path):
    path = write(tmp_path / "a.csv", {"split": words(IDS % 2, "train", "external"), "label": Y, "prob": P})
    assert everything(load(path, *advice("not plain", load, path)[0]))[0].tolist() == P[IDS % 2 == 1].tolist()
    with pytest.raises(InputError, match="held-out values"):
        load(path, "data.parts=train")
    assert "data.parts" in load(write(path, {"split": IDS % 2, "label": Y, "prob": P})).info.notes[0]
    with pytest.raises(InputError, match="only training rows"):
        load(write(path, {"split": ["train"] * N, "label": Y, "prob": P}))


def test_a_patient_with_training_rows_is_left_out(tmp_path):
    np.savez(tmp_path / "a.npz", patient=IDS, split=np.where(np.arange(N) < 100, "train", "test"), labels=Y, probs=P)
    data = load(tmp_path / "a.npz", "data.unit=patient")
    assert (everything(data)[0].tolist(), data.info.names[0]) == (P[102:].tolist(), "34 (index 102)")


def test_debiasing_names_its_own_settings(tmp_path):
    path = write(tmp_path / "a.csv", {"patient": IDS, "prediction": logit(P), "target": Y, "sex": SEX, "x": NOISE})
    info = load(path, "data.groups=sex", experiment="debias").info
    assert "method.from_logits=true" in info.notes[0]
    assert "Rescale" in info.notes[0]
    assert list(info.doubts.values()) == ["Set data.unit=patient."]
    data = load(path, "data.groups=sex", "method.from_logits=true", "data.unit=patient", experiment="debias")
    assert (data.info.notes, data.info.doubts) == ([], {})
    assert sorted(IDS[data.splits["calibration"] + data.splits["test"]]) == list(range(100))


@pytest.mark.parametrize(
    "parts", [("Training cohort", "Internal validation", "External test"), ("train", "test", "site B")], ids=",".join
)
def test_training_rows_are_left_out_whatever_the_column_and_the_other_parts_are_called(tmp_path, parts):
    path = write(tmp_path / "a.csv", {"cohort": words(np.arange(N) % 3, *parts), "label": Y, "prob": P})
    first_line = advice("played no part in training", load, path)[0]
    assert everything(load(path, *first_line))[0].tolist() == P[1::3].tolist()


@pytest.mark.parametrize(("title", "values"), [("group", ("Training set", "Test set")), ("in_training", ("yes", "no"))])
def test_training_rows_are_left_out_under_longer_names(tmp_path, title, values):
    path = write(tmp_path / "a.csv", {title: words(np.arange(N) % 2, *values), "label": Y, "prob": P})
    assert everything(load(path))[0].tolist() == P[1::2].tolist()


def test_a_train_among_other_things_is_no_split(tmp_path):
    objects = words(np.arange(N) % 3, "train", "bus", "test tube")
    assert len(load(write(tmp_path / "a.csv", {"object": objects, "label": Y, "prob": P})).info.names) == N
