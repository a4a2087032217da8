from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from lightning_crc import LossCurves, SelectiveOutcomes, calibrate
from lightning_crc.functional import limits
from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.functional.least_risk import least_risk_gaps
from lightning_crc.functional.root import root_gaps
from lightning_crc.functional.selective import rank, selective_gaps
from tests import reference

CPU = torch.device("cpu")
pytestmark = pytest.mark.usefixtures("quiet")

# Tenths and thirds are inexact in binary, and tie often.
LOSSES = st.sampled_from([Fraction(k, 10) for k in (0, 0, 1, 2, 3, 7, 10)] + [Fraction(1, 3), Fraction(2, 3)])
ALPHAS = st.sampled_from(
    [Fraction(1, 1000), Fraction(1, 10), Fraction(1, 5), Fraction(1, 3), Fraction(1, 2), Fraction(7, 10)]
)
OUTCOMES = st.lists(st.tuples(st.integers(0, 8).map(lambda k: k / 8), st.booleans()), min_size=1, max_size=14)


@st.composite
def tables(draw):
    width = draw(st.integers(1, 7))
    rows = draw(st.lists(st.lists(LOSSES, min_size=width, max_size=width), min_size=1, max_size=6))
    return [[*row, 0] for row in draw(st.lists(st.sampled_from(rows), min_size=1, max_size=10))]


def as_losses(rows):
    return torch.tensor([[float(value) for value in row] for row in rows], dtype=torch.float64)


def samples(rows, bootstrap):
    return [[rows[i] for i in draws] for chunk in bootstrap.draws(len(rows), CPU) for draws in chunk.tolist()]


def loop_gaps(rows, bootstrap, fit):
    return [float(reference.leave_one_out_gap(one, fit, lambda row, j: row[j])) for one in samples(rows, bootstrap)]


@given(tables(), ALPHAS, st.integers(0, 99))
def test_root_gap_of_each_set_equals_refitting(rows, alpha, seed):
    bootstrap = Bootstrap(5, seed)
    gaps = root_gaps(as_losses(rows).T, bootstrap.weights(len(rows), CPU), float(alpha))
    assert gaps.tolist() == pytest.approx(
        loop_gaps(rows, bootstrap, lambda s: reference.first_root(s, alpha)), abs=1e-12
    )


@given(tables(), st.integers(0, 99))
def test_least_risk_gap_of_each_set_equals_refitting(rows, seed):
    rows, bootstrap = [row[:-1] for row in rows], Bootstrap(5, seed)
    gaps = least_risk_gaps(as_losses(rows).T, bootstrap.weights(len(rows), CPU))
    assert gaps.tolist() == pytest.approx(loop_gaps(rows, bootstrap, reference.least_mean), abs=1e-12)


@pytest.mark.parametrize("chunk", [40, 700, 2**19])
@pytest.mark.parametrize("shape", ["falling", "plateau", "waves"])
def test_wide_grids_equal_refitting_at_any_chunk_size(shape, chunk, monkeypatch):
    monkeypatch.setattr(limits, "CPU_CHUNK", chunk)
    position = np.linspace(0, 1, 150)
    mean = {"falling": 1 - position, "plateau": 0.33 + 0 * position, "waves": 0.5 + 0.3 * np.cos(14 * position)}[shape]
    table = np.random.default_rng(0).binomial(8, mean, (15, 150)) / 8
    rows, bootstrap = [[*row, 0.0] for row in table.tolist()], Bootstrap(6, 1)
    root = root_gaps(as_losses(rows).T, bootstrap.weights(15, CPU), 0.25)
    assert root.tolist() == pytest.approx(
        loop_gaps(rows, bootstrap, lambda s: reference.first_root(s, 0.25)), abs=1e-12
    )
    least = least_risk_gaps(torch.tensor(table).T, bootstrap.weights(15, CPU))
    assert least.tolist() == pytest.approx(loop_gaps(table.tolist(), bootstrap, reference.least_mean), abs=1e-12)


@given(OUTCOMES, ALPHAS, st.integers(0, 99))
def test_selective_gap_and_k_of_each_set_equal_refitting(outcomes, alpha, seed):
    ranking, bootstrap = rank(*map(torch.tensor, zip(*outcomes, strict=True))), Bootstrap(5, seed)
    gaps, shifts = selective_gaps(ranking, bootstrap.draws(len(outcomes), CPU), float(alpha))
    ordered = [outcomes[i] for i in ranking.order.tolist()]
    for sample, gap, shift in zip(samples(ordered, bootstrap), gaps.tolist(), shifts.tolist(), strict=True):
        expected = reference.leave_one_out_gap(
            sample,
            lambda s: reference.selective_cut(s, alpha),
            lambda one, cut: reference.selective_loss(one, cut, alpha),
        )
        assert gap == pytest.approx(float(expected), abs=1e-12)
        cuts = [reference.selective_cut(sample[:i] + sample[i + 1 :], alpha) for i in range(len(sample) + 1)]
        *left_out, full = [sum(reference.flagged(score, cut) for score, _ in sample) for cut in cuts]
        assert shift == max(abs(count - full) for count in left_out)


@given(tables(), ALPHAS, st.sampled_from(["crc", "crc-c", "erm"]), st.booleans())
def test_grid_thresholds_equal_the_definition(rows, alpha, method, mirrored):
    thresholds, losses = np.linspace(0.1, 0.9, len(rows[0])), as_losses(rows)
    curves = LossCurves(thresholds, losses.flip(1), safe_end="first") if mirrored else LossCurves(thresholds, losses)
    result = calibrate(curves, float(alpha), method=method, n_bootstrap=20)
    if method == "erm":
        expected = reference.least_mean([row[::-1] for row in rows] if mirrored else rows)
    else:
        beta = Fraction(result.beta).limit_denominator(10**6) if method == "crc-c" else 0
        expected = reference.first_root(rows, alpha - beta)
        expected = len(thresholds) - 1 - expected if mirrored else expected
    assert result.threshold == thresholds[expected]


@given(OUTCOMES, ALPHAS, st.sampled_from(["crc", "crc-c"]))
def test_selective_threshold_equals_the_definition(outcomes, alpha, method):
    result = calibrate(SelectiveOutcomes(*zip(*outcomes, strict=True)), float(alpha), method=method, n_bootstrap=20)
    margin = Fraction(result.beta).limit_denominator(10**7) if method == "crc-c" else 0
    assert result.cut == reference.selective_cut(outcomes, alpha, margin)


@pytest.mark.parametrize("method", ["crc-c", "erm", "selective"])
def test_order_and_chunk_size_do_not_change_the_result(method, monkeypatch):
    if method == "selective":
        source, method = SelectiveOutcomes(torch.rand(200).round(decimals=2), torch.rand(200) < 0.8), "crc-c"
    else:
        losses = (torch.rand(200, 90) < torch.linspace(0.5, 0.1, 90)).double()
        source = LossCurves(torch.linspace(0, 1, 91), torch.nn.functional.pad(losses, (0, 1), value=method == "erm"))
    expected = calibrate(source, 0.2, method=method, n_bootstrap=50)
    assert expected.beta > 0
    monkeypatch.setattr(limits, "CPU_CHUNK", 900)
    assert calibrate(source.select(torch.randperm(200)), 0.2, method=method, n_bootstrap=50) == expected
    assert calibrate(source, 0.2, method=method, n_bootstrap=50, seed=1).beta != expected.beta


def test_draws_are_uniform_and_leave_the_global_state_alone():
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    weights = torch.cat(list(Bootstrap(3000, 0).weights(37, CPU)))
    assert (weights.sum(1) == 38).all()
    assert chisquare(weights.sum(0)).pvalue > 0.001
    assert torch.equal(states[0], torch.get_rng_state())
    assert (states[1] == np.random.get_state()[1]).all()
