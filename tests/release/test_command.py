"""The settings of the command in the release 2d2957d, and the ``config.yaml`` of three of its runs."""

import matplotlib.pyplot as plt
import pytest

from tests.release import cases
from tests.release.observe import FIXTURES, assert_close, config_keys, expected, numbers, run_command


@pytest.mark.parametrize("name", cases.COMMANDS)
def test_a_stored_config_gives_the_same_rule(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cases.write_tables(tmp_path)
    record = run_command("--config-path", str(FIXTURES / "configs"), "--config-name", name)
    plt.close("all")
    rel = 1e-4 if name == "digits" else 1e-9  # Training rounds by machine.
    assert_close(numbers(record), expected("commands")[name], rel)


@pytest.mark.parametrize("option", expected("config_keys"))
def test_an_option_and_its_keys_still_exist(option):
    assert set(expected("config_keys")[option]) <= set(config_keys(option))
