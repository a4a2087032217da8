"""Runs of the command in the release a7eaa6b: their ``config.yaml`` runs again, and their folders can be applied."""

import pytest

from tests.release.format_2 import FOLDER
from tests.release.observe import assert_close
from tests.release.second import commands
from tests.release.second.observe import SOLVER, applied, expected, finished_run, run


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    commands.write_inputs(folder)
    return folder


@pytest.fixture(autouse=True)
def _beside_the_inputs(inputs, monkeypatch):
    monkeypatch.chdir(inputs)


@pytest.mark.parametrize("name", commands.COMMANDS)
def test_a_stored_config_gives_the_same_numbers(name):
    folder = run("--config-path", str(FOLDER / "runs" / name), "--config-name", "config")
    rel = 1e-3 if name in commands.TRAINED else SOLVER  # Training rounds by machine.
    assert_close(finished_run(folder), expected("commands")[name], rel)


@pytest.mark.parametrize("name", commands.APPLIED)
def test_a_stored_run_makes_the_same_decisions_on_new_data(name):
    assert applied(name) == expected("applied")[name]
