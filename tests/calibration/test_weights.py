"""`weight=`: every method against its definition as a plain loop, and the weights that are refused."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_crc import (
    Calibration,
    CalibrationWarning,
    CustomLoss,
    DiceLoss,
    FDRLoss,
    FNRLoss,
    IoULoss,
    LesionLoss,
    LossCurves,
    MiscoverageLoss,
    NPVLoss,
    PrecisionLoss,
    SelectiveLoss,
    SensitivityLoss,
    SpecificityLoss,
    calibrate,
)
from lightning_crc.functional.gaffke import gaffke_p_value
from tests import reference
from tests.calibration import plain_rules

quiet = pytest.mark.filterwarnings("ignore::lightning_crc.CalibrationWarning")
ALPHAS = st.sampled_from([0.1, 0.2, 0.25, 1 / 3, 0.5, 0.77])
SEEDS = st.integers(0, 2**32)
GRID = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]


def some_weights(rng, n):
    """Weights with ties, zeros and ones, of which at least two are above 0."""
    weights = np.where(rng.random(n) < 0.7, rng.choice([0, 0.125, 0.5, 1, 1], n), rng.random(n))
    weights[:2] = np.maximum(weights[:2], 0.125)
    return weights


@st.composite
def tables(draw, most=12):
    """Weighted losses of any shape, with ties, jumps and a last column of zeros."""
    rng = np.random.default_rng(draw(SEEDS))
    shape = draw(st.integers(2, most)), draw(st.integers(1, 25))
    levels = draw(st.sampled_from([1, 2, 10, 1000]))
    density = draw(st.sampled_from([0.1, 0.3, 1.0]))
    losses = np.ceil(rng.random(shape) * levels) / levels * (rng.random(shape) < density)
    return np.pad(losses, ((0, 0), (0, 1))), some_weights(rng, len(losses))


def curves(losses, weights):
    return LossCurves(np.arange(losses.shape[1], dtype=float), losses, scale="raw", weight=weights)


def place(losses, weights, alpha, method="proved", **options):
    return int(calibrate(curves(losses, weights), alpha, method=method, **options).cut)


def left_out_excess(rule, losses, weights, alpha):
    excess = 0.0
    for index, row in enumerate(losses):
        chosen = rule(np.delete(losses, index, 0), np.delete(weights, index), alpha)
        excess += weights[index] * (row[chosen] - alpha)
    return excess


def falling_losses(rng, n, m=30):
    return np.pad(rng.random((n, m)) * np.linspace(1, 0, m) ** 2, ((0, 0), (0, 1)))


@quiet
@given(tables(), ALPHAS)
def test_the_weighted_losses_of_left_out_rows_are_within_the_target(table, alpha):
    assert left_out_excess(place, *table, alpha) <= 1e-8


@pytest.mark.parametrize("new_example", [0, 0.5])
def test_the_inequality_fails_without_the_whole_weight_of_a_new_example(new_example):
    def rule(losses, weights, alpha):
        return plain_rules.staircase(losses, weights, alpha, new_example)

    @settings(max_examples=1000, report_multiple_bugs=False, phases=["generate"])
    @given(tables(), ALPHAS)
    def check(table, alpha):
        assert left_out_excess(rule, *table, alpha) <= 1e-8

    with pytest.raises(AssertionError):
        check()


@quiet
@given(tables(most=60), ALPHAS)
def test_proved_is_the_staircase_on_the_weighted_losses(table, alpha):
    assert place(*table, alpha) == plain_rules.staircase(*table, alpha)


@quiet
@given(tables(most=60), ALPHAS, st.sampled_from(["proved", "monotone"]))
def test_a_monotone_loss_takes_the_first_cut_within_the_weighted_budget(table, alpha, method):
    losses, weights = table
    losses = np.sort(losses)[:, ::-1].copy()
    expected = plain_rules.first_within(weights @ losses, (sum(weights) + 1) * alpha - 1)
    assert place(losses, weights, alpha, method) == expected


@quiet
@given(tables(most=30))
def test_erm_takes_the_least_weighted_sum(table):
    losses, weights = table[0][:, :-1], table[1]
    losses = np.column_stack([losses, 1 - losses[:, 0]])
    outcome = LossCurves(np.arange(losses.shape[1], dtype=float), losses, scale="raw", safe_end=None, weight=weights)
    calibration = calibrate(outcome, method="erm", n_bootstrap=2)
    sums = weights @ losses
    assert sums[int(calibration.cut)] == pytest.approx(sums.min())
    assert calibration.empirical_risk == pytest.approx(sums.min() / sum(weights))


@quiet
@pytest.mark.parametrize("procedure", ["fixed-sequence", "fallback"])
@pytest.mark.parametrize("seed", range(4))
def test_ltt_tests_the_transformed_losses_of_the_examples_that_have_weight(seed, procedure):
    rng = np.random.default_rng(seed)
    losses, weights = falling_losses(rng, 400), some_weights(rng, 400)
    tested = plain_rules.transformed(losses, weights, 0.2)[weights > 0]
    expected = plain_rules.ltt_place(tested, 0.2, 0.1, procedure)
    assert 0 < expected < 30
    assert place(losses, weights, 0.2, "ltt", delta=0.1, procedure=procedure) == expected


@quiet
@pytest.mark.parametrize("method", ["crc", "crc-c"])
def test_crc_runs_on_the_transformed_losses_and_reports_beta_over_the_mean_weight(method):
    steps = np.linspace(1, 0, 41)
    kinds = np.stack([steps, steps**4, 0.3 * np.sin(3 * steps)])
    copies, kind_weights = [8, 10, 12], np.array([1, 0.5, 0.125])
    losses, weights = kinds.repeat(copies, 0), kind_weights.repeat(copies)
    beta = plain_rules.exact_bootstrap_beta(plain_rules.transformed(kinds, kind_weights, 0.3), copies, 0.3)

    calibration = calibrate(curves(losses, weights), 0.3, method=method, n_bootstrap=4000)

    assert calibration.mean_weight == pytest.approx(weights.mean())
    assert calibration.beta == pytest.approx(beta / weights.mean(), abs=4 * calibration.beta_stderr)
    assert calibration.beta != pytest.approx(beta, abs=4 * calibration.beta_stderr)
    lowered_by = calibration.beta if method == "crc-c" else 0
    assert calibration.cut == plain_rules.first_within(weights @ losses, sum(weights) * (0.3 - lowered_by))
    assert calibration.risk_bound == pytest.approx(0.3 + calibration.beta - lowered_by)


@quiet
def test_a_users_beta_is_on_the_scale_that_is_reported():
    rng = np.random.default_rng(0)
    losses, weights = falling_losses(rng, 200, m=100), some_weights(rng, 200)
    calibration = calibrate(curves(losses, weights), 0.3, method="crc-c", beta=0.05)
    assert calibration.cut == plain_rules.first_within(weights @ losses, sum(weights) * (0.3 - calibration.beta))


def tail_losses(scores, counted, units, weights, cuts):
    """Give each unit's share of counted scores above each cut, and its weight, for the units that count."""
    rows, row_weights = [], []
    for unit in set(units[counted & (weights > 0)]):
        own = scores[counted & (units == unit)]
        rows.append([np.mean(plain_rules.flags_at(own, cut)) for cut in cuts])
        row_weights.append(weights[units == unit][0])
    return np.array(rows), np.array(row_weights)


@quiet
@pytest.mark.parametrize("method", ["proved", "ltt"])
@pytest.mark.parametrize("with_units", [False, True])
@pytest.mark.parametrize("loss", [SensitivityLoss, SpecificityLoss])
@pytest.mark.parametrize("seed", range(3))
def test_an_operating_point_weighs_only_the_examples_that_count(seed, loss, with_units, method):
    rng = np.random.default_rng(seed)
    units = rng.integers(150, size=400) if with_units else np.arange(400)
    weights = some_weights(rng, 400)[units]
    counted = rng.random(400) < 0.6
    scores = np.round(8 * (rng.standard_normal(400) + weights)) / 8 + 1 / 16
    cuts = [-math.inf, *sorted(set(scores[counted & (weights > 0)]))]
    losses, unit_weights = tail_losses(scores, counted, units, weights, cuts)
    if method == "proved":
        expected = cuts[plain_rules.first_within(unit_weights @ losses, (sum(unit_weights) + 1) * 0.3 - 1)]
    else:
        tested = plain_rules.transformed(losses, unit_weights, 0.3)
        expected = cuts[plain_rules.ltt_place(tested, 0.3, 0.1, "fixed-sequence")]
    data = scores, ~counted
    if loss is SensitivityLoss:
        data = -scores, counted
        expected = plain_rules.mirrored_cut(expected)

    calibration = calibrate(loss()(*data, unit=units if with_units else None, weight=weights), 0.3, method=method)

    assert (calibration.cut, calibration.n) == (expected, len(losses))
    assert calibration.mean_weight == pytest.approx(unit_weights.mean())


@quiet
@pytest.mark.parametrize("on_grid", [True, False])
def test_gaffkes_test_is_given_the_transformed_losses(on_grid):
    rng = np.random.default_rng(0)
    scores, weights = rng.integers(30, size=150).astype(float), rng.choice([0.25, 0.5, 1], 150)
    losses = (scores[:, None] > np.arange(30)).astype(float)
    tested = plain_rules.transformed(losses, weights, 0.3)

    def passes(cut, level):
        return gaffke_p_value(tested[:, cut], 0.3) <= level

    outcome = curves(losses, weights)
    if not on_grid:
        outcome = SpecificityLoss(scale="raw")(scores, np.zeros(150), weight=weights)
    expected = plain_rules.last_passed(range(28, -1, -1), passes, 0.1, "fixed-sequence")
    assert calibrate(outcome, 0.3, method="ltt", p_value="gaffke", delta=0.1).cut == expected


def masks(n, *classes):
    target = torch.rand(n, *classes, 4, 4) < 0.4 * torch.rand(n, *classes, 1, 1)
    return 3.0 * target - 1.5 + torch.randn(target.shape), target


def cases(n, *classes):
    target = torch.rand(n, *classes) < 0.5
    return 3.0 * target - 1.5 + torch.randn(target.shape), target


def labels(n, *tokens):
    target = torch.randint(3, (n, *tokens))
    return (2.0 * torch.nn.functional.one_hot(target) + torch.randn(n, *tokens, 3)).movedim(-1, 1), target


def flagged_background(preds, target, thresholds):
    return ((preds[..., None] > thresholds) & (target[..., None] == 0)).flatten(1, -2).double().mean(1)


TWO_CLASSES = {"task": "multilabel", "num_classes": 2, "thresholds": 41}
# A loss, its data, and a method.
SETTINGS = {
    "fdr-proved": (lambda: FDRLoss(thresholds=41), masks, "proved"),
    "fdr-crc": (lambda: FDRLoss(thresholds=41), masks, "crc"),
    "fdr-crc-c": (lambda: FDRLoss(thresholds=41), masks, "crc-c"),
    "fdr-ltt": (lambda: FDRLoss(thresholds=41), masks, "ltt"),
    "fdr-skip": (lambda: FDRLoss(thresholds=41, empty="skip"), masks, "crc-c"),
    "fdr-class-mean": (lambda: FDRLoss(**TWO_CLASSES, per_class=False), lambda n: masks(n, 2), "proved"),
    "fnr": (lambda: FNRLoss(thresholds=41), masks, "monotone"),
    "fnr-skip-classes": (lambda: FNRLoss(**TWO_CLASSES, empty="skip"), lambda n: masks(n, 2), "proved"),
    "lesions": (lambda: LesionLoss(thresholds=41), masks, "proved"),
    "iou": (lambda: IoULoss(thresholds=41), masks, "erm"),
    "dice": (lambda: DiceLoss(thresholds=41), masks, "erm"),
    "miscoverage": (lambda: MiscoverageLoss(thresholds=41), labels, "monotone"),
    "miscoverage-tokens": (lambda: MiscoverageLoss(thresholds=41), lambda n: labels(n, 5), "ltt"),
    "sensitivity": (SensitivityLoss, cases, "proved"),
    "specificity-classes": (lambda: SpecificityLoss("multilabel"), lambda n: cases(n, 2), "proved"),
    "custom": (lambda: CustomLoss(flagged_background, thresholds=41), masks, "crc-c"),
}
every_setting = pytest.mark.parametrize("setting", SETTINGS)
with_and_without_units = pytest.mark.parametrize("with_units", [False, True])


def rows_of(setting, with_units, n=240):
    """Give the arguments of ``update``. A unit's examples lie apart, and have one weight."""
    preds, target = SETTINGS[setting][1](n)
    units = torch.arange(n) % (n // 2 if with_units else n)
    weights = torch.from_numpy(some_weights(np.random.default_rng(0), n))[units]
    rows = {"preds": preds, "target": target, "weight": weights}
    if with_units:
        rows["unit"] = units
    return rows


def taken(rows, index):
    return {name: values[index] for name, values in rows.items()}


def filled(setting, *batches):
    loss = SETTINGS[setting][0]()
    for batch in batches:
        loss.update(**batch)
    return loss


def numbers(setting, source):
    method = SETTINGS[setting][2]
    calibration = calibrate(source, None if method == "erm" else 0.2, method=method, n_bootstrap=20)
    names = ("cut", "beta", "beta_stderr", "risk_bound", "empirical_risk", "status", "guarantee")
    behind_each_cut = np.broadcast_to(calibration.class_n or calibration.n, np.shape(calibration.cut)).tolist()
    return {name: getattr(calibration, name) for name in names} | {"n": behind_each_cut}


@quiet
@every_setting
@with_and_without_units
def test_weights_of_one_give_the_unweighted_numbers_bit_for_bit(setting, with_units):
    rows = rows_of(setting, with_units)
    ones = torch.ones_like(rows.pop("weight"))
    assert numbers(setting, filled(setting, rows | {"weight": ones})) == numbers(setting, filled(setting, rows))


@quiet
@pytest.mark.parametrize("setting", ["sensitivity", "miscoverage"])
def test_weights_of_one_give_the_unweighted_ltt_cut_of_the_test_that_takes_weights(setting):
    rows = rows_of(setting, with_units=False)
    ones = torch.ones_like(rows.pop("weight"))
    weighted = calibrate(filled(setting, rows | {"weight": ones}), 0.2, method="ltt")
    plain = calibrate(filled(setting, rows), 0.2, method="ltt", p_value="hoeffding-bentkus")
    assert (weighted.status, weighted.cut, weighted.p_value) == ("ok", plain.cut, plain.p_value)


@quiet
@every_setting
@with_and_without_units
def test_a_weight_of_zero_is_the_same_as_leaving_the_row_out(setting, with_units):
    rows = rows_of(setting, with_units)
    kept = taken(rows, rows["weight"] > 0)
    assert len(kept["weight"]) < len(rows["weight"])
    assert numbers(setting, filled(setting, rows)) == numbers(setting, filled(setting, kept))


@quiet
@every_setting
@with_and_without_units
def test_order_and_batching_do_not_matter(setting, with_units):
    rows = rows_of(setting, with_units)
    batches = [taken(rows, index) for index in torch.randperm(240).split(37)]
    assert numbers(setting, filled(setting, *batches)) == numbers(setting, filled(setting, rows))


@quiet
@every_setting
@with_and_without_units
def test_weights_survive_pickling_and_merging(setting, with_units):
    rows = rows_of(setting, with_units)
    first = pickle.loads(pickle.dumps(filled(setting, taken(rows, slice(100)))))
    first.merge_state(filled(setting, taken(rows, slice(100, None))))
    outcome = pickle.loads(pickle.dumps(first.compute()))
    assert numbers(setting, outcome) == numbers(setting, filled(setting, rows))


@quiet
@every_setting
def test_forward_weighs_its_batch_and_keeps_the_earlier_ones(setting):
    rows = rows_of(setting, with_units=False)
    loss = filled(setting, taken(rows, slice(100)))
    batch = taken(rows, slice(100, None))
    assert numbers(setting, loss(**batch)) == numbers(setting, filled(setting, batch))
    assert numbers(setting, loss) == numbers(setting, filled(setting, rows))


@quiet
@every_setting
def test_selected_rows_keep_their_weights(setting):
    rows = rows_of(setting, with_units=False)
    rows["weight"] = rows["weight"].clamp(min=0.25)
    rows["target"].view(240, -1)[:, 0] = 1  # A skipped example would have no row.
    index = torch.randperm(240)[:150]
    selected = filled(setting, rows).compute().select(index)
    assert numbers(setting, selected) == numbers(setting, filled(setting, taken(rows, index)))


@quiet
@pytest.mark.parametrize("setting", ["fdr-crc-c", "fnr-skip-classes", "sensitivity"])
def test_a_weighted_record_is_stored_whole_and_says_that_weights_are_taken_on_trust(setting):
    calibration = calibrate(filled(setting, rows_of(setting, with_units=False)), 0.2, n_bootstrap=5)
    restored = Calibration.from_json(calibration.to_json())
    assert restored == calibration
    assert restored.mean_weight == calibration.mean_weight
    assert "on trust" in restored.statement


@quiet
def test_evaluate_gives_the_weighted_mean_of_masks_with_the_error_of_a_ratio():
    rows = rows_of("fdr-proved", with_units=False)
    calibration = calibrate(FDRLoss(thresholds=GRID)(*masks(200)), 0.2, method="proved")
    pixels = zip(rows["preds"].flatten(1).tolist(), rows["target"].flatten(1).tolist(), strict=True)
    losses = np.array([reference.segmentation_loss("fdr", *example, calibration.cut) for example in pixels])
    weights = rows["weight"].numpy()
    risk = weights @ losses / sum(weights)

    met = calibration.evaluate(FDRLoss(thresholds=GRID)(**rows))

    assert met.risk == pytest.approx(risk)
    assert met.stderr == pytest.approx(math.hypot(*(weights * (losses - risk))) / sum(weights), rel=0.02)


@quiet
@with_and_without_units
def test_evaluate_gives_the_weighted_share_of_missed_positives(with_units):
    rows = rows_of("sensitivity", with_units)
    calibration = calibrate(SensitivityLoss()(*cases(200)), 0.3)
    units = rows.get("unit", torch.arange(240)).numpy()
    scores, positive, weights = (rows[name].numpy() for name in ("preds", "target", "weight"))
    found, unit_weights = tail_losses(scores, positive, units, weights, [calibration.cut])
    met = calibration.evaluate(SensitivityLoss()(**rows))
    assert met.risk == pytest.approx(1 - np.average(found[:, 0], weights=unit_weights))


def by_hand(weight, unit=None):
    return LossCurves([0.5, 1.0], [[0.1, 0.0]] * 4, weight=weight, unit=unit)


ENTRIES = {
    "masks": lambda **columns: FNRLoss(thresholds=GRID)(*masks(4), **columns),
    "cases": lambda **columns: SensitivityLoss()(torch.randn(4), torch.ones(4), **columns),
    "sets": lambda **columns: MiscoverageLoss(thresholds=GRID)(*labels(4), **columns),
    "custom": lambda **columns: CustomLoss(flagged_background, thresholds=GRID)(*masks(4), **columns),
    "by hand": by_hand,
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"weight": [1, 0.5, 1.5, 1]}, r"0 (and|to) 1|\[0, 1\]"),
        ({"weight": [1, 0.5, 1 + 1e-9, 1]}, r"0 (and|to) 1|\[0, 1\]"),
        ({"weight": [1, 0.5, -0.1, 1]}, r"0 (and|to) 1|\[0, 1\]"),
        ({"weight": [1, 0.5, math.inf, 1]}, r"0 (and|to) 1|\[0, 1\]"),
        ({"weight": [1, 0.5, math.nan, 1]}, "NaN"),
        ({"weight": [1, 0.5, 1]}, "each"),
        ({"weight": torch.ones(4, 2)}, "each"),
        ({"weight": ["a", "b", "c", "d"]}, "number"),
        ({"weight": [0, 0, 0, 0]}, r"(?i)(all|every).* (0|zero)"),
        ({"weight": [1, 0.5, 1, 1], "unit": [7, 7, 8, 8]}, "unit"),
        ({"weight": [1, 0, 1, 1], "unit": [7, 7, 8, 8]}, "unit"),
    ],
)
def test_bad_weights_get_an_error_that_says_which(entry, columns, cause):
    with pytest.raises(ValueError, match=cause) as error:
        calibrate(ENTRIES[entry](**columns), 0.3, method="proved")
    assert "weight" in str(error.value)


@pytest.mark.parametrize("setting", ["fnr", "sensitivity", "miscoverage", "custom"])
@pytest.mark.parametrize("order", [1, -1])
def test_weights_in_only_some_batches_are_refused(setting, order):
    weighted = rows_of(setting, with_units=False, n=20)
    plain = {"preds": weighted["preds"], "target": weighted["target"]}
    with pytest.raises(ValueError, match=r"weight.*batch|batch.*weight"):
        filled(setting, *[weighted, plain][::order]).compute()


@pytest.mark.parametrize("setting", ["fnr", "sensitivity", "miscoverage", "custom"])
def test_a_loss_with_weights_does_not_merge_with_one_without(setting):
    weighted = rows_of(setting, with_units=False, n=20)
    loss = filled(setting, {"preds": weighted["preds"], "target": weighted["target"]})

    def merged():
        loss.merge_state(filled(setting, weighted))
        return loss.compute()

    with pytest.raises(ValueError, match="weight"):
        merged()


@pytest.mark.parametrize("setting", ["fnr", "lesions", "sensitivity", "miscoverage"])
def test_a_unit_whose_weight_changes_between_batches_is_refused(setting):
    rows = rows_of(setting, with_units=True, n=20)
    batches = [rows | {"weight": torch.full((20,), weight)} for weight in (0.5, 0.25, 0.75) * 4]
    with pytest.raises(ValueError, match=r"weight.*unit|unit.*weight"):
        calibrate(filled(setting, *batches), 0.3)


@quiet
@pytest.mark.parametrize("setting", ["fnr", "sensitivity", "miscoverage", "custom"])
def test_a_batch_with_the_wrong_number_of_weights_leaves_the_earlier_ones_as_they_were(setting):
    rows = rows_of(setting, with_units=False)
    loss = filled(setting, rows)
    with pytest.raises(ValueError, match="each of the 240 examples, but it has 239"):
        loss.update(**rows | {"weight": rows["weight"][1:]})
    assert numbers(setting, loss) == numbers(setting, filled(setting, rows))


@quiet
def test_one_batch_may_have_only_weights_of_zero():
    rows = rows_of("fnr", with_units=False)
    loss = filled("fnr", rows)
    loss(**rows | {"weight": torch.zeros(240)})
    assert numbers("fnr", loss) == numbers("fnr", filled("fnr", rows))


@pytest.mark.parametrize(
    ("loss", "data", "advice"),
    [
        (PrecisionLoss, cases, "prevalence"),
        (NPVLoss, cases, "prevalence"),
        (SelectiveLoss, labels, "MiscoverageLoss|SensitivityLoss"),
        (SelectiveLoss, lambda n: labels(n, 5), "MiscoverageLoss|SensitivityLoss"),
    ],
)
def test_a_loss_that_takes_no_weights_names_what_does(loss, data, advice):
    with pytest.raises(ValueError, match=advice):
        calibrate(loss()(*data(50), weight=torch.rand(50)), 0.2)


def test_certified_refuses_weights_and_names_proved():
    with pytest.raises(ValueError, match=r"weight.*'proved'"):
        calibrate(filled("fnr", rows_of("fnr", with_units=False)), 0.2, method="certified")


@pytest.mark.parametrize("setting", ["sensitivity", "miscoverage"])
def test_the_binomial_test_refuses_weights(setting):
    with pytest.raises(ValueError, match="hoeffding-bentkus"):
        calibrate(filled(setting, rows_of(setting, with_units=False)), 0.2, method="ltt", p_value="binomial")


def test_small_weights_warn_and_are_not_rescaled():
    losses, weights = falling_losses(np.random.default_rng(0), 500), np.full(500, 0.02)
    with pytest.warns(CalibrationWarning, match="weight"):
        chosen = place(losses, weights, 0.2)
    assert chosen == plain_rules.staircase(losses, weights, 0.2)
    assert chosen > place(losses, np.ones(500), 0.2)


def test_ordinary_weights_get_no_warning():
    rng = np.random.default_rng(0)
    outcome = curves(falling_losses(rng, 1000), np.where(rng.random(1000) < 0.15, 1, 0.1))
    assert calibrate(outcome, 0.2, method="proved").warnings == ()
