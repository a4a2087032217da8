"""The report's opening, a classifier's figures as a diagnostic test, and the results by group."""

import csv
import itertools
import os
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit, softmax
from scipy.stats import binomtest, norm, sem
from sklearn.metrics import multilabel_confusion_matrix

from lightning_crc import Calibration, SensitivityLoss, calibrate
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.reports.intervals import share_interval
from lightning_crc.experiments.reports.report import Report
from lightning_crc.experiments.reports.subgroups import HeldOutRule, add_subgroups
from lightning_crc.experiments.reports.two_by_two import TwoByTwo
from tests.experiments.conftest import classifier_outputs
from tests.experiments.test_predictions import Page, score_maps, split

N = 1200
_random = np.random.default_rng(0)
LABELS = _random.random(N) < 0.4
PROBS = expit(_random.normal(size=N) + 2 * LABELS - 1).round(6)
IS_TEST = np.arange(N) >= N // 2
SITES = _random.choice(["007", "7", "north"], N)


@pytest.fixture
def on_table(tmp_path, command):
    """Run on a table of the columns above, with others added or, as None, taken out."""
    numbers = itertools.count()

    def call(*arguments, **changes):
        columns = {"label": LABELS.astype(int), "prob": PROBS, "split": np.where(IS_TEST, "test", "calibration")}
        columns = {name: values for name, values in (columns | changes).items() if values is not None}
        path = tmp_path / f"{next(numbers)}.csv"
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
        return command("experiment=predictions", f"data.path={path}", *arguments)

    return call


def rows_of(report, title):
    return next(section.rows for section in report.key_sections + report.sections if title in section.title)


def rates_of(report):
    return {row["figure"]: row["value (95% interval)"] for row in rows_of(report, "PPV")}


def decisions(folder, scores=PROBS, name="calibration.json"):
    return Calibration.from_json((folder / name).read_bytes()).predict(scores).numpy()


def subgroups(folder):
    with (folder / "subgroups.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def page(folder):
    return Page((folder / "report.html").read_text("utf-8"))


def wilson(marks):
    low, high = binomtest(int(marks.sum()), len(marks)).proportion_ci(method="wilson")
    return f"{marks.mean():.1%} ({100 * low:.1f} to {100 * high:.1f})"


def expected_rates(flagged, positive):
    return {
        "Sensitivity": wilson(flagged[positive]),
        "Specificity": wilson(~flagged[~positive]),
        "PPV": wilson(positive[flagged]),
        "NPV": wilson(~positive[~flagged]),
    }


def test_the_terminal_opens_with_a_rule_that_decides_as_predict_does(on_table):
    report, folder = on_table("loss=sensitivity")
    text = report.to_text()
    number = float(re.search(r"The rule: flag where probability > (\S+)\n", text)[1])
    assert (number < PROBS).tolist() == decisions(folder).tolist()
    places = [text.index(part) for part in ("The rule:", "at least 90%", "Not checked", "2 x 2")]
    assert places == sorted(places)


def test_a_rule_that_accepts_nothing_is_called_useless_and_promises_nothing(on_table):
    surest = np.abs(PROBS - 0.5) > 0.42
    report, folder = on_table("method=crc", "alpha=0.05", label=np.where(surest, PROBS < 0.5, LABELS).astype(int))
    assert report.headline[0].startswith("No useful rule was found: the one that was saved accepts nothing")
    assert "at most 100%" not in f"{report.to_text()} {page(folder).text}".lower()


def test_a_class_without_a_useful_rule_is_named_beside_the_others_rules(on_table):
    rare = (np.arange(N) % 200 == 0).astype(int)
    columns = {"label_a": LABELS.astype(int), "label_b": rare, "prob_a": PROBS, "prob_b": PROBS[::-1]}
    report, _ = on_table("loss=sensitivity", label=None, prob=None, **columns)
    assert re.fullmatch(r"No useful rule was found for 1 of 2 classes: \w*b\.", report.headline[0])
    assert re.match(r"The rule for \w*a: flag where", report.headline[1])


@pytest.mark.parametrize("loss", ["sensitivity", "specificity", "precision", "npv"])
def test_counts_and_rates_equal_a_recount_with_scipys_intervals(on_table, loss):
    report, folder = on_table(f"loss={loss}", "alpha=0.2")
    flagged = decisions(folder)[IS_TEST]
    positive = LABELS[IS_TEST]
    counts = [[row["truly positive"], row["truly negative"]] for row in rows_of(report, "2 x 2")]
    assert counts == [[(said & truth).sum() for truth in (positive, ~positive)] for said in (flagged, ~flagged)]
    assert rates_of(report) == expected_rates(flagged, positive)
    assert rows_of(report, "Held-out results")[0]["flagged"] == wilson(flagged)


def test_the_positive_class_is_the_one_that_was_set(on_table):
    columns = {"label": np.where(LABELS, "cat", "dog"), "prob_cat": PROBS, "prob_dog": (1 - PROBS).round(6)}
    for loss in ("sensitivity", "selective"):
        report, _ = on_table(f"loss={loss}", "data.positive=cat", prob=None, **columns)
        assert 'Positive is "cat"' in report.key_sections[0].note
        assert sum(row["truly positive"] for row in rows_of(report, "2 x 2")) == LABELS[IS_TEST].sum()


def test_a_rule_that_abstains_shows_the_unanswered_apart(on_table):
    report, folder = on_table("method=proved")
    answers = decisions(folder)[IS_TEST]
    positive = LABELS[IS_TEST]
    answered = answers >= 0
    assert rates_of(report) == expected_rates(answers[answered] == 1, positive[answered])
    assert rows_of(report, "2 x 2")[2]["truly positive"] == positive[~answered].sum() > 0
    assert rows_of(report, "Held-out results")[0]["acceptance"] == wilson(answered)


@pytest.mark.parametrize("loss", ["sensitivity", "miscoverage"])
def test_each_of_several_classes_has_scikit_learns_counts(on_table, loss):
    logits, labels = classifier_outputs(N)
    probs = softmax(logits, 1)
    scores = {f"prob_{index}": probs[:, index] for index in range(3)}
    report, folder = on_table(f"loss={loss}", label=labels, prob=None, **scores)
    flagged = decisions(folder, probs)[IS_TEST]
    expected = multilabel_confusion_matrix(np.eye(3)[labels[IS_TEST]], flagged).tolist()
    assert [[[row["TN"], row["FP"]], [row["FN"], row["TP"]]] for row in rows_of(report, "2 x 2")] == expected
    if loss == "miscoverage":
        sizes = flagged.sum(1)
        shown = re.findall(r"[\d.]+", rows_of(report, "Held-out results")[0]["set size"])
        assert list(map(float, shown[1:])) == pytest.approx(norm.interval(0.95, sizes.mean(), sem(sizes)), abs=0.006)


@pytest.mark.parametrize(
    ("rules", "record"),
    [
        (["loss=precision", "alpha=0.4"], "calibration.json"),
        (["loss=sensitivity", "triage.loss=precision", "triage.alpha=0.4"], "rule_in.json"),
    ],
)
def test_predictive_values_follow_bayes_rule_at_the_prevalence(on_table, rules, record):
    report, folder = on_table(*rules, "loss.prevalence=0.2")
    flagged = decisions(folder, name=record)
    sensitivity = flagged[IS_TEST & LABELS].mean()
    specificity = 1 - flagged[IS_TEST & ~LABELS].mean()
    ppv = 0.2 * sensitivity / (0.2 * sensitivity + 0.8 * (1 - specificity))
    npv = 0.8 * specificity / (0.8 * specificity + 0.2 * (1 - sensitivity))
    rates = rates_of(report) if record == "calibration.json" else rows_of(report, "PPV")[1]
    assert [rates["PPV"].split()[0], rates["NPV"].split()[0]] == [f"{ppv:.1%}", f"{npv:.1%}"]


def test_a_models_answers_are_all_counted(command):
    report, _ = command("trainer.max_epochs=1", "logger=none", "method=proved", "alpha=0.4")
    [results] = report.rows
    counts = rows_of(report, "2 x 2")
    answered = sum(row["TP"] + row["FP"] for row in counts)
    assert answered / results["held-out n"] == pytest.approx(results["held-out acceptance"])
    assert sum(row["FP"] for row in counts) / answered == pytest.approx(results["held-out risk"])


def test_both_records_of_triage_carry_a_failed_check(on_table):
    report, folder = on_table("loss=sensitivity", "triage.loss=specificity", patient_id=np.arange(N) // 2)
    for name in ("calibration.json", "rule_in.json"):
        record = Calibration.from_json((folder / name).read_bytes())
        assert (record.checks["distinct"], record.guarantee) == ("failed", "approximate")
    assert sum("Approximate only" in line for line in report.opening) == 2


def test_copies_within_a_patient_do_not_narrow_the_intervals(on_table):
    once, _ = on_table("loss=sensitivity")
    columns = {"label": LABELS.astype(int), "prob": PROBS, "split": np.where(IS_TEST, "test", "calibration")}
    columns["patient"] = np.arange(N)
    copies = {name: values.repeat(4) for name, values in columns.items()}
    report, _ = on_table("loss=sensitivity", "data.unit=patient", **copies)
    assert rates_of(report) == rates_of(once)
    [row] = rows_of(report, "Held-out results")
    assert row["counted in the rate"] == f"{LABELS[IS_TEST].sum()} patients with a positive"
    assert report.facts["Split"].endswith("test 2,400 rows of 600 patients")


@pytest.mark.parametrize("design", ["units", "weights", "prevalence"])
def test_intervals_cover_the_true_rates(design):
    """Half of the units are hard, so a unit's errors come together. Hard examples weigh a quarter."""
    random = np.random.default_rng(0)
    repeats = 600
    error = 0.4 * (0.2 if design == "weights" else 0.5)
    common = 0.05 if design == "prevalence" else 0.5
    ppv = common * (1 - error) / (common * (1 - error) + (1 - common) * error)
    covered = np.zeros(2)
    for _ in range(repeats):
        unit = np.arange(80).repeat(random.integers(1, 12, 80) if design == "units" else 1)
        is_hard = (random.random(80) < 0.5)[unit]
        positive = (random.random(80) < 0.5)[unit]
        table = TwoByTwo(
            name="",
            flagged=positive != (is_hard & (random.random(len(unit)) < 0.4)),
            positive=positive,
            unit=unit if design == "units" else None,
            weights=np.where(is_hard, 0.25, 1) if design == "weights" else None,
            prevalence=common if design == "prevalence" else None,
        )
        intervals = map(share_interval, (table.found(positive=True), table.predictive_value(positive=True)))
        covered += [low <= truth <= high for (low, high), truth in zip(intervals, (1 - error, ppv), strict=True)]
    assert (covered / repeats > 0.95 - 3 * (0.05 * 0.95 / repeats) ** 0.5).all()


def test_each_groups_figures_equal_a_recount_and_leave_the_rule_alone(on_table):
    plain, _ = on_table("loss=sensitivity", site=SITES)
    report, folder = on_table("loss=sensitivity", "data.groups=[site]", site=SITES)
    assert report.rows == plain.rows
    assert [row["group"] for row in subgroups(folder)] == ["007", "7", "north"]
    flagged = decisions(folder)
    for row in subgroups(folder):
        members = IS_TEST & (row["group"] == SITES)
        missed = ~flagged[members & LABELS]
        interval = binomtest(int(missed.sum()), len(missed)).proportion_ci(method="wilson")
        figures = [float(row[name]) for name in ("examples", "held-out risk", "95% low", "95% high")]
        assert figures == pytest.approx([members.sum(), missed.mean(), *interval], rel=1e-6)
        assert float(row["held-out false alarms"]) == pytest.approx(flagged[members & ~LABELS].mean())
    assert not report.alerts
    assert "for all groups together" in report.opening[-1]


def test_a_failing_group_is_named_as_the_file_spells_it(on_table):
    name = "<i>care unit `alpha`</i>"
    fails = IS_TEST & LABELS & (PROBS < 0.3)
    columns = {"ward": np.where(fails, name, "=1+1"), "patient": np.arange(N)}
    report, folder = on_table("loss=sensitivity", "data.groups=ward", "data.unit=patient", **columns)
    assert f'ward "{name}"' in report.alerts[0]
    assert "=1+1" not in report.alerts[0]
    assert report.alerts[0] in page(folder).text
    assert "i" not in page(folder).tags
    assert [row["group"] for row in subgroups(folder)] == [name, "'=1+1"]


def test_groups_that_are_alike_are_rarely_named():
    random = np.random.default_rng(0)
    repeats = 60
    info = DataInfo("", "classification", groups={"site": [str(index % 25) for index in range(1000)]})
    splits = {"calibration": list(range(100)), "test": list(range(1000))}
    named = 0
    named_by_a_plain_test = 0
    for _ in range(repeats):
        calibration_set, test = (SensitivityLoss()(random.normal(size=n), np.ones(n, int)) for n in (100, 1000))
        rule = calibrate(calibration_set, 0.1)
        report = Report("", "", "", [])
        add_subgroups(report, [HeldOutRule("", rule, test, test.select)], splits, info)
        named += bool(report.alerts)
        named_by_a_plain_test += any(row["95% low"] > 0.1 for row in report.tables["subgroups.csv"])
    assert named / repeats < 0.05 + 2 * (0.05 * 0.95 / repeats) ** 0.5 < named_by_a_plain_test / repeats


@pytest.mark.parametrize("loss", ["sensitivity", "precision", "selective"])
def test_blank_cells_and_tiny_groups_are_shown_without_a_verdict_or_a_warning(on_table, loss):
    sites = SITES.astype(object)
    sites[np.flatnonzero(IS_TEST & ~LABELS)[PROBS[IS_TEST & ~LABELS].argmax()]] = "one negative"
    sites[np.flatnonzero(IS_TEST & LABELS)[PROBS[IS_TEST & LABELS].argmin()]] = " "
    arguments = f"loss={loss}", "method=proved", "alpha=0.15"
    report, folder = on_table(*arguments, "data.groups=site", site=sites)
    findings = {row["group"]: row["against the promise"] for row in subgroups(folder)}
    assert findings["(blank)"] == findings["one negative"] == "too few to tell"
    assert "nan" not in (folder / "subgroups.csv").read_text("utf-8")
    assert report.warnings == on_table(*arguments, site=sites)[0].warnings


def test_a_group_whose_weights_are_all_zero_has_no_figure(on_table):
    weights = np.where(SITES == "7", 0, np.linspace(0.5, 1, N))
    _, folder = on_table("loss=sensitivity", "data.groups=site", "data.weight=w", site=SITES, w=weights)
    counted = IS_TEST & LABELS & (SITES == "007")
    risks = [row["held-out risk"] for row in subgroups(folder)]
    assert float(risks[0]) == pytest.approx(np.average(~decisions(folder)[counted], weights=weights[counted]))
    assert risks[1] == ""


def test_a_column_with_hundreds_of_values_loses_no_row_and_keeps_the_page_short(on_table):
    towns = np.where(IS_TEST & LABELS & (PROBS < 0.3), "z", [f"town {index}" for index in range(N)])
    report, folder = on_table("loss=sensitivity", "data.groups=town", town=towns)
    assert len(subgroups(folder)) == 201
    assert sum(int(row["examples"]) for row in subgroups(folder)) == IS_TEST.sum()
    shown = rows_of(report, "groups by town")
    assert len(shown) == 30
    assert (shown[0]["group"], shown[0]["against the promise"]) == ("z", "clearly worse")


def test_masks_have_groups_too(tmp_path, command):
    scores, masks = score_maps()
    sites = np.where(np.arange(60) % 2, "a", "b")
    np.savez(tmp_path / "a.npz", scores=scores, masks=masks, site=sites)
    arguments = "experiment=predictions", f"data.path={tmp_path}/a.npz", "loss=fnr", "loss.empty=skip"
    report, folder = command(*arguments, "data.groups=site")
    test = [index for index in split(60, "test") if masks[index].any() and sites[index] == "a"]
    flagged = scores[test] / np.float32(255) > np.float32(report.rows[0]["threshold"])
    missed = (masks[test] & ~flagged).sum((1, 2)) / masks[test].sum((1, 2))
    assert float(subgroups(folder)[0]["held-out risk"]) == pytest.approx(missed.mean())
    with pytest.raises(InputError, match="must have one value for each"):
        command(*arguments, "data.groups=masks")


def test_groups_without_held_out_rows_are_refused_and_the_advice_helps(on_table):
    arguments = "loss=sensitivity", "data.groups=site"
    with pytest.raises(InputError, match="there are none") as error:
        on_table(*arguments, "data.split.calibration=1.0", "data.split.test=0", site=SITES, split=None)
    advice = re.findall(r"data\.split\.\w+=0\.\d", str(error.value))
    assert len(subgroups(on_table(*arguments, *advice, site=SITES, split=None)[1])) == 3


def test_a_column_that_is_not_there_is_refused_with_those_that_are(on_table):
    with pytest.raises(InputError, match=r"no column 'age', which data\.groups names.*site"):
        on_table("data.groups=[age]", site=SITES)


def test_ids_and_class_names_stay_text(on_table):
    logits, labels = classifier_outputs(N)
    names = np.array(["007", "<b>x</b>", "=y"])
    scores = {f"logit_{name}": logits[:, index] for index, name in enumerate(names)}
    ids = [f"{index:06}" for index in range(N)]
    report, folder = on_table("loss=sensitivity", label=names[labels], prob=None, id=ids, **scores)
    assert [row["class"] for row in rows_of(report, "2 x 2")] == names.tolist()
    assert {row["case"] for row in rows_of(report, "worst")} <= set(ids)
    assert "b" not in page(folder).tags
    with (folder / "results.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [row["name"] for row in csv.DictReader(file)] == ["007", "<b>x</b>", "'=y"]


def test_the_census_model_fails_the_oldest_band_most(command):
    if "LIGHTNING_CRC_DATA" not in os.environ:
        pytest.skip("LIGHTNING_CRC_DATA does not name the folder of real data")
    path = Path(os.environ["LIGHTNING_CRC_DATA"], "employment.csv")
    arguments = f"data.path={path}", "data.target=employed", "loss=sensitivity", "data.groups=[age_band,sex]"
    report, _ = command("experiment=predictions", *arguments)
    assert re.findall(r'\w+ "(.*?)"', report.alerts[0]) == ["65 and over", "under 25"]
