"""Write ``tests/fixtures/release_1`` with the release 2d2957d, and never with later code.

From a folder that holds a copy of ``tests`` and no ``lightning_crc``::

    pip install --no-deps --target release <a checkout of 2d2957d>
    PYTHONPATH=release python -m tests.release.write_fixtures

It works in a temporary folder with relative paths, so that no file names a folder of the machine.
"""

import json
import os
import pickle
import shutil
import tempfile
import warnings
from pathlib import Path

import torch
from lightning.pytorch import Callback

import lightning_crc as crc
from tests.release import cases, observe
from tests.release.observe import FIXTURES, decisions, numbers


def path_of(name, folder=FIXTURES):
    path = folder / name
    if path.exists():
        raise FileExistsError(f"{path} exists, and a release's files are never remade.")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def note(topic, values, folder=FIXTURES):
    lines = [f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in values.items()]
    path_of(f"{topic}.json", folder).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def write_records(results):
    for name in [*cases.RECORDS, "approximate"]:
        record = cases.approximate() if name == "approximate" else results[name]
        path_of(f"records/{name}.json").write_text(record.to_json() + "\n", encoding="utf-8")
    applied = [name for name in cases.RECORDS if not isinstance(results[name], crc.ERMFit)]
    note("records", {name: observe.in_use(name, results[name]) for name in applied})


class SaveAfterEpoch(Callback):
    def on_train_epoch_end(self, trainer, module):
        trainer.save_checkpoint("epoch.ckpt")
        shutil.copyfile("epoch.ckpt", "unfinished.ckpt")  # The callback completes the original after training.


def write_checkpoints():
    late = cases.risk_control(name="late", dataloader=cases.loader(3))
    runs = {
        "trained.ckpt": (cases.Model(), [cases.risk_control(), cases.multigroup()]),
        "unused.ckpt": (cases.Model(), [cases.risk_control(), late, SaveAfterEpoch()]),
        "extra_state.ckpt": (cases.ModelWithNotes(), [cases.risk_control(weights_only=False)]),
    }
    runs["extra_state.ckpt"][0].notes = cases.Notes("trained")
    for name, (model, callbacks) in runs.items():
        trainer = cases.trainer(*callbacks, max_epochs=1)
        trainer.fit(model, cases.loader(2), cases.loader())
        trainer.save_checkpoint(name)
    for name in ("trained.ckpt", "unfinished.ckpt", "extra_state.ckpt"):
        shutil.copyfile(name, path_of(f"checkpoints/{name}"))
    model = cases.Model.load_from_checkpoint("trained.ckpt")
    wrapped = crc.load_calibration("trained.ckpt", name="fdr").wrap(model)
    values = {
        "decisions": decisions(wrapped(cases.SOURCES["fdr"].outputs())),
        "logged": observe.logged_by_test("trained.ckpt"),
        "resumed": observe.resumed("trained.ckpt")[1],
    }
    note("checkpoints", values)
    note("fingerprints", {name: cases.of_model(build()).fingerprint for name, build in cases.FINGERPRINTED.items()})


def write_pickles(results):
    values = {}

    def keep(name, thing, observed):
        path_of(f"pickles/{name}.pkl").write_bytes(pickle.dumps(thing, protocol=4))
        values[name] = observed(thing)

    # The text of `to_json` and the values in use are those of the record of the same name.
    for name in cases.PICKLED_RECORDS:
        path_of(f"pickles/record_{name}.pkl").write_bytes(pickle.dumps(results[name], protocol=4))
    keep("evaluation", results["selective-crc-c"].evaluate(cases.SOURCES["selective"](cases.HELD_OUT)), numbers)
    keep("stability", results["stability_vector"], numbers)
    keep("lipschitz", cases.OPTIONS["constants"]["beta"], numbers)
    for name, build in cases.PICKLED_OUTCOMES.items():
        keep(name, build(), observe.outcome_in_use)
    for name, source in cases.PICKLED_LOSSES.items():
        used = source()
        if name == "fdr":
            used.compute()  # The cached result is then pickled too.
        for state, loss in {"empty": source.new(), "updated": used}.items():
            keep(f"loss_{name}_{state}", loss, lambda loss, name=name: observe.loss_in_use(name, loss))
    for name in cases.PERSISTENT_LOSSES:
        loss = cases.PICKLED_LOSSES[name]()
        loss.persistent(True)
        torch.save(loss.state_dict(), path_of(f"state_dicts/{name}.pt"))
    for name in cases.WRAPPED:
        outputs = cases.source_of(name).outputs()
        keep(f"wrapped_{name}", results[name].wrap(cases.Model()), lambda model, x=outputs: decisions(model(x)))
    note("pickles", values)


def write_commands():
    cases.write_tables(Path())
    values = {}
    for name, arguments in cases.COMMANDS.items():
        values[name] = numbers(observe.run_command(*arguments))
        shutil.copyfile("run/config.yaml", path_of(f"configs/{name}.yaml"))
        shutil.rmtree("run")
    note("commands", values)
    note("config_keys", {option: observe.config_keys(option) for option in observe.config_options()})


def signatures():
    values = {}
    for prefix, module in observe.MODULES.items():
        for name in ("Classifier", "MLP", "Segmenter") if prefix == "models" else module.__all__:
            if name not in observe.MODULES:
                values[f"{prefix}.{name}"] = observe.interface(getattr(module, name))
    return values


def main():
    print(f"Writing with {crc.__file__}")
    warnings.simplefilter("ignore")
    start = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            results = {name: call() for name, call in cases.CALLS.items()}
            note("calls", {name: numbers(result) for name, result in results.items()})
            write_records(results)
            write_checkpoints()
            write_pickles(results)
            write_commands()
            note("signatures", signatures())
        finally:
            os.chdir(start)


if __name__ == "__main__":
    main()
