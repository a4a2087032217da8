"""What is noted of a result when the fixtures are written, and compared in the tests. It uses public names alone."""

import dataclasses
import hashlib
import inspect
import json
import math
import os
import runpy
import sys
from functools import cache
from importlib.resources import files
from pathlib import Path
from unittest import mock

import pytest
import torch
from lightning.pytorch import Callback, LightningModule
from omegaconf import OmegaConf

import lightning_crc as crc
from lightning_crc.experiments import models
from tests.release import cases

FIXTURES = Path(__file__).parents[1] / "fixtures" / "release_1"
KINDS = {"threshold": crc.Calibration, "multigroup": crc.Debiasing, "erm": crc.ERMFit}

_FIT = "n guarantee beta beta_stderr beta_bound gradient_beta gradient_beta_bound"
_NUMBERS = {
    "Calibration": "n class_n guarantee status method rule scale threshold cut beta beta_stderr beta_source "
    "risk_bound empirical_risk acceptance beta_accepted",
    "Debiasing": f"{_FIT} group_names group_sizes offsets bias_before bias_after bias_stderr bias_bound",
    "ERMFit": f"{_FIT} theta empirical_risk gradient_bound",
    "Evaluation": "risk stderr n acceptance",
    "Stability": "beta stderr",
    "Lipschitz": "constant slope radius",
}


@cache
def expected(topic, folder=FIXTURES):
    return json.loads((folder / f"{topic}.json").read_text(encoding="utf-8"))


def plain(value):
    """Give a value as strict JSON would hold it."""
    if isinstance(value, torch.Tensor):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def assert_close(actual, wanted, rel=1e-9, where="result"):
    """Compare cuts exactly, other floats to ``rel``, and all else by equality."""
    if actual is None and ".cost.false_discoveries[" in where:
        # For a class without flags there is no such share, and the releases gave 0.
        assert wanted in (None, 0.0), where
    elif isinstance(wanted, dict):
        assert wanted.keys() <= actual.keys(), where
        for key, value in wanted.items():
            assert_close(actual[key], value, 0 if key == "cut" and rel <= 1e-9 else rel, f"{where}.{key}")
    elif isinstance(wanted, list):
        assert isinstance(actual, list), where
        assert len(actual) == len(wanted), where
        for index, value in enumerate(wanted):
            assert_close(actual[index], value, rel, f"{where}[{index}]")
    elif isinstance(wanted, float) and rel:
        assert actual == pytest.approx(wanted, rel=rel, abs=rel / 100), where
    else:
        assert actual == wanted, where


def assert_holds(value, stored, where="record"):
    """Check that every field of a stored record is an attribute, or a key, with exactly that value."""
    if isinstance(stored, dict):
        for key in stored.keys() - {"version", "kind"}:
            assert_holds(value[key] if isinstance(value, dict) else getattr(value, key), stored[key], f"{where}.{key}")
    elif isinstance(stored, list):
        assert len(value) == len(stored), where
        for index, item in enumerate(stored):
            assert_holds(value[index], item, f"{where}[{index}]")
    else:
        assert plain(value) == stored, where


def numbers(result):
    """Give all that a result says, apart from its wording."""
    return {name: plain(getattr(result, name)) for name in _NUMBERS[type(result).__name__].split()}


def decisions(tensor):
    digest = hashlib.sha256(str(tensor.long().tolist()).encode()).hexdigest()[:16]
    return {"dtype": str(tensor.dtype), "shape": list(tensor.shape), "sum": int(tensor.sum()), "digest": digest}


def in_use(name, record, **predict_options):
    """Apply a record to held-out examples."""
    if isinstance(record, crc.Debiasing):
        preds, _, groups = cases.grouped(cases.HELD_OUT, 12, from_logits=record.from_logits)
        return {"predict": plain(record.predict(preds, groups))}
    source = cases.source_of(name)
    return {
        "predict": decisions(record.predict(source.outputs(), **predict_options)),
        "evaluate": numbers(record.evaluate(source(cases.HELD_OUT))),
    }


def stored_in_use(name, record):
    """Apply a record that was read from JSON, which holds no code."""
    own = {"loss": cases.source_of(name).new()} if getattr(record, "rule", None) == "custom" else {}
    return in_use(name, record, **own)


def outcome_in_use(outcome):
    if isinstance(outcome, crc.SelectiveOutcomes):
        values = {"confidence": plain(outcome.confidence.sum()), "correct": decisions(outcome.correct)}
    else:
        values = {"shape": list(outcome.losses.shape), "losses": plain(outcome.losses.sum())}
    return values | {
        "calibration": numbers(crc.calibrate(outcome, 0.08, **cases.FAST)),
        "of_half": numbers(crc.calibrate(outcome.select(slice(None, None, 2)), 0.2, **cases.FAST)),
    }


def loss_in_use(name, loss):
    """Add a batch to a loss, then compute and calibrate."""
    source = cases.PICKLED_LOSSES[name]
    loss.update(*source.examples(cases.HELD_OUT))
    calibration = crc.calibrate(loss, 0.08, **cases.FAST)
    return outcome_in_use(loss.compute()) | {"predict": decisions(calibration.predict(source.outputs()))}


def logged_by_test(path):
    trainer = cases.trainer(cases.risk_control(), cases.multigroup())
    return trainer.test(cases.Model(), cases.loader(cases.HELD_OUT), ckpt_path=path, verbose=False)[0]


def resumed(path):
    """Train for a second epoch, and give the Trainer and its two calibrations."""
    callbacks = cases.risk_control(), cases.multigroup()
    trainer = cases.trainer(*callbacks, max_epochs=2)
    trainer.fit(cases.Model(), cases.loader(2), cases.loader(), ckpt_path=path)
    return trainer, {callback.name: numbers(callback.calibration) for callback in callbacks}


def run_in_process(*arguments):
    """Run ``lightning-crc`` in the current folder, with its results in ``run``."""
    argv = ["lightning-crc", *arguments, "hydra.run.dir=run"]
    with mock.patch.object(sys, "argv", argv), mock.patch.object(sys, "path", [*sys.path]), mock.patch.dict(os.environ):
        runpy.run_module("lightning_crc.experiments", run_name="__main__")


def read_record(path):
    text = path.read_text(encoding="utf-8")
    return KINDS[json.loads(text)["kind"]].from_json(text)


def run_command(*arguments):
    """Run ``lightning-crc`` in the current folder, and give the record that it wrote into ``run``."""
    run_in_process(*arguments)
    return read_record(Path("run/calibration.json"))


def config_options():
    groups = [group for group in files("lightning_crc.configs").iterdir() if group.is_dir() and group.name != "hydra"]
    names = [f"{group.name}={file.name}" for group in groups for file in group.iterdir()]
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


@cache
def config_keys(option):
    """Give the dotted keys of the configuration that one ``group=option`` composes."""
    from hydra import compose, initialize_config_module

    def keys(node, prefix):
        for key, value in node.items():
            if key != "_target_":
                yield f"{prefix}{key}"
            if isinstance(value, dict):
                yield from keys(value, f"{prefix}{key}.")

    with initialize_config_module("lightning_crc.configs", version_base="1.3"):
        return sorted(keys(OmegaConf.to_container(compose("config", [option])), ""))


MODULES = {"lightning_crc": crc, "bounds": crc.bounds, "plots": crc.plots, "models": models}


def parameters(function):
    """Give each public parameter's name, kind and default."""
    return [
        [name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for name, one in inspect.signature(function).parameters.items()
        if not name.startswith("_")
    ]


def interface(thing):
    """Describe a function, or a class with the members that the package gives it. Lightning's hooks are left out."""
    if not inspect.isclass(thing):
        return {"call": parameters(thing)}
    if issubclass(thing, BaseException):
        return {"bases": [base.__name__ for base in thing.__mro__ if base.__module__ == "builtins"]}
    hooks = {name for base in (Callback, LightningModule) if issubclass(thing, base) for name in dir(base)}
    own = {name for base in thing.__mro__ if base.__module__.startswith("lightning_crc") for name in vars(base)}
    names = sorted(name for name in own - (hooks - {"forward"}) if not name.startswith("_"))
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    return {
        "call": parameters(thing.__init__),
        "methods": {name: parameters(getattr(thing, name)) for name in names if callable(getattr(thing, name))},
        "properties": [name for name in names if isinstance(getattr(thing, name), property)],
        "fields": [field.name for field in fields if not field.name.startswith("_")],
    }
