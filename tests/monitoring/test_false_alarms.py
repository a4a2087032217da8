"""A small seeded part of ``benchmarks/monitoring.py``. Each check has a twin, which shows that it can fail."""

import numpy as np
import pytest
from scipy.special import expit

from benchmarks import monitoring as study
from lightning_crc.monitoring import limits
from lightning_crc.monitoring.share_meter import ShareRange

STREAMS = 200
LOSSES = 2000
RUNS = 60
EXAMPLES = 2000
PREVALENCE = 0.1

each_kind = pytest.mark.parametrize("kind", [study.MISSES, study.COSTS], ids=["misses", "costs"])


def most_allowed(runs):
    return study.DELTA + 3 * (study.DELTA * (1 - study.DELTA) / runs) ** 0.5


@pytest.fixture(scope="module")
def cases():
    rng = np.random.default_rng(0)
    positive = rng.random(50_000) < PREVALENCE
    return expit(3 * positive - 1.5 + rng.normal(size=len(positive))), positive


@pytest.fixture(scope="module")
def mostly_flagged(cases):
    """Labels that the scores do not predict. The rule then flags about 90%, which 100 examples measure badly."""
    scores, _ = cases
    return study.Population.plain(scores, np.random.default_rng(1).random(len(scores)) < 0.5)


def shift_alarms(population, n, rule_from):
    return study.false_shift_alarms(population, n, rule_from, RUNS, EXAMPLES).value


@each_kind
def test_a_risk_at_the_limit_rings_in_at_most_delta_of_streams(kind):
    assert study.false_risk_alarms(kind, STREAMS, LOSSES).value <= most_allowed(STREAMS)


@each_kind
def test_a_monitor_with_ten_times_the_delta_fails_that_check(kind):
    assert study.false_risk_alarms(kind, STREAMS, LOSSES, delta=10 * study.DELTA).value > most_allowed(STREAMS)


def test_unchanged_data_rarely_rings_after_a_calibration_on_100_examples(mostly_flagged):
    assert shift_alarms(mostly_flagged, 100, study.for_sensitivity) <= most_allowed(RUNS)


def test_the_plain_share_of_100_examples_as_a_limit_rings_too_often(mostly_flagged, monkeypatch):
    def without_a_margin(record, index, level):
        [part] = record.shares[index]
        return ShareRange(share=part.share, lower=part.share, upper=part.share)

    monkeypatch.setattr(limits, "share_range", without_a_margin)
    assert shift_alarms(mostly_flagged, 100, study.for_sensitivity) > most_allowed(RUNS)


@pytest.mark.parametrize(
    "rule_from", [study.for_weighted_sensitivity, study.for_precision(PREVALENCE)], ids=["weight", "prevalence"]
)
def test_unchanged_data_rarely_rings_after_a_stated_enrichment(cases, rule_from):
    assert shift_alarms(study.Population.balanced(*cases), 1000, rule_from) <= most_allowed(RUNS)


@pytest.mark.parametrize("rule_from", [study.for_sensitivity, study.for_precision(None)], ids=["weight", "prevalence"])
def test_an_enrichment_that_is_not_stated_rings(cases, rule_from):
    assert shift_alarms(study.Population.balanced(*cases), 1000, rule_from) > most_allowed(RUNS)
