"""The settings that say which population a promise is about, against the library and against plain NumPy."""

import csv
import re
import shutil

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from omegaconf import OmegaConf
from scipy.special import expit

from lightning_crc import (
    Calibration,
    Debiasing,
    FDRLoss,
    FNRLoss,
    MiscoverageLoss,
    NPVLoss,
    PrecisionLoss,
    SensitivityLoss,
    SpecificityLoss,
    calibrate,
)
from lightning_crc.experiments.datasets import saved
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.run import run
from tests.experiments.conftest import classifier_outputs
from tests.experiments.tabular import everything, load, words, write
from tests.release import cases
from tests.release.observe import FIXTURES

N = 1200
_random = np.random.default_rng(0)
LABELS = _random.integers(2, size=N)
IS_HARD = _random.random(N) < 0.3
LOGITS = (_random.normal(size=N) + (2 * LABELS - 1) * np.where(IS_HARD, 0.8, 2.5)).round(4)
WEIGHTS = np.where(IS_HARD, 1.0, 0.125)
# Interleaved, so that a weight which is taken by its place in a split lands on another row.
IS_TEST = np.arange(N) % 3 == 0
COLUMNS = {"logit": LOGITS, "label": LABELS, "w": WEIGHTS, "split": np.where(IS_TEST, "test", "calibration")}


@pytest.fixture(autouse=True)
def _skip_rendering(monkeypatch):
    """The figures are still built. Turning them into pixels would take most of the time."""
    monkeypatch.setattr(Figure, "savefig", lambda *arguments, **options: None)


@pytest.fixture
def on_table(tmp_path, command):
    """Run on ``COLUMNS``, of which keywords replace some. None leaves one out."""

    def call(*arguments, **changed):
        columns = {title: column for title, column in (COLUMNS | changed).items() if column is not None}
        return command("experiment=predictions", f"data.path={write(tmp_path / 'a.csv', columns)}", *arguments)

    return call


def record_in(folder, name="calibration.json"):
    return Calibration.from_json((folder / name).read_bytes())


def results_in(folder):
    with (folder / "results.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def section(report, title):
    [found] = [section for section in report.sections if section.title == title]
    return found


def filled(loss, scores=LOGITS, labels=LABELS, **columns):
    """Give a loss the calibration rows."""
    rows = ~IS_TEST[: len(labels)]
    columns = {name: torch.tensor(column[rows]) for name, column in columns.items()}
    loss.update(torch.tensor(scores[rows]).float(), torch.tensor(labels[rows]), **columns)
    return loss


def flags(record, scores=LOGITS):
    return record.predict(torch.tensor(scores).float()).numpy()


def weighted_share(marked, among):
    return np.average(marked[among & IS_TEST], weights=WEIGHTS[among & IS_TEST])


def shares_at(prevalence, marked):
    """Give the shares of all cases in use that are marked and positive, and marked and negative."""
    positive = prevalence * marked[IS_TEST & (LABELS == 1)].mean()
    negative = (1 - prevalence) * marked[IS_TEST & (LABELS == 0)].mean()
    return positive, negative


@pytest.mark.parametrize(("name", "loss"), [("sensitivity", SensitivityLoss), ("specificity", SpecificityLoss)])
def test_weights_give_the_rule_of_the_library_across_batches(on_table, monkeypatch, name, loss):
    monkeypatch.setattr(saved, "BATCH_ROWS", 70)
    _, folder = on_table(f"loss={name}", "data.weight=w")
    expected = calibrate(filled(loss(), weight=WEIGHTS), 0.1)
    assert record_in(folder).cut == expected.cut != calibrate(filled(loss()), 0.1).cut
    assert record_in(folder).statement == expected.statement


def test_weights_follow_their_units(on_table):
    patients = np.arange(N) // 6 * 3 + np.arange(N) % 3
    weights = WEIGHTS[patients]
    _, folder = on_table("loss=sensitivity", "data.weight=w", "data.unit=patient", patient=patients, w=weights)
    ids = [str(patient) for patient in patients[~IS_TEST]]
    loss = SensitivityLoss()
    loss.update(torch.tensor(LOGITS[~IS_TEST]), torch.tensor(LABELS[~IS_TEST]), unit=ids, weight=weights[~IS_TEST])
    assert record_in(folder).cut == calibrate(loss, 0.1).cut


def test_held_out_risk_and_costs_are_weighted(on_table):
    report, folder = on_table("loss=sensitivity", "data.weight=w")
    flagged = flags(record_in(folder))
    [row] = report.rows
    assert row["held-out risk"] == pytest.approx(weighted_share(~flagged, LABELS == 1))
    assert row["held-out false alarms"] == pytest.approx(weighted_share(flagged, LABELS == 0))
    assert row["held-out flagged"] == pytest.approx(weighted_share(flagged, IS_TEST))
    [shown] = section(report, "Held-out results, weighted").rows
    assert shown["false alarms at 0.5"].startswith(f"{weighted_share(LOGITS > 0, LABELS == 0):.1%} (")
    assert "on the held-out data, weighted" in report.opening[1]


def test_the_share_that_triage_leaves_unsure_is_weighted(on_table):
    report, folder = on_table("loss=sensitivity", "triage.loss=specificity", "alpha=0.04", "data.weight=w")
    rule_in = record_in(folder, "rule_in.json")
    assert rule_in.cut == calibrate(filled(SpecificityLoss(), weight=WEIGHTS), 0.04).cut
    unsure = flags(record_in(folder)) & ~flags(rule_in)
    assert unsure.any()
    assert report.rows[0]["held-out unsure"] == pytest.approx(weighted_share(unsure, IS_TEST))


def test_label_sets_are_weighted_in_each_true_class(on_table):
    logits, labels = classifier_outputs(N)
    scores = {f"logit_{index}": logits[:, index] for index in range(3)}
    report, folder = on_table("loss=miscoverage", "data.weight=w", logit=None, label=labels, **scores)
    record = record_in(folder)
    assert record.cut == calibrate(filled(MiscoverageLoss(), logits, labels, weight=WEIGHTS), 0.1).cut
    covered = flags(record, logits)[np.arange(N), labels]
    shown = [row["right"].split()[0] for row in section(report, "Held-out results by true class, weighted").rows]
    assert shown == [f"{weighted_share(covered, labels == label):.1%}" for label in range(3)]


def score_maps(n=240):
    """Give maps of which the hard ones are noisier, and every second has nothing to find and low scores."""
    random = np.random.default_rng(1)
    masks = random.random((n, 6, 6)) < 0.4
    masks[::2] = False
    logits = random.normal(size=masks.shape) + (2 * masks - 1) * np.where(IS_HARD[:n], 0.5, 1.5)[:, None, None]
    logits[::2] -= 6
    return logits.astype(np.float32), masks


@pytest.fixture
def on_maps(tmp_path, command):
    def call(*arguments, w=WEIGHTS[:240]):
        logits, masks = score_maps()
        np.savez(tmp_path / "a.npz", logits=logits, masks=masks, w=w, split=COLUMNS["split"][:240])
        return command("experiment=predictions", f"data.path={tmp_path}/a.npz", *arguments)

    return call


def test_weights_in_an_array_weigh_masks_and_their_recall(on_maps):
    logits, masks = score_maps()
    report, folder = on_maps("loss=fnr", "loss.empty=skip", "data.weight=w")
    record = record_in(folder)
    assert record.cut == calibrate(filled(FNRLoss(empty="skip"), logits, masks, weight=WEIGHTS[:240]), 0.1).cut
    rows = np.flatnonzero(IS_TEST[:240] & masks.any((1, 2)))
    flagged = flags(record, logits)
    recalls = [flagged[row][masks[row]].mean() for row in rows]
    assert report.rows[0]["held-out recall"] == pytest.approx(np.average(recalls, weights=WEIGHTS[rows]))


def test_fdr_can_leave_out_the_maps_without_flags(on_maps):
    logits, masks = score_maps()
    report, folder = on_maps("loss=fdr", "loss.empty=skip", "method.n_bootstrap=20")
    record = record_in(folder)
    assert record.cut == calibrate(filled(FDRLoss(empty="skip"), logits, masks), 0.1, n_bootstrap=20).cut
    flagged = flags(record, logits)
    rates = [(~masks[row][flagged[row]]).mean() for row in np.flatnonzero(IS_TEST[:240]) if flagged[row].any()]
    assert len(rates) < IS_TEST[:240].sum()
    assert report.rows[0]["held-out risk"] == pytest.approx(np.mean(rates))
    [worst, *_] = section(report, "The worst held-out cases").rows
    assert worst["False discovery rate"] == f"{max(rates):.1%}"


@pytest.mark.parametrize(
    ("arguments", "fix"),
    [
        ("loss=fdr", "Set loss.empty=skip"),
        ("loss=fnr triage.loss=fdr", "its own, with loss=fdr loss.empty=skip"),
    ],
)
def test_a_rate_that_empty_maps_lower_names_the_setting_that_skips_them(on_maps, arguments, fix):
    report, _ = on_maps(*arguments.split(), "method=crc", "method.n_bootstrap=5")
    assert any(fix in warning for warning in report.warnings)


def test_fdr_without_the_empty_maps_names_the_method_that_proves_it(on_maps):
    arguments = "loss=fdr", "loss.empty=skip", "alpha=0.4"
    with pytest.raises(InputError, match=r"loss.empty=skip.*ltt"):
        on_maps(*arguments, "method=proved")
    _, folder = on_maps(*arguments, "method=ltt")
    assert record_in(folder).cut == calibrate(filled(FDRLoss(empty="skip"), *score_maps()), 0.4, method="ltt").cut
    assert np.isfinite(record_in(folder).cut)


@pytest.mark.parametrize("method", ["proved", "ltt"])
@pytest.mark.parametrize(("name", "loss", "prevalence"), [("precision", PrecisionLoss, 0.1), ("npv", NPVLoss, 0.8)])
def test_a_prevalence_gives_the_rule_of_the_library(on_table, name, loss, prevalence, method):
    _, folder = on_table(f"loss={name}", f"loss.prevalence={prevalence}", f"method={method}", "alpha=0.3")
    expected = calibrate(filled(loss(prevalence=prevalence)), 0.3, method=method)
    assert record_in(folder).cut == expected.cut != calibrate(filled(loss()), 0.3, method=method).cut
    assert np.isfinite(expected.cut)


def test_held_out_risk_and_costs_are_at_the_prevalence(on_table):
    report, folder = on_table("loss=precision", "loss.prevalence=0.1", "alpha=0.3")
    true, false = shares_at(0.1, flags(record_in(folder)))
    [row] = report.rows
    assert row["held-out risk"] == pytest.approx(false / (true + false))
    assert row["held-out flagged"] == pytest.approx(true + false)
    true, false = shares_at(0.1, LOGITS > 0)
    [shown] = section(report, "Held-out results, at a prevalence of 10%").rows
    at_half = next(cell for heading, cell in shown.items() if heading.endswith("at 0.5"))
    assert at_half.startswith(f"{false / (true + false):.1%}")


def test_in_triage_the_prevalence_is_that_of_the_rule_in(on_table):
    triage = "loss=sensitivity", "alpha=0.02", "triage.loss=precision", "triage.alpha=0.3"
    report, folder = on_table(*triage, "loss.prevalence=0.1")
    rule_in = record_in(folder, "rule_in.json")
    assert rule_in.cut == calibrate(filled(PrecisionLoss(prevalence=0.1)), 0.3, method="proved").cut
    unsure = flags(record_in(folder)) & ~flags(rule_in)
    assert unsure.any()
    assert report.rows[0]["held-out unsure"] == pytest.approx(sum(shares_at(0.1, unsure)))
    assert report.sections[0].title == "Held-out triage, at a prevalence of 10%"
    assert report.sections[1].title.endswith("rule-out alone, at the data's own prevalence")


def test_one_prevalence_for_two_named_classes_needs_the_positive_one(on_table):
    named = {"logit": None, "label": words(LABELS, "well", "ill"), "logit_ill": LOGITS, "logit_well": np.zeros(N)}
    arguments = "loss=precision", "loss.prevalence=0.1", "alpha=0.3"
    with pytest.raises(InputError, match=r"which class has loss.prevalence=0.1. Set data.positive"):
        on_table(*arguments, **named)
    _, folder = on_table(*arguments, "data.positive=ill", **named)
    assert record_in(folder).cut == calibrate(filled(PrecisionLoss(prevalence=0.1)), 0.3).cut


def test_listed_prevalences_go_to_the_classes_in_the_order_of_the_report(on_table):
    named = {"logit": None, "label": words(LABELS, "well", "ill"), "logit_well": np.zeros(N), "logit_ill": LOGITS}
    report, folder = on_table("loss=precision", "loss.prevalence=[0.9,0.1]", "alpha=0.3", **named)
    assert {row["name"]: row["prevalence"] for row in report.rows} == {"well": 0.9, "ill": 0.1}
    expected = calibrate(filled(PrecisionLoss(prevalence=0.1)), 0.3)
    assert flags(record_in(folder), np.column_stack([np.zeros(N), LOGITS]))[:, 1].tolist() == flags(expected).tolist()


def test_the_ladder_gives_the_rule_of_the_library(on_table):
    bunched = LOGITS / 1000 - 4
    _, folder = on_table("loss=npv", "method=ltt", "method.procedure=ladder", logit=bunched)
    expected = calibrate(filled(NPVLoss(), bunched), 0.1, method="ltt", procedure="ladder")
    assert record_in(folder).cut == expected.cut
    assert 0.2 < flags(expected, bunched).mean() < 0.8


def test_the_statement_names_the_setting_for_a_prevalence(on_table, command, tmp_path, capsys):
    report, folder = on_table("loss=precision")
    assert "give loss.prevalence." in report.statement
    command("experiment=apply", f"run={folder}", f"data.path={tmp_path}/a.csv")
    assert "give loss.prevalence." in capsys.readouterr().out


def with_cell(row, cell):
    column = WEIGHTS.astype(object)
    column[row] = cell
    return column


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        (with_cell(3, 1.5), r"must lie in \[0, 1\], but holds '1.5' \(line 5\)"),
        (with_cell(3, -0.1), r"must lie in \[0, 1\], but holds '-0.1' \(line 5\)"),
        (with_cell([3, 7], "nan"), r"one number in each row, but holds 'nan' \(line 5\), 'nan' \(line 9\)"),
        (with_cell(3, ""), r"one number in each row, but holds '' \(line 5\)"),
        (with_cell(3, "high"), r"one number in each row, but holds 'high' \(line 5\)"),
        (with_cell(~IS_TEST, 0), r"zero in every calibration row, so none counts: '0' \(line 3\)"),
        (with_cell(IS_TEST, 0), r"zero in every test row, so none counts: '0' \(line 2\)"),
    ],
)
def test_a_bad_weight_is_named_with_its_column_and_row(on_table, weights, cause):
    with pytest.raises(InputError, match=rf"a.csv: 'w', which data.weight names, .*{cause}"):
        on_table("loss=sensitivity", "data.weight=w", w=weights)


def test_weights_that_differ_within_a_unit_are_named(on_table):
    weights = np.where(np.arange(N) == 7, 0.5, 1.0)
    with pytest.raises(InputError, match=r"patient '3' has '1.0' \(line 8\), '0.5' \(line 9\)"):
        on_table("loss=sensitivity", "data.weight=w", "data.unit=patient", patient=np.arange(N) // 2, w=weights)


@pytest.mark.parametrize("shape", [(240, 6, 6), (240, 2), (239,), ()])
def test_an_array_of_weights_needs_one_for_each_example(on_maps, shape):
    with pytest.raises(InputError, match=rf"'w'.*240 examples.*{re.escape(str(shape))}"):
        on_maps("loss=fnr", "data.weight=w", w=np.full(shape, 0.5))


def test_training_rows_need_no_weight(tmp_path):
    columns = COLUMNS | {"split": np.where(IS_TEST, "train", "test"), "w": with_cell(IS_TEST, "")}
    assert load(write(tmp_path / "a.csv", columns), "data.weight=w").info.weights == WEIGHTS[~IS_TEST].tolist()


def test_weights_are_not_read_as_scores_whatever_their_name(tmp_path):
    path = write(tmp_path / "a.csv", {"label": LABELS, "probability": WEIGHTS, "score": expit(LOGITS)})
    scores, _ = everything(load(path, "data.weight=probability"))
    assert scores.ravel().tolist() == pytest.approx(expit(LOGITS))


@pytest.mark.parametrize(
    ("refused", "cause", "fix"),
    [
        ("loss=selective", "takes no data.weight.*loss=sensitivity", "loss=sensitivity"),
        ("loss=precision", "takes no data.weight.*Set loss=specificity", "loss=specificity"),
        ("loss=npv", "set loss.prevalence in their place", "data.weight=null loss.prevalence=0.1"),
        ("triage.loss=precision", "takes no data.weight. Set triage.loss=specificity", "triage.loss=specificity"),
        ("data.weight=weight", "no column 'weight', which data.weight names", "data.weight=w"),
        ("data.weight=[w,logit]", "data.weight is one column", "data.weight=w"),
        ("data.score=w", "data.weight names 'w', as another setting does", "data.score=logit"),
        ("method=certified", "data.weight", "method=proved"),
        ("method=ltt method.procedure=ladder", "Leave method.procedure out", "method.procedure=null"),
        ("loss.prevalence=0.1", "takes no loss.prevalence.*Leave it out", "loss.prevalence=null"),
    ],
)
def test_what_cannot_go_with_weights_is_refused_with_a_fix_that_works(on_table, refused, cause, fix):
    def arguments(*lines):
        settings = " ".join(["loss=sensitivity data.weight=w", *lines]).split()
        return {setting.partition("=")[0]: setting for setting in settings}.values()

    with pytest.raises(InputError, match=cause):
        on_table(*arguments(refused))
    _, folder = on_table(*arguments(refused, fix))
    assert np.isfinite(record_in(folder).risk_bound)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("+data.weight=w", "Leave it out, or save the model's outputs"),
        ("experiment=debias data.path=a.csv data.groups=[split] +data.weight=w", "Leave it out"),
        ("experiment=apply run=. data.path=a.csv +data.weight=w", "Leave it out"),
        ("experiment=predictions data.path=. loss=fnr data.weight=w", "arrays of one .npz file"),
        ("experiment=predictions data.path=a.csv data.weight=w method=debias", "experiment=debias"),
        ("experiment=study_selective data.path=a.csv data.weight=w", "leave data.weight"),
    ],
)
def test_a_run_that_would_not_read_weights_refuses_them(tmp_path, monkeypatch, command, arguments, cause):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "a.csv", COLUMNS)
    with pytest.raises(InputError, match=cause):
        command(*arguments.split())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("loss.prevalence=7", "loss.prevalence must lie strictly between 0 and 1"),
        ("loss.prevalence=0", "loss.prevalence must lie strictly between 0 and 1"),
        ("loss.prevalence=[0.1,0.2]", "loss.prevalence lists 2 numbers"),
        (
            "loss.prevalence=0.1 method=ltt method.procedure=ladder",
            "ladder is not valid with loss.prevalence",
        ),
    ],
)
def test_a_prevalence_that_does_not_fit_is_refused_by_its_setting(on_table, arguments, cause):
    with pytest.raises(InputError, match=cause):
        on_table("loss=precision", *arguments.split())


@pytest.mark.parametrize("loss", ["sensitivity", "specificity", "precision"])
@pytest.mark.parametrize(("title", "scores"), [("logit", LOGITS.round(1)), ("probability", expit(LOGITS).round(2))])
def test_every_printed_threshold_decides_tied_scores_as_predict_does(on_table, command, tmp_path, loss, title, scores):
    report, folder = on_table(f"loss={loss}", **{"logit": None, title: scores})
    _, applied = command("experiment=apply", f"run={folder}", f"data.path={tmp_path}/a.csv")
    expected = flags(record_in(folder), scores).tolist()
    for path in (folder / "results.csv", folder / "report.html", applied / "applied.txt"):
        [number] = set(re.findall(rf"flag where {title} (?:>|&gt;) ([-+.e\d]+)", path.read_text("utf-8")))
        assert (scores > float(number)).tolist() == expected
    probabilities = expit(scores) if title == "logit" else scores
    assert (probabilities > float(report.method.rows[0]["threshold"])).tolist() == expected
    assert float(results_in(folder)[0]["threshold"]) == record_in(folder).threshold


def test_triage_without_a_test_split_still_lists_both_rules(on_table):
    everything_calibrates = "data.split.calibration=1.0", "data.split.test=0"
    _, folder = on_table("loss=sensitivity", "triage.loss=specificity", *everything_calibrates, split=None)
    number = float(results_in(folder)[0]["rule-in rule"].removeprefix("flag where logit > "))
    assert (number < LOGITS).tolist() == flags(record_in(folder, "rule_in.json")).tolist()


def test_a_cost_that_no_class_shows_has_no_figure(on_table):
    report, folder = on_table("loss=sensitivity", label=LABELS | IS_TEST)
    assert "negatives" not in report.opening[1]
    assert "held-out false alarms" not in results_in(folder)[0]
    assert float(results_in(folder)[0]["calibration false alarms"]) > 0


def test_a_cost_that_one_class_lacks_is_a_dash_and_an_empty_cell(on_table):
    columns = {"label_a": LABELS | IS_TEST, "label_b": LABELS, "logit_a": LOGITS, "logit_b": LOGITS + 0.5}
    report, folder = on_table("loss=sensitivity", logit=None, label=None, **columns)
    lacking, shown = results_in(folder)
    assert lacking["held-out false alarms"] == ""
    expected = [row["false alarms"].split()[0] for row in section(report, "Held-out results").rows]
    assert expected == ["–", f"{float(shown['held-out false alarms']):.1%}"]


def test_both_biases_of_logits_are_on_the_scale_of_the_outcome(tmp_path, command):
    path = write(tmp_path / "a.csv", COLUMNS | {"logit": LOGITS - 2, "kind": words(IS_HARD * 1, "easy", "hard")})
    columns = "data.prediction=logit", "data.target=label", "data.groups=[kind]"
    method = "method.link=logistic", "method.from_logits=true", "method.n_bootstrap=5"
    report, folder = command("experiment=debias", f"data.path={path}", *columns, *method)
    [hard] = [row for row in report.rows if row["group"] == "kind: hard"]
    errors = expit(LOGITS - 2) - LABELS
    record = Debiasing.from_json((folder / "calibration.json").read_bytes())
    before = dict(zip(record.group_names, record.bias_before, strict=True))
    assert before["kind: hard"] == pytest.approx(errors[IS_HARD & ~IS_TEST].mean())
    assert hard["held-out bias before"] == pytest.approx(errors[IS_HARD & IS_TEST].mean())


def test_a_released_config_without_these_settings_runs_and_applies(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    cases.write_tables(tmp_path)
    stored = FIXTURES / "configs" / "predictions.yaml"
    assert "weight" not in OmegaConf.load(stored).data
    run(OmegaConf.load(stored), tmp_path / "old")
    shutil.copy(stored, tmp_path / "old" / "config.yaml")
    _, applied = command("experiment=apply", "run=old", "data.path=outputs.csv")
    logits = np.loadtxt("outputs.csv", delimiter=",", skiprows=1)[:, 1:]
    with (applied / "decisions.csv").open(encoding="utf-8-sig") as file:
        decisions = [row["decision"] for row in csv.DictReader(file)]
    assert decisions == ["abstain" if code < 0 else str(code) for code in flags(record_in(tmp_path / "old"), logits)]


def test_a_triage_config_without_these_settings_gives_the_same_rules(on_table, tmp_path):
    _, folder = on_table("loss=sensitivity", "triage.loss=precision")
    cfg = OmegaConf.load(folder / "config.yaml")
    del cfg.data.weight, cfg.loss.prevalence
    run(cfg, tmp_path / "old")
    assert results_in(tmp_path / "old") == results_in(folder)
