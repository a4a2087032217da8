"""The calls behind ``tests/fixtures/release_3``, which ``python -m tests.release.format_3`` wrote with version 0.3.0.

It refuses to replace a file. It works in a temporary folder with relative paths, so that no file names a folder of the
machine.
"""

import os
import shutil
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import DataLoader, Subset

import lightning_crc as crc
from tests.release import cases, write_fixtures
from tests.release.format_2 import FOLDER as RELEASE_2
from tests.release.format_2 import THREE, UNITS, examples
from tests.release.observe import FIXTURES, decisions, in_use, numbers, plain
from tests.release.second import commands, observe

FOLDER = FIXTURES.with_name("release_3")
KEY = "conformal_risk_control"


def scenes(found=1.0):
    """Give 120 images of six cells, each with an object or none. Only the share ``found`` of the cells has a box."""
    stream = np.random.RandomState(0)
    corners = torch.tensor([[20.0 * cell, 0, 20 * cell + 10, 10] for cell in range(6)])
    labels = torch.arange(6) % 2
    preds = []
    target = []
    for _ in range(120):
        is_object = torch.from_numpy(stream.rand(6) < 0.6)
        has_box = torch.from_numpy(stream.rand(6) < found)
        scores = (torch.from_numpy(stream.randint(1, 40, 6)) + 24 * is_object) / 64
        image = {"boxes": corners, "scores": scores, "labels": labels, "cell": torch.arange(6)}
        preds.append({key: value[has_box] for key, value in image.items()})
        target.append({"boxes": corners[is_object], "labels": labels[is_object]})
    return preds, target


WEIGHTS = {"weight": (torch.arange(120) % 4 + 1) / 4}
BY_UNIT = {"unit": UNITS}
BOXES = {"task": "detection", "thresholds": 17}
# The loss, its examples, what else it is given, and the options.
CALLS = {
    "weights": (partial(crc.FNRLoss, thresholds=17), examples(4, 4), WEIGHTS, {}),
    "class_weights": (partial(crc.SensitivityLoss, **THREE), examples(classes=3), WEIGHTS, {}),
    "skipped": (partial(crc.FDRLoss, thresholds=17, empty="skip"), examples(4, 4), BY_UNIT, {"n_bootstrap": 20}),
    "ignored": (partial(crc.FNRLoss, thresholds=17, ignore_index=255), examples(4, 4), {}, {}),
    "prevalence": (partial(crc.PrecisionLoss, prevalence=0.4), examples(), {}, {}),
    "class_prevalence": (partial(crc.NPVLoss, **THREE, prevalence=[0.2, 0.3, 0.5]), examples(classes=3), {}, {}),
    "ladder": (crc.SelectiveLoss, examples(classes=3), {}, {"method": "ltt", "procedure": "ladder"}),
    "detection": (partial(crc.FDRLoss, **BOXES, num_classes=2, iou_threshold=0.75), scenes(), {}, {"method": "proved"}),
    "unreachable": (partial(crc.FNRLoss, **BOXES), scenes(found=0.5), {}, {}),
    "rule_out": (crc.SensitivityLoss, examples(), {}, {}),
    "rule_in": (crc.SpecificityLoss, examples(), {}, {}),
}
FITS = {"debias": partial(cases.debiasing, link="logistic", ridge=0.01), "erm": partial(cases.erm_fit, ridge=0.1)}
RECORDS = [*CALLS, *FITS, "approximate"]


def made(name):
    if name == "approximate":
        return cases.approximate()
    if name in FITS:
        return FITS[name]()
    kind, batch, given, options = CALLS[name]
    return crc.calibrate(kind()(*batch, **given), 0.15, **options)


def applied(name, record):
    """Note what a record does with the pinned inputs."""
    if isinstance(record, crc.ERMFit):
        return plain(record.theta)
    if isinstance(record, crc.Debiasing):
        return in_use(name, record)
    if name not in CALLS:
        return {"predict": decisions(record.predict(examples(4, 4)[0]))}
    kind, batch, given, _ = CALLS[name]
    decided = record.predict(batch[0])
    if record.rule == "detection":
        decided = torch.cat([image["cell"] for image in decided])
    return {"predict": decisions(decided), "evaluate": numbers(record.evaluate(kind()(*batch, **given)))}


def fitted(epochs, *, is_redrawn=False, ckpt_path=None):
    """Train with a split that is known by its content, and one that is known by its indices."""
    subset = Subset(cases.loader(3).dataset, range(int(is_redrawn), 200, 2))
    callbacks = [
        crc.ConformalRiskControl(crc.FDRLoss(thresholds=17), 0.1, n_bootstrap=20),
        crc.ConformalRiskControl(crc.FNRLoss(thresholds=17), 0.1, dataloader=DataLoader(subset, 50)),
        cases.multigroup(),
    ]
    trainer = cases.trainer(*callbacks, max_epochs=epochs)
    validation = cases.loader(4) if is_redrawn else cases.loader()
    trainer.fit(cases.Model(), cases.loader(2), validation, ckpt_path=ckpt_path)
    return trainer, {callback.name: callback.calibration for callback in callbacks}


# The records that each monitor watches, and the ids of its examples.
MONITORS = {
    "prevalence": (["prevalence"], None),
    "open_unit": (["skipped"], UNITS),
    "triage": (["rule_out", "rule_in"], None),
    "detection": (["detection"], None),
}
SAVED_AFTER = 15  # Within a unit.


def feed(name, monitor, rows):
    """Give a monitor some rows of a stream whose scores are sound at first, and then reversed and shifted."""
    records, units = MONITORS[name]
    preds, target = CALLS[records[0]][1]
    if name == "detection":
        preds = preds[:10] + [image | {"scores": 1 - image["scores"] / 4} for image in preds[10:]]
    else:
        preds = torch.cat([preds[:10], 3 - preds[10:] / 2])
    unit = None if units is None else units[rows]
    monitor.update(preds[rows], unit=unit)
    monitor.update(preds[rows], target[rows], unit=unit)


def monitor_of(name, record_named):
    records = [record_named(record) for record in MONITORS[name][0]]
    if len(records) == 2:
        return crc.RiskMonitor(crc.Triage(rule_out=records[0], rule_in=records[1]))
    return crc.RiskMonitor(records[0])


def alarms(monitor):
    return {"risk": monitor.risk_alarm, "shift": monitor.shift_alarm, "limit": plain(monitor.limit)}


def watched_by_command(rows, *arguments):
    """Monitor the first rows of a table in the current folder, and give the state that the command writes."""
    commands.write_inputs(Path())
    shutil.copytree(RELEASE_2 / "runs" / "table", "stored")
    lines = Path("new/animals.csv").read_text(encoding="utf-8").splitlines(keepends=True)
    Path("so_far.csv").write_text("".join(lines[: rows + 1]), encoding="utf-8")
    observe.run("experiment=monitor", "run=stored", "data.path=so_far.csv", *arguments)
    return Path("run/monitor.json")


def write():
    path_of = partial(write_fixtures.path_of, folder=FOLDER)
    note = partial(write_fixtures.note, folder=FOLDER)
    records = {name: made(name) for name in RECORDS}
    for name, record in records.items():
        path_of(f"records/{name}.json").write_text(record.to_json() + "\n", encoding="utf-8")
    note("records", {name: applied(name, record) for name, record in records.items()})

    trainer, calibrations = fitted(epochs=2)
    trainer.save_checkpoint(path_of("trained.ckpt"))
    note("checkpoint", {name: applied(name, record) for name, record in calibrations.items()})

    ringing = {}
    for name in MONITORS:
        monitor = monitor_of(name, records.get)
        feed(name, monitor, slice(SAVED_AFTER))
        path_of(f"monitors/{name}.json").write_text(monitor.to_json() + "\n", encoding="utf-8")
        feed(name, monitor, slice(SAVED_AFTER, None))
        ringing[name] = alarms(monitor)
    note("monitors", ringing)
    shutil.copyfile(watched_by_command(SAVED_AFTER), path_of("monitors/command.json"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        write()
        os.chdir(FOLDER)
