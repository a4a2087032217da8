"""`RiskMonitor` against its definition as a plain loop, and against what calibration counts, for every loss."""

import json
import math
import re
import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binomtest

from lightning_crc import (
    Calibration,
    CalibrationWarning,
    CheckpointError,
    CustomLoss,
    DiceLoss,
    FDRLoss,
    FNRLoss,
    LossCurves,
    MiscoverageLoss,
    PrecisionLoss,
    RiskMonitor,
    SelectiveLoss,
    SelectiveOutcomes,
    SensitivityLoss,
    SpecificityLoss,
    Triage,
    calibrate,
)
from tests.calibration.test_detection import scenes
from tests.losses.cases import CASES, false_alarm_share, label_maps, labels, masks, two_classes

FIXTURES = Path(__file__).parents[1] / "fixtures"


def rings_at(values, limit, delta, counts=None):
    """Give how many values had come when the definition rings."""
    wealths = [0.0] * 8
    t = 0
    for number, (x, d) in enumerate(zip(values, counts or [1] * len(values), strict=True), start=1):
        if d == 0:
            continue
        reserve, next_reserve = ((1 + steps / 100) ** -0.5 for steps in (t, t + 1))
        for k in range(8):
            wealths[k] = (wealths[k] + reserve - next_reserve) * (1 + 2 ** -(k + 1) / limit * d * (x - limit))
        t += 1
        if sum(wealths) / 8 + next_reserve >= 1 / delta:
            return number
    return None


def quietly(source, alpha, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        return calibrate(source, alpha, n_bootstrap=20, **options)


LOGITS = torch.linspace(-4, 4, 400)
SENSITIVITY = calibrate(SensitivityLoss()(LOGITS, LOGITS > 0), 0.1)


def positives(missed):
    return torch.tensor([-5.0 if is_missed else 5.0 for is_missed in missed]), torch.ones(len(missed))


def test_the_published_vector_rings_at_the_twelfth():
    monitor = RiskMonitor(SENSITIVITY, limit=0.15)
    missed = [0, 1, 1, 0, 1, 1, 1, 0, 1, 1, 1, 1]
    monitor.update(*positives(missed[:11]))
    assert monitor.risk_alarm is None
    monitor.update(*positives(missed[11:]))
    assert monitor.risk_alarm == rings_at(missed, 0.15, 0.05) == 12
    monitor.update(*positives([0] * 5000))
    assert (monitor.risk_alarm, monitor.shift_alarm) == (12, None)


def target_where_flagged(preds, target, thresholds):
    return (preds[:, None] > thresholds) * target[:, None]


OWN_LOSS = CustomLoss(target_where_flagged)
OWN_RULE = quietly(OWN_LOSS(LOGITS, torch.full((400,), 0.2)), 0.1, method="proved")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(0, 1500), st.floats(0.11, 0.5), st.floats(0.001, 0.3))
def test_continuous_losses_ring_where_the_plain_loop_does(seed, quiet, limit, delta):
    rng = np.random.default_rng(seed)
    losses = np.append(rng.beta(1, 12, quiet), rng.beta(1, 1.5, 300))
    monitor = RiskMonitor(OWN_RULE, limit, delta, loss=OWN_LOSS)
    for part in np.array_split(losses, rng.integers(1, 9)):
        monitor.update(torch.full((len(part),), 9.0), torch.from_numpy(part))
    assert monitor.risk_alarm == rings_at(losses.tolist(), limit, delta)


def test_examples_that_do_not_count_are_skipped_and_classes_share_delta():
    torch.manual_seed(0)
    record = quietly(SensitivityLoss("multiclass")(*labels(600)), 0.1)
    scores, target = labels(900)
    scores[300:, 1] -= 2
    monitor = RiskMonitor(record)
    monitor.update(scores, target)
    missed = (~record.predict(scores)).T.tolist()
    by_class = [rings_at(missed[c], 0.15, 0.05 / 3, (target == c).tolist()) for c in range(3)]
    assert monitor.risk_alarm == by_class[1] == min(filter(None, by_class))
    assert "(class 1)" in str(monitor).splitlines()[2]
    assert monitor.limit == pytest.approx((0.15,) * 3)


def test_a_unit_is_one_observation_that_counts_by_its_share_accepted():
    torch.manual_seed(0)
    record = quietly(PrecisionLoss()(*two_classes(600), unit=torch.arange(600) // 3), 0.1)
    scores, target = two_classes(900)
    scores[450:] += 2
    monitor = RiskMonitor(record)
    monitor.update(scores, target, unit=[f"case {index // 3}" for index in range(900)])
    flagged = record.predict(scores).view(-1, 3)
    false = flagged & (target.view(-1, 3) == 0)
    values = (false.sum(1) / flagged.sum(1)).tolist()
    assert monitor.risk_alarm == 3 * rings_at(values, 0.15, 0.05, (flagged.sum(1) / 3).tolist())


def sparse_label_maps(n):
    scores, target = label_maps(n)
    target[::2] = target[::2].clamp(max=1)
    target[::3] = 0
    return scores + 2 * torch.eye(3)[target].movedim(-1, 1), target


def sparse_masks(n):
    scores, target = masks(n)
    target[: n // 3] = 0
    scores[: n // 3] = -scores[: n // 3].abs() + 0.3
    return scores, target


def boxes(n):
    return scenes(n, unfound=0.05)


MULTICLASS = {"task": "multiclass", "num_classes": 3}
EVERY_LOSS = CASES | {
    "fnr-skip": (partial(FNRLoss, empty="skip"), sparse_masks),
    "fdr-skip": (partial(FDRLoss, empty="skip"), sparse_masks),
    "fnr-some-classes": (partial(FNRLoss, **MULTICLASS, classes=[1, 2], empty="skip"), sparse_label_maps),
    "fnr-mean-skip": (partial(FNRLoss, **MULTICLASS, classes=[1, 2], per_class=False, empty="skip"), sparse_label_maps),
    "fdr-mean-skip": (partial(FDRLoss, **MULTICLASS, per_class=False, empty="skip"), sparse_label_maps),
    "fnr-classes-last": (
        partial(FNRLoss, **MULTICLASS, class_dim=-1),
        lambda n: [part.movedim(1, -1) if part.ndim == 4 else part for part in label_maps(n)],
    ),
    "selective-pixels": (SelectiveLoss, label_maps),
    "miscoverage-pixels": (MiscoverageLoss, label_maps),
    "sensitivity-multiclass": (partial(SensitivityLoss, "multiclass"), labels),
    "boxes-fdr": (partial(FDRLoss, "detection"), boxes),
    "boxes-fnr-each": (partial(FNRLoss, "detection", num_classes=3, empty="skip"), boxes),
    "boxes-dice-mean": (partial(DiceLoss, "detection", num_classes=3, classes=[0, 2], per_class=False), boxes),
}
N = 180


@pytest.fixture(params=[(name, size) for name in EVERY_LOSS for size in (None, 3)], ids=str)
def case(request):
    """Give a record, its loss if that is a user's, and its data, with one last example that closes the last unit."""
    name, size_of_unit = request.param
    make_loss, make_batch = EVERY_LOSS[name]
    torch.manual_seed(0)
    scores, target = make_batch(N + 1)
    unit = None if size_of_unit is None else torch.arange(N + 1) // size_of_unit
    loss = make_loss()
    loss.update(scores[:N], target[:N], unit=None if unit is None else unit[:N])
    given = slice(N if unit is None else None)
    own = make_loss() if name == "custom" else None
    return quietly(loss, 0.2), own, loss, scores[given], target[given], unit


def means_of(monitor, stream):
    watches = json.loads(monitor.to_json())[stream]["watches"]
    return {
        watch["index"]: watch["history"]["latest"]["total"] / watch["history"]["latest"]["weight"] for watch in watches
    }


def test_on_the_calibration_data_it_finds_the_records_risk_and_share(case):
    record, own, loss, scores, target, unit = case
    monitor = RiskMonitor(Calibration.from_json(record.to_json()), limit=0.9, loss=own)
    monitor.update(scores, target, unit)
    monitor.update(scores, unit=unit)
    risks = np.atleast_1d(record.evaluate(loss).risk)
    controlled = record.classes if isinstance(record.cut, tuple) and record.classes else range(len(risks))
    assert means_of(monitor, "labelled") == pytest.approx({index: risks[index] for index in controlled})
    shares = {} if loss.ignore_index is not None else {index: record.shares[index][0].share for index in controlled}
    assert means_of(monitor, "unlabelled") == pytest.approx(shares)
    assert (monitor.risk_alarm, monitor.shift_alarm) == (None, None)
    assert ("Only the risk alarm runs" in str(monitor)) == (not shares)


def test_no_bit_depends_on_the_batches_or_on_resuming(case):
    record, own, _, scores, target, unit = case
    whole = RiskMonitor(record, limit=0.9, loss=own)
    whole.update(scores, target, unit)
    whole.update(scores, unit=unit)
    in_parts = RiskMonitor(record, limit=0.9, loss=own)
    for rows in (slice(1), slice(1, 1), slice(1, 50), slice(50, 51), slice(51, 102), slice(102, None)):
        ids = None if unit is None else unit[rows]
        in_parts.update(scores[rows], unit=ids)
        in_parts.update(scores[rows], target[rows], ids)
        in_parts = RiskMonitor.from_json(in_parts.to_json(), loss=own)
    assert in_parts.to_json() == whole.to_json()


def test_a_long_stream_has_a_bounded_state_that_ignores_the_batches():
    scores, target = positives(np.random.default_rng(0).random(50_000) < 0.1)
    states = []
    for size in (50_000, 777):
        monitor = RiskMonitor(SENSITIVITY)
        for batch in zip(scores.split(size), target.split(size), strict=True):
            monitor.update(*batch)
        states.append(monitor.to_json())
    assert states[0] == states[1]
    assert len(states[0]) < 12_000


@pytest.mark.parametrize("share", [0.8, 0.15])
def test_the_shift_alarm_watches_widened_exact_bounds_from_both_sides(share):
    flagged = int(SENSITIVITY.predict(LOGITS).sum())
    exact = binomtest(flagged, len(LOGITS)).proportion_ci(1 - 0.05 / 2)
    lower, upper = (1 / (1 + (1 - bound) / bound / factor) for bound, factor in zip(exact, (1 / 1.5, 1.5), strict=True))
    rng = np.random.default_rng(0)
    flags = np.append(rng.random(700) < 0.45, rng.random(2000) < share)
    monitor = RiskMonitor(SENSITIVITY)
    monitor.update(np.where(flags, 5.0, -5.0))
    rises = rings_at(flags.tolist(), upper, 0.05 / 4)
    falls = rings_at((~flags).tolist(), 1 - lower, 0.05 / 4)
    assert monitor.shift_alarm == (rises if share > 0.5 else falls) > 700
    assert monitor.risk_alarm is None
    assert ("rose above" if share > 0.5 else "fell below") in str(monitor)
    assert "does not yet show a higher risk" in str(monitor)


@pytest.mark.parametrize(("pixels", "is_blind"), [(2, True), (50, False)])
def test_the_words_give_the_range_in_which_no_shift_rings(pixels, is_blind):
    target = (torch.arange(100) < pixels).expand(75, 100)
    logits = 8.0 * target - 4 + torch.linspace(-1, 1, 75)[:, None]
    monitor = RiskMonitor(calibrate(FNRLoss()(logits, target), 0.1))
    monitor.update(logits)
    lower, upper = re.search(r"a share below (\S+)% or above (\S+)%", str(monitor)).groups()
    assert float(lower) < pixels < float(upper)
    assert ("nearly blind to a fall" in str(monitor)) == is_blind

    monitor.update(torch.full((2000, 100), -4.0))

    assert (monitor.shift_alarm is None) == is_blind


def test_an_enriched_calibration_expects_the_share_in_use():
    torch.manual_seed(0)
    scores, target = two_classes(2000)
    at_prevalence = quietly(PrecisionLoss(prevalence=0.1)(scores, target), 0.3)
    weight = torch.where(target == 1, 0.1, 1.0)
    weighted = quietly(SensitivityLoss()(scores, target, weight=weight), 0.1)
    flags = at_prevalence.predict(scores).float()
    by_kind = 0.1 * flags[target == 1].mean() + 0.9 * flags[target == 0].mean()
    by_weight = (weighted.predict(scores) * weight).sum() / weight.sum()
    for record, share in ((at_prevalence, by_kind), (weighted, by_weight)):
        [watch] = json.loads(RiskMonitor(record).to_json())["unlabelled"]["watches"]
        assert watch["expected"] == pytest.approx(float(share), rel=1e-5)


def test_a_selection_without_its_skipped_examples_has_no_share():
    curves = FNRLoss(empty="skip")(*sparse_masks(90))
    assert quietly(curves, 0.2).shares[0]
    assert "Only the risk alarm runs" in str(RiskMonitor(quietly(curves.select(slice(40)), 0.2)))


@pytest.mark.parametrize("wrong_label", [0, 1])
def test_a_triage_watches_both_answers_with_half_of_delta_each(wrong_label):
    torch.manual_seed(0)
    data = two_classes(800)
    triage = Triage(rule_out=quietly(SensitivityLoss()(*data), 0.05), rule_in=quietly(SpecificityLoss()(*data), 0.1))
    scores, target = two_classes(800)
    scores[target == wrong_label] *= 0.2
    scores[target == wrong_label] += 1.2 - 2.5 * wrong_label
    monitor = RiskMonitor(triage, limit=(0.1, 0.2))
    monitor.update(scores, target)
    errors = (triage.predict(scores) == 1 - wrong_label).tolist()
    expected = rings_at(errors, (0.2, 0.1)[wrong_label], 0.025, (target == wrong_label).tolist())
    assert expected is not None
    assert RiskMonitor.from_json(monitor.to_json(), calibration=triage).risk_alarm == expected
    assert f'answer "{("yes", "no")[wrong_label]}"' in str(RiskMonitor.from_json(monitor.to_json())).splitlines()[2]


OLDER = [path for path in sorted(FIXTURES.glob("release_*/records/*.json")) if b'"threshold"' in path.read_bytes()]


@pytest.mark.parametrize("path", OLDER, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_record_of_an_earlier_release_can_be_watched(path):
    record = Calibration.from_json(path.read_bytes())
    monitor = RiskMonitor(record)
    assert RiskMonitor.from_json(monitor.to_json()).to_json() == monitor.to_json()
    if record.cost is None and record.acceptance is None:
        assert "Only the risk alarm runs" in str(monitor)


def test_a_record_of_format_2_takes_its_share_from_its_cost():
    stored = json.loads(quietly(FDRLoss()(*masks(100)), 0.2).to_json())
    newer = Calibration.from_json(json.dumps(stored))
    older = Calibration.from_json(json.dumps(stored | {"version": 2, "shares": None}))
    watches = [json.loads(RiskMonitor(record).to_json())["unlabelled"]["watches"][0] for record in (newer, older)]
    assert watches[1]["wagers"][0]["limit"] == pytest.approx(watches[0]["wagers"][0]["limit"])


def test_outcomes_that_were_built_by_hand_can_be_watched():
    confidence = torch.linspace(0.5, 1, 200)
    monitor = RiskMonitor(quietly(SelectiveOutcomes(confidence, confidence > 0.6), 0.1))
    monitor.update(torch.tensor([[0.99, 0.01]] * 20), torch.ones(20))
    assert monitor.risk_alarm == rings_at([1] * 20, 0.15, 0.05)

    scores, target = masks(100)
    loss = CustomLoss(false_alarm_share, thresholds=11)
    curves = loss(scores, target)
    record = quietly(LossCurves(curves.thresholds, curves.losses, scale="log-odds"), 0.1)
    with pytest.raises(ValueError, match="Pass it as `loss=`"):
        RiskMonitor(record).update(scores, target)
    monitor = RiskMonitor(record, loss=loss)
    monitor.update(scores + 9, torch.zeros_like(target))
    assert monitor.risk_alarm == rings_at([1] * 20, 0.15, 0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"limit": 0.1}, "above alpha, 0.1.*About half of all rules"),
        ({"limit": 1}, "could never ring"),
        ({"limit": math.nan}, "must be a number"),
        ({"delta": 0}, "`delta` must lie"),
        ({"loss": SpecificityLoss()}, "only for a custom one"),
    ],
)
def test_wrong_arguments_are_refused_with_the_reason(arguments, message):
    with pytest.raises(ValueError, match=message):
        RiskMonitor(SENSITIVITY, **arguments)


def test_a_rule_without_a_promise_is_watched_only_with_a_limit():
    preds, target = scenes(100, unfound=0.5)
    record = quietly(FNRLoss("detection")(preds, target), 0.1)
    assert "promises no risk" in str(RiskMonitor(record))
    monitor = RiskMonitor(record, limit=0.2)
    monitor.update(preds, target)
    assert monitor.risk_alarm is not None


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        (([-5.0, math.nan], [1, 1], [7, 8]), "NaN"),
        (([-5.0, math.nan], None, [7, 8]), "NaN"),
        (([-5.0, -5.0], [1, 2], [7, 8]), "`target`"),
        (([-5.0, -5.0], [1], [7, 8]), "same number of examples"),
        (([-5.0, -5.0], [1, 1], [7]), "one id for each"),
        (([-5.0, -5.0], [1, 1], None), "with every batch or with none"),
        (([-5.0, -5.0, -5.0], [1, 1, 1], [7, 8, 7]), "must come together"),
        (([-5.0, -5.0], [1, 1], [7, 2]), "must come together"),
        (([[-5.0, 1, 2]], None, [7]), "entries in dimension"),
    ],
)
def test_a_refused_batch_leaves_the_state_as_it_was(batch, message):
    monitors = [RiskMonitor(SENSITIVITY) for _ in range(2)]
    for monitor in monitors:
        monitor.update(*positives([0, 1]), unit=[1, 2])
    with pytest.raises(ValueError, match=message):
        monitors[0].update(*batch)
    for monitor in monitors:
        monitor.update(*positives([1, 1]), unit=[2, 3])
    assert monitors[0].to_json() == monitors[1].to_json()


@pytest.mark.parametrize("settings", [{}, {"num_classes": 3}])
def test_boxes_that_the_rule_has_filtered_get_a_warning_before_the_alarm_and_raw_ones_none(settings):
    record = quietly(FDRLoss("detection", **settings)(*scenes(300)), 0.1)
    arriving, _ = scenes(100, seed=1)
    RiskMonitor(record).update(arriving)

    monitor = RiskMonitor(record)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for image in record.predict(arriving):
            monitor.update([image])
            assert caught or monitor.shift_alarm is None
    [warning] = caught
    assert "filtered already" in str(warning.message)


@pytest.mark.parametrize("logit", [torch.tensor(-9.0), torch.tensor([-9.0])])
def test_one_case_without_a_batch_dimension_is_refused_with_advice_that_works(logit):
    logits = torch.linspace(-4, 4, 200)
    monitor = RiskMonitor(calibrate(SensitivityLoss()(logits, logits > -1), 0.1))
    with pytest.raises(ValueError, match="batch of one"):
        monitor.update(logit, 1)
    monitor.update(logit.reshape(1), [1])
    assert "in 1 example with labels" in str(monitor)


def test_a_rule_for_units_warns_without_them():
    record = quietly(SensitivityLoss()(LOGITS, LOGITS > 0, unit=torch.arange(400) // 2), 0.1)
    with pytest.warns(CalibrationWarning, match="Pass `unit=`"):
        RiskMonitor(record).update(LOGITS)


def test_the_state_of_another_calibration_is_refused():
    other = calibrate(SensitivityLoss()(LOGITS, LOGITS > 1), 0.1)
    with pytest.raises(CheckpointError, match="of another calibration: its `cut` differs"):
        RiskMonitor.from_json(RiskMonitor(SENSITIVITY).to_json(), calibration=other)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-20], "not JSON"),
        (lambda text: SENSITIVITY.to_json(), "no monitor's state"),
        (lambda text: text.replace('"steps": 0', '"steps": "0"'), "damaged"),
        (lambda text: text.replace('"index": 0', '"index": 5'), "damaged"),
        (lambda text: text.replace('{"version": 3', '{"version": 99', 1), "Upgrade"),
    ],
)
def test_a_damaged_state_is_refused(change, message):
    with pytest.raises(CheckpointError, match=message):
        RiskMonitor.from_json(change(RiskMonitor(SENSITIVITY).to_json()))


def test_the_words_never_say_that_all_is_well_and_the_plot_marks_limit_and_alarm():
    monitor = RiskMonitor(SENSITIVITY)
    assert "nothing is known of the risk" in str(monitor)
    monitor.update(*positives([0] * 300))
    monitor.update(LOGITS[torch.randperm(400, generator=torch.Generator().manual_seed(0))])
    assert str(monitor).count("That is no proof") == 2
    monitor.update(*positives([1] * 30))
    assert f"RISK ALARM, at example {monitor.risk_alarm} of 330" in str(monitor)
    figure, ax = monitor.plot()
    lines = {line.get_label(): line for line in ax.lines}
    assert lines["Limit"].get_ydata()[0] == pytest.approx(0.15)
    assert lines[f"Alarm at {monitor.risk_alarm}"].get_xdata()[0] == monitor.risk_alarm
    assert lines["Since the start"].get_ydata()[-1] == pytest.approx(30 / 330)
    assert len(figure.axes) == 2
    plt.close(figure)
