"""A small clinical table, and ways to read it and to follow an error's advice."""

import csv
import shlex

import numpy as np
import pytest
from hydra import compose, initialize_config_module

from lightning_crc.experiments import settings
from lightning_crc.experiments.cli import CONFIGS, quoted
from lightning_crc.experiments.errors import InputError

N = 300
_random = np.random.default_rng(0)
P, OTHER, NOISE = _random.random((3, N))
Y, Y_OTHER = (_random.random(N) < P) * 1, (_random.random(N) < OTHER) * 1
DECIDED = (P > 0.5) * 1
SEX = np.where(NOISE < 0.5, "F", "M")


def words(labels, *names):
    return np.array(names)[labels]


def write(path, columns):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return path


def load(path, *arguments, experiment="predictions"):
    """Give the data of a command line."""
    with initialize_config_module(CONFIGS, version_base="1.3"):
        cfg = compose("config", [*map(quoted, [f"experiment={experiment}", f"data.path={path}", *arguments])])
    return settings.factory(cfg.data)()


def everything(data):
    return data.read(list(range(len(data.info.names))))


def advice(cause, call, *arguments):
    """Give each line of settings that an error prints, as a shell would pass it."""
    with pytest.raises(InputError, match=cause) as caught:
        call(*arguments)
    return [shlex.split(line) for line in str(caught.value).splitlines()[1:]]
