"""What is noted of a result of the release a7eaa6b, beside what the first release's ``observe`` notes.

It uses public names alone, and leaves out the wording, the curves kept for plots and the format's version.
Counts, and what follows from them by divisions alone, are the same on every CPU. They are noted as text or digests, so
that they are compared bit for bit, as cuts are. Sums of floats depend on the CPU's vector width, and get ``ROUNDING``.
"""

import csv
import hashlib
import json
import shutil
from contextlib import suppress
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel
import numpy as np
import torch
from PIL import Image

import lightning_crc as crc
from tests.release import cases as first_cases
from tests.release import observe as first
from tests.release.format_2 import FOLDER
from tests.release.observe import plain
from tests.release.second import cases
from tests.release.second.commands import APPLIED

ROUNDING = 1e-12
SOLVER = 1e-9  # For fits, whose linear systems magnify rounding.

_COSTS = ("flagged", "missed", "false_discoveries", "false_alarms", "set_size", "acceptance")
_SETTINGS = (
    "n_examples classes num_classes class_dim loss alpha delta procedure p_value scores_from scores_at precision"
)


def expected(topic):
    return first.expected(topic, FOLDER)


def exactly(value):
    return json.dumps(plain(value))


def digest(values):
    """Hash every bit of some numbers, whatever type holds them."""
    array = torch.as_tensor(values).double().numpy()
    return f"{list(array.shape)} {hashlib.sha256(array.astype('<f8').tobytes()).hexdigest()[:16]}"


def decisions(answers):
    if isinstance(answers, list):
        answers = torch.cat([answer.flatten() for answer in answers])
    return f"{answers.dtype} {digest(answers)}"


def costs(cost):
    if cost is None:
        return None
    return {name: plain(getattr(cost, name)) for name in _COSTS if getattr(cost, name) is not None}


def evaluation(met):
    return first.numbers(met) | {"cost": costs(met.cost)}


def numbers(result):
    if not isinstance(result, crc.Calibration):
        return first.numbers(result)
    settings = {name: plain(getattr(result, name)) for name in _SETTINGS.split()}
    return first.numbers(result) | settings | {"cost": costs(result.cost)}


def outcome(computed):
    """Note all that a loss computes."""
    if isinstance(computed, crc.LossCurves):
        losses, cuts = computed.losses, computed.cuts
        if computed.labelled is not None:
            losses = losses.masked_fill(~computed.labelled[..., None], -1)
        return {"losses": digest(losses), "cuts": digest(cuts), "scale": computed.scale, "safe_end": computed.safe_end}
    if isinstance(computed, crc.SelectiveOutcomes):
        return {"confidence": digest(computed.confidence.float()), "correct": digest(computed.correct)}
    return {"scores": digest(computed.scores), "labels": digest(computed.labels)}


def in_use(name, record):
    """Apply a record to held-out examples. Stored code is not counted on."""
    if isinstance(record, crc.Debiasing):
        return first.in_use(name, record)
    source = cases.SOURCES["fdr"] if name in cases.OTHER_CALLS else cases.source_of(name)
    own = {"loss": source.new()} if record.rule == "custom" else {}
    values = {"predict": decisions(record.predict(source.outputs(), **own))}
    if name not in cases.OTHER_CALLS:
        values["evaluate"] = evaluation(record.evaluate(source(cases.HELD_OUT)))
    return values


def triage_evaluation(met):
    return {"rule_out": evaluation(met.rule_out), "rule_in": evaluation(met.rule_in), "unsure": plain(met.unsure)}


def evaluated(name, triage):
    source = cases.source_of(cases.TRIAGES[name][0])
    return triage.evaluate(*source.examples(cases.HELD_OUT), unit=source.ids(cases.HELD_OUT))


def triage_in_use(name, triage):
    answers = triage.predict(cases.source_of(cases.TRIAGES[name][0]).outputs())
    return {
        "guarantee": triage.guarantee,
        "predict": decisions(answers),
        "evaluate": triage_evaluation(evaluated(name, triage)),
    }


def outcome_in_use(computed):
    half = computed.select(slice(None, None, 2))
    return outcome(computed) | {
        "calibration": numbers(crc.calibrate(computed, 0.2, **cases.FAST)),
        "cut_of_half": exactly(crc.calibrate(half, 0.3, **cases.FAST).cut),
    }


def loss_in_use(name, loss):
    """Add a batch to a loss, in part of units that an updated one has seen, then compute and calibrate."""
    source = cases.PICKLED_LOSSES[name]
    calibration = crc.calibrate(source.update(loss, cases.HELD_OUT), 0.2, **cases.FAST)
    values = outcome(loss.compute()) | {"predict": decisions(calibration.predict(source.outputs()))}
    return values | {field: numbers(calibration)[field] for field in ("n", "n_examples", "cut", "beta", "cost")}


def logged_by_test(path):
    trainer = first_cases.trainer(*cases.callbacks())
    return trainer.test(first_cases.Model(), cases.loader(cases.HELD_OUT), ckpt_path=path, verbose=False)[0]


def resumed(path, callbacks):
    """Train up to the second epoch, and give the Trainer and its calibrations."""
    trainer = first_cases.trainer(*callbacks, max_epochs=2)
    trainer.fit(first_cases.Model(), cases.loader(cases.TRAINING), cases.loader(), ckpt_path=path)
    return trainer, {callback.name: numbers(callback.calibration) for callback in callbacks}


def _columns(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    return {name: [row[name] for row in rows] for name in rows[0]}


def _figures(path):
    """Give the columns of a table that hold numbers."""
    figures = {}
    for name, cells in _columns(path).items():
        with suppress(ValueError):
            figures[name] = [plain(float(cell)) if cell else None for cell in cells]
    return figures


def run(*arguments):
    """Run the command in the current folder, in place of any earlier run there."""
    shutil.rmtree("run", ignore_errors=True)
    try:
        first.run_in_process(*arguments)
    finally:
        plt.close("all")
    return Path("run")


def finished_run(folder):
    """Note a run's rules and its held-out results, and what its model's class needs of a checkpoint."""
    rules = [folder / "calibration.json", *folder.glob("rule_in.json")]
    values = {path.name: numbers(first.read_record(path)) for path in rules}
    values["results.csv"] = _figures(folder / "results.csv")
    if (folder / "model.ckpt").exists():
        checkpoint = torch.load(folder / "model.ckpt", weights_only=True)
        names = " ".join(checkpoint["state_dict"])
        values["weight_names"] = hashlib.sha256(names.encode()).hexdigest()[:16]
        values["hyper_parameters"] = {
            key: plain(value) for key, value in checkpoint.get("hyper_parameters", {}).items()
        }
    return values


def applied(name):
    """Apply a stored run to new data, and note the decisions that it writes."""
    shutil.copytree(FOLDER / "runs" / name, "stored")
    try:
        folder = run("experiment=apply", "run=stored", "trainer=cpu", *APPLIED[name].split())
    finally:
        shutil.rmtree("stored")
    values = {}
    for path in sorted(folder.glob("masks/**/*.*")):
        pixels = np.array(Image.open(path)) if path.suffix == ".png" else nibabel.load(path).get_fdata()
        values[path.relative_to(folder).as_posix()] = digest(pixels.astype(float))
    if (folder / "decisions.csv").exists():
        columns = _columns(folder / "decisions.csv")
        values |= {key: " ".join(cells[:60]) for key, cells in columns.items() if key.startswith("decision")}
    return values
