"""Objects that were pickled with the release a7eaa6b, and the state dicts of its losses and wrapped models."""

import pickle

import pytest
import torch

from tests.release import observe as first
from tests.release.format_2 import FOLDER
from tests.release.observe import assert_close, assert_holds
from tests.release.second import cases, observe
from tests.release.second.observe import ROUNDING, decisions, expected, loss_in_use
from tests.release.second.test_records import read, stored

pytestmark = pytest.mark.usefixtures("quiet")


def load(name):
    return pickle.loads((FOLDER / "pickles" / f"{name}.pkl").read_bytes())


def load_state(name):
    return torch.load(FOLDER / "state_dicts" / f"{name}.pt", weights_only=True)


@pytest.mark.parametrize("name", cases.PICKLED_RECORDS)
def test_a_record_opens_whole_and_can_be_written(name):
    record = load(f"record_{name}")
    assert_holds(record, stored(name))
    assert record == read(name) == type(record).from_json(record.to_json())


@pytest.mark.parametrize("name", [name for name in cases.PICKLED_RECORDS if name in expected("records")])
def test_a_record_decides_and_evaluates_alike(name):
    assert_close(observe.in_use(name, load(f"record_{name}")), expected("records")[name], ROUNDING)


def test_a_record_keeps_its_own_way_to_decide():
    answers = load("record_own_decide-proved").predict(cases.SOURCES["own_decide"].outputs())
    assert decisions(answers) == expected("records")["own_decide-proved"]["predict"]


@pytest.mark.parametrize("name", cases.PICKLED_EVALUATIONS)
def test_an_evaluation_keeps_its_values(name):
    assert observe.evaluation(load(f"evaluation_{name}")) == expected("records")[name]["evaluate"]


@pytest.mark.parametrize("name", cases.TRIAGES)
def test_a_triage_answers_and_evaluates_alike(name):
    triage = load(f"triage_{name}")
    assert triage == cases.triage(name, read)
    assert_close(observe.triage_in_use(name, triage), expected("triages")[name], ROUNDING)


@pytest.mark.parametrize("name", cases.TRIAGES)
def test_the_evaluation_of_a_triage_keeps_its_values(name):
    assert observe.triage_evaluation(load(f"triage_evaluation_{name}")) == expected("triages")[name]["evaluate"]


@pytest.mark.parametrize("name", ["stability", "lipschitz"])
def test_a_small_value_is_that_of_the_first_release(name):
    assert_close(first.numbers(load(name)), first.expected("pickles")[name])


@pytest.mark.parametrize("name", cases.PICKLED_OUTCOMES)
def test_outcomes_select_and_calibrate(name):
    assert_close(observe.outcome_in_use(load(name)), expected("pickles")[name], ROUNDING)


@pytest.mark.parametrize("state", ["empty", "updated"])
@pytest.mark.parametrize("name", cases.PICKLED_LOSSES)
def test_a_loss_updates_computes_calibrates_and_resets(name, state):
    loss = load(f"loss_{name}_{state}")
    assert_close(loss_in_use(name, loss), expected("pickles")[f"loss_{name}_{state}"], ROUNDING)
    loss.reset()
    assert_close(loss_in_use(name, loss), expected("pickles")[f"loss_{name}_empty"], ROUNDING)


@pytest.mark.parametrize("name", cases.PICKLED_LOSSES)
def test_a_loss_computes_before_any_further_update(name):
    new = cases.PICKLED_LOSSES[name]().compute()
    assert observe.outcome_in_use(load(f"loss_{name}_updated").compute()) == observe.outcome_in_use(new)


@pytest.mark.parametrize("name", cases.PICKLED_LOSSES)
def test_a_loss_merges_into_a_new_one(name):
    loss = cases.PICKLED_LOSSES[name].new()
    loss.merge_state(load(f"loss_{name}_updated"))
    assert_close(loss_in_use(name, loss), expected("pickles")[f"loss_{name}_updated"], ROUNDING)


@pytest.mark.parametrize("name", cases.PICKLED_LOSSES)
def test_a_state_dict_loads_into_a_new_loss(name):
    loss = cases.PICKLED_LOSSES[name].new()
    loss.persistent(True)
    loss.load_state_dict(load_state(name))
    assert_close(loss_in_use(name, loss), expected("pickles")[f"loss_{name}_updated"], ROUNDING)


@pytest.mark.parametrize("name", cases.WRAPPED)
def test_a_wrapped_model_and_its_rule_decide_alike(name):
    model = load(f"wrapped_{name}")
    assert decisions(model(cases.WRAPPED[name].inputs())) == expected("pickles")[f"wrapped_{name}"]


@pytest.mark.parametrize("name", cases.WRAPPED)
def test_a_state_dict_loads_into_a_newly_wrapped_model(name):
    model = cases.WRAPPED[name].wrapped()
    model.load_state_dict(load_state(f"wrapped_{name}"))
    assert decisions(model(cases.WRAPPED[name].inputs())) == expected("pickles")[f"wrapped_{name}"]
