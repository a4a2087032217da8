"""The report's order and figures, and the new losses from the command."""

import re

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import binomtest
from sklearn.metrics import recall_score

from lightning_crc import Calibration, Triage
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.reports.cells import with_interval
from tests.experiments.test_predictions import Page, score_maps, split


def table(tmp_path, n=1000, prevalence=0.3, gap=2.0):
    random = np.random.default_rng(0)
    labels = random.random(n) < prevalence
    probs = expit(random.normal(size=n) + gap * labels - gap / 2 + np.log(prevalence / (1 - prevalence))).round(6)
    rows = [
        f"<b>case {index}</b>,{int(label)},{prob}"
        for index, (label, prob) in enumerate(zip(labels, probs, strict=True))
    ]
    (tmp_path / "a.csv").write_text("\n".join(["id,label,prob", *rows]))
    return ("experiment=predictions", f"data.path={tmp_path}/a.csv"), labels, probs


def section(report, title):
    return next(one.rows for one in report.sections if title in one.title)


@pytest.mark.parametrize(("errors", "n"), [(0, 20), (3, 40), (40, 40)])
def test_intervals_of_independent_trials_are_wilsons(errors, n):
    low, high = binomtest(errors, n).proportion_ci(method="wilson")
    share = errors / n
    assert with_interval(share, (share * (1 - share) / n) ** 0.5, n).endswith(f"({100 * low:.1f} to {100 * high:.1f})")


def test_the_page_opens_with_the_rule_and_ends_with_the_method(tmp_path, command, capsys):
    arguments, labels, probs = table(tmp_path)
    report, folder = command(*arguments, "loss=sensitivity")
    assert "What was read" in capsys.readouterr().out
    page = Page((folder / "report.html").read_text("utf-8"))
    parts = [
        "The rule: flag where probability >",
        "sensitivity is at least 90%",
        "The cost",
        "Not checked",
        "2 x 2",
        "What was read",
        "Held-out results",
        "Other targets",
        "worst",
        "This holds if",
    ]
    assert [page.text.index(part) for part in parts] == sorted(page.text.index(part) for part in parts)
    assert "b" not in page.tags

    test, threshold = split(1000, "test"), report.rows[0]["threshold"]
    [row] = section(report, "Held-out results")
    for heading, cut in (("Positives missed", threshold), ("Positives missed at 0.5", 0.5)):
        assert row[heading].startswith(f"{1 - recall_score(labels[test], probs[test] > cut):.1%}")
    specificity = recall_score(labels[test], probs[test] > threshold, pos_label=0)
    assert row["false alarms"].startswith(f"{1 - specificity:.1%} (")
    worst = min((index for index in test if labels[index]), key=probs.__getitem__)
    assert section(report, "worst")[0]["score"] == pytest.approx(probs[worst])
    assert f"case {worst}<" in section(report, "worst")[0]["case"]
    others = section(report, "exploratory")
    assert [one["α"] for one in others] == ["0.02", "0.05", "0.1 (this run)", "0.2", "0.3"]
    assert others[3]["threshold"] == command(*arguments, "loss=sensitivity", "alpha=0.2")[0].method.rows[0]["threshold"]


def test_a_rare_class_that_is_never_found_is_warned_of_and_the_advice_helps(tmp_path, command):
    arguments, *_ = table(tmp_path, 4000, 0.05, 1.0)
    report, _ = command(*arguments, "method=proved")
    (advice,) = re.findall(r"almost never finds.*set (loss=\w+)", " ".join(report.warnings))
    assert section(report, "by true class")[1]["right"].startswith(("0.", "1.", "2.", "3."))
    assert command(*arguments, advice)[0].rows[0]["held-out risk"] < 0.25


def test_a_threshold_of_minus_infinity_is_put_in_words(tmp_path, command):
    report, folder = command(*table(tmp_path, 20)[0], "loss=sensitivity")
    assert report.method.rows[0]["threshold"] == "none: it flags everything"
    assert "everything passes" in (folder / "report.html").read_text("utf-8")
    assert not any("`" in warning for warning in report.warnings)


def test_triage_from_the_command(tmp_path, command):
    arguments, labels, probs = table(tmp_path)
    report, folder = command(
        *arguments, "loss=sensitivity", "alpha=0.05", "triage.loss=specificity", "triage.alpha=0.02"
    )
    out, into = (Calibration.from_json((folder / name).read_bytes()) for name in ("calibration.json", "rule_in.json"))
    assert (out.alpha, into.alpha, into.loss) == (0.05, 0.02, "specificity")
    test = split(1000, "test")
    answers = Triage(rule_out=out, rule_in=into).predict(probs[test]).numpy()
    assert report.rows[0]["held-out unsure"] == pytest.approx((answers == -1).mean())
    assert report.rows[0]["held-out rule-in risk"] == pytest.approx((answers[~labels[test]] == 1).mean())
    with pytest.raises(InputError, match="rules out with loss=sensitivity"):
        command(*arguments, "loss=npv", "triage.loss=specificity")


@pytest.mark.parametrize(
    "extra", [[], ["loss.thresholds=[0.2,0.3,0.4,0.45,0.6,0.7]", "triage.loss=fdr", "triage.alpha=0.3"]]
)
@pytest.mark.parametrize("loss", ["fnr", "lesion"])
def test_masks_show_their_cost_and_their_worst_case(tmp_path, command, loss, extra):
    scores, masks = score_maps()
    np.savez(tmp_path / "a.npz", scores=scores, masks=masks)
    report, _ = command(
        "experiment=predictions", f"data.path={tmp_path}/a.npz", f"loss={loss}", "loss.empty=skip", *extra
    )
    test = [index for index in split(60, "test") if masks[index].any()]
    flagged = scores[test] / np.float32(255) > np.float32(report.rows[0]["threshold"])
    assert report.rows[0]["held-out flagged"] == pytest.approx(flagged.mean())
    assert "The cost" in report.opening[-1]
    [shown] = section(report, "Held-out results")
    assert shown["flagged"].startswith(f"{flagged.mean():.1%} (")
    assert shown["held out"] == "18 examples"
    assert shown["counted in the rate"] == f"{len(test)} examples with something to find"
    assert report.method.rows[0]["calibrated on"].endswith("examples with something to find")
    if loss == "fnr":
        missed = (masks[test] & ~flagged).sum((1, 2)) / masks[test].sum((1, 2))
        assert section(report, "worst")[0]["False negative rate"] == f"{missed.max():.1%}"


def test_a_loss_of_masks_on_labels_names_the_one_that_runs(tmp_path, command):
    arguments, *_ = table(tmp_path)
    with pytest.raises(InputError, match="set loss=precision"):
        command(*arguments, "loss=fdr")
    assert command(*arguments, "loss=precision", "alpha=0.2")[0].rows[0]["calibration risk"] <= 0.2


@pytest.mark.parametrize(("extra", "rules"), [([], 2), (["data.positive=cat"], 1)])
def test_of_two_named_classes_none_is_taken_for_positive_in_silence(tmp_path, command, extra, rules):
    _, labels, probs = table(tmp_path)
    rows = [f"{'cat' if label else 'dog'},{prob},{1 - prob:.6f}" for label, prob in zip(labels, probs, strict=True)]
    (tmp_path / "b.csv").write_text("\n".join(["label,prob_cat,prob_dog", *rows]))
    report, _ = command("experiment=predictions", f"data.path={tmp_path}/b.csv", "loss=sensitivity", *extra)
    assert len(report.rows) == rules
    assert report.rows[0]["calibration n"] == labels[split(1000, "calibration")].sum()


def test_validation_rows_are_approximate_until_they_are_vouched_for(tmp_path, command):
    _, labels, probs = table(tmp_path)
    rows = [f"{'val' if row % 2 else 'train'},{int(labels[row])},{probs[row]}" for row in range(1000)]
    (tmp_path / "b.csv").write_text("\n".join(["split,label,prob", *rows]))
    arguments = "experiment=predictions", f"data.path={tmp_path}/b.csv", "loss=sensitivity"
    report, _ = command(*arguments)
    assert report.method.rows[0]["guarantee"] == "approximate"
    (advice,) = re.findall(r"say so with '?(data.parts=[^ ']+?)'?\.", " ".join(report.warnings))
    assert command(*arguments, advice)[0].method.rows[0]["guarantee"] == "proved"
