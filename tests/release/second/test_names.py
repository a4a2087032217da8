"""The public names of the release a7eaa6b, its settings, and the names that its ``config.yaml`` files hold."""

import inspect

import pytest
from hydra.utils import get_object
from omegaconf import OmegaConf

from tests.release.format_2 import FOLDER
from tests.release.observe import config_keys
from tests.release.second.observe import expected
from tests.release.test_signatures import assert_name_is_kept


@pytest.mark.parametrize("path", expected("signatures"))
def test_a_public_name_is_call_compatible(path):
    assert_name_is_kept(path, expected("signatures")[path])


@pytest.mark.parametrize("option", expected("config_keys"))
def test_an_option_and_its_keys_still_exist(option):
    assert set(expected("config_keys")[option]) <= set(config_keys(option))


@pytest.mark.parametrize("target", expected("targets"))
def test_a_target_resolves_under_its_name_and_takes_the_same_keywords(target):
    keywords = dict.fromkeys(expected("targets")[target])
    call = inspect.signature(get_object(target)).bind(**keywords)  # It fails too if another one is required.
    assert len(call.args) + len(call.kwargs) == len(keywords)


def test_the_stored_configs_name_every_kind_of_data_and_every_model():
    configs = [OmegaConf.load(path) for path in FOLDER.glob("runs/*/config.yaml")]
    named = {config[group].get("_target_") for config in configs for group in ("data", "model")}
    assert {target for target in expected("targets") if ".experiments." in target} <= named
