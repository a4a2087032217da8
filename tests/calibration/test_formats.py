"""Files from earlier releases open whole, and those from later ones ask for an upgrade."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from lightning_crc import Calibration, CheckpointError, load_calibration, save_calibration
from tests.calibration.test_files import KEY, edit

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def old(tmp_path):
    return shutil.copy(FIXTURES / "format_1.ckpt", tmp_path)


def test_a_record_of_format_1_gets_the_new_fields():
    record = Calibration.from_json((FIXTURES / "format_1.json").read_text(encoding="utf-8"))
    assert (record.n_examples, record.label, record.class_dim) == (record.n, "False discovery rate", 1)
    assert json.loads(record.to_json())["version"] == 3
    assert Calibration.from_json(record.to_json()) == record


def test_adding_to_a_file_of_format_1_keeps_what_it_has(old):
    before = torch.load(old, weights_only=True)[KEY]
    records = {name: load_calibration(old, name=name) for name in before["calibrations"]}
    save_calibration(records["fdr"], old, name="again")
    after = torch.load(old, weights_only=True)[KEY]
    assert (after["version"], after["missing"]) == (3, before["missing"])
    assert {name: load_calibration(old, name=name) for name in records} == records
    assert load_calibration(old, name="again").cut == records["fdr"].cut


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize(
    "change",
    [{"novel": 1}, {"method": "novel"}, {"kind": "novel"}, {"rule": "novel"}, {"beta_source": "novel"}, {"version": 9}],
)
def test_what_a_later_release_adds_asks_for_an_upgrade(old, version, change):
    if version == 2:
        save_calibration(load_calibration(old, name="fdr"), old)
    edit(old, lambda checkpoint: checkpoint[KEY]["calibrations"]["fdr"].update(change))
    stored = torch.load(old, weights_only=True)[KEY]["calibrations"]["fdr"]
    for read in (lambda: load_calibration(old, name="fdr"), lambda: Calibration.from_json(json.dumps(stored))):
        with pytest.raises(CheckpointError, match="Upgrade") as caught:
            read()
        assert "damaged" not in str(caught.value)
    save_calibration(load_calibration(old, name="selective"), old, name="again")
    assert torch.load(old, weights_only=True)[KEY]["calibrations"]["fdr"] == stored


def test_an_unknown_field_of_the_entry_asks_for_an_upgrade(old):
    edit(old, lambda checkpoint: checkpoint[KEY].update(novel=1))
    with pytest.raises(CheckpointError, match=r"novel.*Upgrade"):
        load_calibration(old, name="fdr")
