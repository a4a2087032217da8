"""Calibration sets drawn from one file, which stands in for the population."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from omegaconf import DictConfig
from tqdm.auto import tqdm

from lightning_crc import CalibrationWarning
from lightning_crc.experiments.errors import InputError

LIMITS = {"n": 1_000_000, "resamples": 100_000}


def draws(cfg: DictConfig, population: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield a seed and the rows of each calibration set. They are drawn with replacement, and so independent."""
    for key, most in LIMITS.items():
        value = cfg.study[key]
        if not isinstance(value, int) or not 2 <= value <= most:
            raise InputError(f"study.{key} must be a whole number from 2 to {most:,}, but it is {value!r}.")
    random = np.random.default_rng(cfg.seed)
    for _ in tqdm(range(cfg.study.resamples), desc="Resampling", delay=1, leave=False, disable=None):
        yield int(random.integers(2**31)), random.integers(population, size=cfg.study.n)


def description(cfg: DictConfig, population: int) -> str:
    """Say what a study did, in the place where another report has its guarantee."""
    return (
        f"{cfg.study.resamples:,} calibration sets of {cfg.study.n:,} examples are drawn with replacement from the "
        f"{population:,} in the data, and each rule is measured on all {population:,}. Figures are means over the sets."
    )


@contextmanager
def without_warnings() -> Iterator[None]:
    """Silence single calibrations. Their records keep the warnings, and a study reports how many had one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        yield


def warning_summary(method: str, warnings_by_set: list[tuple[str, ...]]) -> list[str]:
    """Give one warning that stands for all of a method's, or none if it had none."""
    warned = [messages for messages in warnings_by_set if messages]
    if not warned:
        return []
    return [f"{method} warned in {len(warned)} of {len(warnings_by_set)} sets, first with: {warned[0][0]}"]
