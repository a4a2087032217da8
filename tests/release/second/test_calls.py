"""Seeded calls give the numbers that they gave in the release a7eaa6b."""

import pytest

import lightning_crc as crc
from tests.release.observe import assert_close
from tests.release.second import cases
from tests.release.second.observe import ROUNDING, SOLVER, expected, numbers, outcome, triage_in_use

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.parametrize("name", expected("outcomes"))
def test_a_loss_computes_the_same_bits(name):
    assert outcome(cases.SOURCES[name]().compute()) == expected("outcomes")[name]


@pytest.mark.parametrize("name", expected("calls"))
def test_a_call_gives_the_same_numbers(name):
    result = cases.result(name)
    rel = ROUNDING if isinstance(result, crc.Calibration) else SOLVER
    assert_close(numbers(result), expected("calls")[name], rel)


@pytest.mark.parametrize("name", expected("triages"))
def test_a_triage_answers_and_evaluates_alike(name):
    assert_close(triage_in_use(name, cases.triage(name)), expected("triages")[name], ROUNDING)


def test_the_calls_cover_every_loss_and_method_with_units_and_without():
    calls = {name: call for name, call in expected("calls").items() if call.get("status") == "ok"}
    losses = "fdr fnr lesion iou dice sensitivity specificity precision npv selective miscoverage custom"
    methods = "proved crc-c crc erm monotone certified ltt"
    for by_unit in (False, True):
        chosen = [call for name, call in calls.items() if ("_units" in name) == by_unit]
        assert {call["loss"] for call in chosen} >= set(losses.split())
        assert {call["method"] for call in chosen} == set(methods.split())
