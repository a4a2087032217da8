"""The files of format 2 open whole, and decide as they did."""

import json
import pickle

import pytest

import lightning_crc as crc
from tests.release.format_2 import CALLS, FOLDER, NEW_NAMES, WIDER, Echo, calibrated, examples
from tests.release.observe import assert_holds, decisions, interface

EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", CALLS)
def test_a_record_opens_whole_and_its_call_gives_the_same_rule(name):
    text = (FOLDER / f"{name}.json").read_text(encoding="utf-8")
    record, again = crc.Calibration.from_json(text), calibrated(name)
    assert_holds(record, json.loads(text))
    assert decisions(record.predict(CALLS[name][1][0])) == EXPECTED[name]
    assert again.cut == pytest.approx(record.cut, rel=1e-6)
    assert (again.n, again.guarantee) == (record.n, record.guarantee)


def test_a_checkpoint_and_a_pickle_give_the_same_triage():
    out, into = (crc.load_calibration(FOLDER / "triage.ckpt", name=name) for name in ("sensitivity", "specificity"))
    triage = crc.Triage(rule_out=out, rule_in=into)
    assert triage == pickle.loads((FOLDER / "triage.pkl").read_bytes())
    assert decisions(triage.wrap(Echo())(examples()[0])) == EXPECTED["triage"]


@pytest.mark.parametrize("name", NEW_NAMES + WIDER)
def test_the_new_names_keep_their_parameters(name):
    now, then = interface(getattr(crc, name)), EXPECTED["signatures"][name]
    assert all(parameter in now["call"] for parameter in then["call"])
    for method, parameters in then.get("methods", {}).items():
        assert all(parameter in now["methods"][method] for parameter in parameters)
    for kind in ("properties", "fields"):
        assert set(then.get(kind, ())) <= set(now.get(kind, ()))
