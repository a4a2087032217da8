"""A run's rule on new tables and arrays, against the stored threshold in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.finished_run import FinishedRun
from lightning_crc.experiments.tasks.apply_tables import apply_to_table
from tests.experiments.conftest import classifier_outputs
from tests.experiments.tabular import DECIDED, NOISE, OTHER, Y_OTHER, N, P, Y, advice, words, write

NEW = NOISE.astype(np.float32)


@pytest.fixture
def finish(tmp_path, command):
    def call(source, *arguments):
        path = write(tmp_path / "old.csv", source) if isinstance(source, dict) else source
        return FinishedRun.open(command("experiment=predictions", f"data.path={path}", *arguments)[1])

    return call


@pytest.fixture
def decide(tmp_path):
    def call(run, source, **overrides):
        path = write(tmp_path / "new.csv", source) if isinstance(source, dict) else source
        apply_to_table(run, path, tmp_path, **overrides)
        return pd.read_csv(tmp_path / "decisions.csv", dtype=str)

    return call


def test_decisions_have_the_class_names_and_users_text_stays_text(finish, decide):
    run = finish({"diagnosis": words(Y, "B", "M"), "m1": OTHER, "m2": P}, "data.score=m2", "loss=sensitivity")
    frame = decide(run, {"=id": ["=1+1", "-1+1", "-1.5"] * 100, "M2": NEW, "m1": P, "decision": Y})
    assert list(frame) == ["'=id", "M2", "m1", "decision", "new_decision"]
    assert frame["'=id"][:3].tolist() == ["'=1+1", "'-1+1", "-1.5"]
    assert frame.new_decision.tolist() == np.where(run.calibration.cut < NEW, "M", "B").tolist()
    assert advice("no 'm2', which the run read", decide, run, {"id": range(N), "m3": NEW}) == [["data.score=m3"]]
    assert decide(run, {"m3": NEW, "id": range(N)}, score="m3").decision.equals(frame.new_decision)
    assert decide(run, {"m2": NEW}).decision.equals(frame.new_decision)
    with pytest.raises(InputError, match="named otherwise"):
        decide(run, {"logit": NEW, "id": range(N)}, score="logit")
    with pytest.raises(InputError, match="another class's"):
        decide(run, {"prob_benign": NEW, "id": range(N)}, score="prob_benign")


def test_each_label_gets_a_column_whatever_the_order(finish, decide):
    run = finish({"a": Y, "b": Y_OTHER, "b_pred": OTHER, "a_pred": P}, "loss=sensitivity")
    for frame in (
        decide(run, {"b_pred": P, "a_pred": NEW}),
        decide(run, {"prob_b": P, "prob_a": NEW}, score=["prob_b", "prob_a"]),
    ):
        assert frame.decision_a.tolist() == np.where(run.calibration.cut[0] < NEW, "yes", "no").tolist()
        assert frame.decision_b.tolist() == np.where(run.calibration.cut[1] < P.astype("f"), "yes", "no").tolist()


def test_a_classifier_abstains_on_arrays_and_on_confidences(tmp_path, finish, decide):
    logits, labels = classifier_outputs()
    probs, names = softmax(logits, 1).astype(np.float32), ("cat", "dog", "owl")
    np.savez(tmp_path / "old.npz", probs=probs, labels=labels, class_names=names)
    np.save(tmp_path / "new.npy", probs)
    top = {"prediction": words(probs.argmax(1), *names), "confidence": probs.max(1)}
    for old, new in ((tmp_path / "old.npz", tmp_path / "new.npy"), ({"label": words(labels, *names)} | top, top)):
        run = finish(old, "method=crc")
        expected = np.where(probs.max(1) > run.calibration.cut, top["prediction"], "abstain")
        assert decide(run, new).decision.tolist() == expected.tolist()
        assert 0 < (expected == "abstain").mean() < 1


def test_triage_answers_yes_no_or_unsure(finish, decide):
    run = finish(
        {"label": Y, "pred": DECIDED, "prob": P}, "loss=sensitivity", "triage.loss=specificity", "triage.alpha=0.1"
    )
    expected = np.select([run.rule.rule_in.cut < NEW, run.rule.rule_out.cut < NEW], ["yes", "unsure"], "no")
    assert decide(run, {"prob": NEW}).decision.tolist() == expected.tolist()
    assert len(set(expected)) == 3


def test_arrays_of_maps_give_masks(tmp_path, finish):
    np.savez(tmp_path / "old.npz", scores=P.reshape(-1, 2, 3), masks=Y.reshape(-1, 2, 3))
    np.savez(tmp_path / "new.npz", scores=NEW.reshape(3, 10, 10), names=["a", "b", "c"])
    run = finish(tmp_path / "old.npz", "loss=fnr", "alpha=0.3")
    apply_to_table(run, tmp_path / "new.npz", tmp_path)
    with np.load(tmp_path / "masks.npz") as written:
        assert (written["masks"].ravel() == (run.calibration.cut < NEW)).all()
        assert written["names"].tolist() == ["a", "b", "c"]
    with pytest.raises(InputError, match="in the run"):
        apply_to_table(run, write(tmp_path / "new.csv", {"scores": NEW}), tmp_path)
