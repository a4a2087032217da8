"""Add to ``tests/fixtures/release_2`` with the release a7eaa6b, and never with later code.

From a folder that holds a copy of ``tests`` and no ``lightning_crc``::

    pip install --no-deps --target release <a checkout of a7eaa6b>
    PYTHONPATH=release python -m tests.release.second.write_fixtures [PART ...]

It refuses to replace a file. It works in a temporary folder with relative paths, so that no file names a folder of the
machine. The files that ``tests/release/format_2.py`` wrote lie beside these.
"""

import os
import pickle
import shutil
import sys
import tempfile
import warnings
from contextlib import suppress
from functools import partial
from importlib.resources import files
from pathlib import Path

import torch
from hydra.utils import get_object
from omegaconf import OmegaConf

import lightning_crc as crc
from tests.release import cases as first_cases
from tests.release import observe as first_observe
from tests.release import write_fixtures as first
from tests.release.format_2 import FOLDER
from tests.release.second import cases, commands, observe

path_of = partial(first.path_of, folder=FOLDER)
note = partial(first.note, folder=FOLDER)

EVERY_OPTION = "default proved crc-c crc erm monotone certified ltt gaffke bentkus holm sequence user selective"
MAIN_OPTIONS = "default proved ltt"
UNDOCUMENTED = ("rows", "scale")  # Properties that the release's docs did not list, which are internal.
RUN_FILES = ("config.yaml", "calibration.json", "rule_in.json", "classes.json", "reading.json", "model.ckpt")


def write_calls():
    """Try every option on the plain source of each loss and on its units, and the main ones on the others."""
    values = {}
    for source in cases.SOURCES:
        options = MAIN_OPTIONS if "_" in source.removesuffix("_units") else EVERY_OPTION
        seen = []
        for option in options.split():
            name = f"{source}-{option}"
            with suppress(ValueError):  # The release refuses this method for this loss.
                numbers = observe.numbers(cases.threshold(name))
                if numbers not in seen:
                    values[name] = numbers
                seen.append(numbers)
        assert seen, f"{source} takes no method"
    values |= {name: observe.numbers(call()) for name, call in cases.OTHER_CALLS.items()}
    note("calls", values)
    note("outcomes", {name: observe.outcome(source().compute()) for name, source in cases.SOURCES.items()})


def write_records():
    values = {}
    for name in cases.RECORDS:
        record = cases.result(name)
        path_of(f"records/{name}.json").write_text(record.to_json() + "\n", encoding="utf-8")
        if not isinstance(record, crc.ERMFit):
            values[name] = observe.in_use(name, record)
    note("records", values)
    note("triages", {name: observe.triage_in_use(name, cases.triage(name)) for name in cases.TRIAGES})


def _train(model, callbacks):
    trainer = first_cases.trainer(*callbacks, max_epochs=1)
    trainer.fit(model, cases.loader(cases.TRAINING), cases.loader())
    return trainer


def write_checkpoints():
    _train(first_cases.Model(), cases.callbacks()).save_checkpoint("trained.ckpt")
    _train(first_cases.Model(), [*cases.late_callbacks(), first.SaveAfterEpoch()])
    _train(first_cases.Model(), cases.late_callbacks()).save_checkpoint("weights_only.ckpt", weights_only=True)
    _train(cases.Adapter(), [cases.by_unit(crc.FDRLoss)]).save_checkpoint("adapter.ckpt")
    with_notes = first_cases.ModelWithNotes()
    with_notes.notes = first_cases.Notes("trained")
    _train(with_notes, [cases.by_unit(crc.FDRLoss, weights_only=False)]).save_checkpoint("extra_state.ckpt")

    shutil.copyfile(first_observe.FIXTURES / "checkpoints" / "trained.ckpt", "both_formats.ckpt")
    model = first_cases.Model.load_from_checkpoint("both_formats.ckpt")
    crc.save_calibration(cases.of_model(model, crc.FNRLoss(thresholds=41), unit=cases.UNIT), "both_formats.ckpt")
    crc.save_calibration(cases.result("erm_ridge"), "both_formats.ckpt", model=model)

    values = {}
    for name in ("trained", "unfinished", "weights_only", "adapter", "extra_state", "both_formats"):
        shutil.copyfile(f"{name}.ckpt", path_of(f"checkpoints/{name}.ckpt"))
        rule = crc.load_calibration(f"{name}.ckpt", name="fdr")
        values[name] = observe.decisions(rule.predict(cases.SOURCES["fdr"].outputs()))
    values["logged"] = observe.logged_by_test("trained.ckpt")
    values["resumed_trained"] = observe.resumed("trained.ckpt", cases.callbacks())[1]
    values["resumed_unfinished"] = observe.resumed("unfinished.ckpt", cases.late_callbacks())[1]
    note("checkpoints", values)
    models = cases.FINGERPRINTED
    note("fingerprints", {name: first_cases.of_model(build()).fingerprint for name, build in models.items()})


def _pickle(name, thing):
    path_of(f"pickles/{name}.pkl").write_bytes(pickle.dumps(thing, protocol=4))


def write_pickles():
    """Records, evaluations and triages are held to the values that ``write_records`` notes."""
    for name in cases.PICKLED_RECORDS:
        _pickle(f"record_{name}", cases.result(name))
    for name in cases.PICKLED_EVALUATIONS:
        _pickle(f"evaluation_{name}", cases.result(name).evaluate(cases.source_of(name)(cases.HELD_OUT)))
    for name in cases.TRIAGES:
        _pickle(f"triage_{name}", cases.triage(name))
        _pickle(f"triage_evaluation_{name}", observe.evaluated(name, cases.triage(name)))
    _pickle("stability", first_cases.CALLS["stability_vector"]())
    _pickle("lipschitz", cases.OPTIONS["constants"]["beta"])

    values = {}
    for name, build in cases.PICKLED_OUTCOMES.items():
        _pickle(name, build())
        values[name] = observe.outcome_in_use(build())
    for name, source in cases.PICKLED_LOSSES.items():
        updated = source()
        if name in ("fdr_units", "selective", "npv_raw"):
            updated.compute()  # The cached result is then pickled too.
        for state, loss in {"empty": source.new(), "updated": updated}.items():
            _pickle(f"loss_{name}_{state}", loss)
            values[f"loss_{name}_{state}"] = observe.loss_in_use(name, loss)
        persistent = source()
        persistent.persistent(True)
        torch.save(persistent.state_dict(), path_of(f"state_dicts/{name}.pt"))
    for name, deployment in cases.WRAPPED.items():
        wrapped = deployment.wrapped()
        _pickle(f"wrapped_{name}", wrapped)
        torch.save(wrapped.state_dict(), path_of(f"state_dicts/wrapped_{name}.pt"))
        values[f"wrapped_{name}"] = observe.decisions(wrapped(deployment.inputs()))
    note("pickles", values)


def _make_paths_relative(path):
    """Lightning's ``ModelCheckpoint`` stores the absolute path of its folder."""
    checkpoint = torch.load(path, weights_only=True)
    states = [state for key, state in checkpoint.get("callbacks", {}).items() if key.startswith("ModelCheckpoint")]
    for state in states:
        for key in ("dirpath", "best_model_path", "kth_best_model_path"):
            state[key] = os.path.relpath(state[key])
        state["best_k_models"] = {os.path.relpath(name): score for name, score in state["best_k_models"].items()}
    if states:
        torch.save(checkpoint, path)


def write_commands():
    commands.write_inputs(Path())
    values = {}
    for name, arguments in commands.COMMANDS.items():
        folder = observe.run(*arguments.split())
        values[name] = observe.finished_run(folder)
        kept = RUN_FILES if name in commands.APPLIED else ["config.yaml"]
        for path in folder.iterdir():
            if path.name not in kept:
                continue
            if path.suffix == ".ckpt":
                _make_paths_relative(path)
            shutil.copyfile(path, path_of(f"runs/{name}/{path.name}"))
    note("commands", values)
    note("applied", {name: observe.applied(name) for name in commands.APPLIED})


def write_names():
    signatures = first.signatures()
    for interface in signatures.values():
        if "properties" in interface:
            interface["properties"] = [name for name in interface["properties"] if name not in UNDOCUMENTED]
    note("signatures", signatures)
    options = first_observe.config_options()
    note("config_keys", {option: first_observe.config_keys(option) for option in options})
    targets = {}
    for option in options:
        text = files("lightning_crc.configs").joinpath(f"{option.replace('=', '/')}.yaml").read_text(encoding="utf-8")
        settings = OmegaConf.to_container(OmegaConf.create(text))
        target = settings.pop("_target_", "")
        if target.startswith("lightning_crc."):
            parameters = first_observe.parameters(get_object(target))
            named = [name for name, kind, _ in parameters if not kind.startswith("VAR_")]
            targets[target] = sorted({*named, *settings})
    note("targets", targets)


PARTS = {
    "calls": write_calls,
    "records": write_records,
    "checkpoints": write_checkpoints,
    "pickles": write_pickles,
    "commands": write_commands,
    "names": write_names,
}


def main():
    print(f"Writing with {crc.__file__}")
    warnings.simplefilter("ignore")
    start = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            for part in sys.argv[1:] or PARTS:
                PARTS[part]()
        finally:
            os.chdir(start)


if __name__ == "__main__":
    main()
