"""Objects that were pickled with the release 2d2957d."""

import json
import pickle

import pytest
import torch

from lightning_crc import calibrate
from tests.release import cases
from tests.release.observe import (
    FIXTURES,
    KINDS,
    assert_close,
    assert_holds,
    decisions,
    expected,
    in_use,
    loss_in_use,
    numbers,
    outcome_in_use,
)

pytestmark = pytest.mark.usefixtures("quiet")


def load(name):
    return pickle.loads((FIXTURES / "pickles" / f"{name}.pkl").read_bytes())


@pytest.mark.parametrize("name", cases.PICKLED_RECORDS)
def test_a_record(name):
    record, text = load(f"record_{name}"), (FIXTURES / "records" / f"{name}.json").read_text(encoding="utf-8")
    stored = json.loads(text)
    assert_holds(record, stored)
    assert_holds(json.loads(record.to_json()), stored)
    assert record == KINDS[stored["kind"]].from_json(text)
    if stored["kind"] != "erm":
        assert_close(in_use(name, record), expected("records")[name])


@pytest.mark.parametrize("name", ["evaluation", "stability", "lipschitz"])
def test_a_small_value(name):
    assert numbers(load(name)) == expected("pickles")[name]


def test_lipschitz_constants_still_give_beta():
    calibration = calibrate(cases.ramps(), 0.1, method="crc", beta=load("lipschitz"))
    assert_close(numbers(calibration), expected("calls")["ramps-constants"])


@pytest.mark.parametrize("name", cases.PICKLED_OUTCOMES)
def test_outcomes_select_and_calibrate(name):
    assert_close(outcome_in_use(load(name)), expected("pickles")[name])


@pytest.mark.parametrize("state", ["empty", "updated"])
@pytest.mark.parametrize("name", cases.PICKLED_LOSSES)
def test_a_loss_updates_computes_calibrates_and_resets(name, state):
    loss = load(f"loss_{name}_{state}")
    assert_close(loss_in_use(name, loss), expected("pickles")[f"loss_{name}_{state}"])
    loss.reset()
    assert_close(loss_in_use(name, loss), expected("pickles")[f"loss_{name}_empty"])


@pytest.mark.parametrize("name", cases.PICKLED_LOSSES)
def test_a_loss_computes_before_any_further_update(name):
    new = cases.PICKLED_LOSSES[name]().compute()
    assert_close(outcome_in_use(load(f"loss_{name}_updated").compute()), outcome_in_use(new))


@pytest.mark.parametrize("name", cases.PERSISTENT_LOSSES)
def test_a_state_dict_loads_into_a_new_loss(name):
    loss = cases.PICKLED_LOSSES[name].new()
    loss.persistent(True)
    loss.load_state_dict(torch.load(FIXTURES / "state_dicts" / f"{name}.pt", weights_only=True))
    assert_close(loss_in_use(name, loss), expected("pickles")[f"loss_{name}_updated"])


@pytest.mark.parametrize("name", cases.WRAPPED)
def test_a_wrapped_model_decides_alike(name):
    model = load(f"wrapped_{name}")
    assert decisions(model(cases.source_of(name).outputs())) == expected("pickles")[f"wrapped_{name}"]
