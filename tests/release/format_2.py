"""The calls behind the files of format 2. `python -m tests.release.format_2` wrote them, once."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch.utils.data import DataLoader, TensorDataset

import lightning_crc as crc
from tests.release import cases
from tests.release.observe import decisions, interface

FOLDER = Path(__file__).parents[1] / "fixtures" / "release_2"
NEW_NAMES = ("SensitivityLoss", "SpecificityLoss", "PrecisionLoss", "NPVLoss", "LesionLoss", "Triage")
WIDER = ("Calibration", "ConformalRiskControl", "FNRLoss", "LossCurves", "SelectiveOutcomes", "calibrate_model")


def examples(*shape, classes=None, n=120):
    """Give logits in quarters, which every platform holds exactly, and their labels."""
    stream = np.random.RandomState(0)
    target = torch.from_numpy(stream.randint(classes or 2, size=(n, *shape)))
    truth = target if classes is None else torch.nn.functional.one_hot(target, classes).movedim(-1, 1)
    return torch.from_numpy(stream.randint(-10, 11, truth.shape) / 4).float() + 3 * truth - 1.5, target


UNITS = [f"patient {index // 2}" for index in range(120)]
THREE = {"task": "multiclass", "num_classes": 3}
RAW = {"scale": "raw", "thresholds": [-3.0, -2.0, -1.0, 0.0, 1.0]}
# The loss, its examples, their units and the options.
CALLS = {
    "staircase": (crc.FDRLoss, examples(4, 4), UNITS, {"method": "proved"}),
    "gaffke": (crc.FDRLoss, examples(4, 4), None, {"method": "ltt", "p_value": "gaffke"}),
    "plus_one": (crc.SelectiveLoss, examples(classes=3), UNITS, {"method": "proved"}),
    "tokens": (crc.SelectiveLoss, examples(6, classes=3), None, {"method": "proved"}),
    "sensitivity": (crc.SensitivityLoss, examples(), None, {}),
    "specificity": (crc.SpecificityLoss, examples(), UNITS, {"method": "ltt"}),
    "precision": (lambda: crc.PrecisionLoss(**THREE, classes=[1, 2]), examples(classes=3), None, {}),
    "npv": (lambda: crc.NPVLoss("multilabel"), examples(2), UNITS, {}),
    "lesion": (lambda: crc.LesionLoss(**THREE, overlap=0.5, empty="skip"), examples(4, 4, classes=3), UNITS, {}),
    "raw": (lambda: crc.FNRLoss(**RAW), examples(4, 4), None, {}),
}


def calibrated(name):
    kind, batch, unit, options = CALLS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", crc.CalibrationWarning)
        return crc.calibrate(kind()(*batch, unit=unit), 0.15, **options)


class Echo(LightningModule):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))

    def forward(self, scores):
        return {"logits": self.gain * scores}

    def validation_step(self, batch, batch_idx):
        self(batch[0])


def write():
    FOLDER.mkdir()  # It fails where the files exist, since they are never remade.
    expected = {}
    for name, (_, (preds, _), _, _) in CALLS.items():
        record = calibrated(name)
        (FOLDER / f"{name}.json").write_text(record.to_json(), encoding="utf-8")
        expected[name] = decisions(record.predict(preds))
    callbacks = [crc.ConformalRiskControl(kind(), 0.15, unit=2) for kind in (crc.SensitivityLoss, crc.SpecificityLoss)]
    trainer, (preds, target) = cases.trainer(*callbacks), examples()
    trainer.validate(Echo(), DataLoader(TensorDataset(preds, target, torch.arange(120) // 2), 50), verbose=False)
    trainer.save_checkpoint(FOLDER / "triage.ckpt", weights_only=True)
    triage = crc.Triage(rule_out=callbacks[0].calibration, rule_in=callbacks[1].calibration)
    (FOLDER / "triage.pkl").write_bytes(pickle.dumps(triage))
    expected["triage"] = decisions(triage.predict(preds))
    expected["signatures"] = {name: interface(getattr(crc, name)) for name in NEW_NAMES + WIDER}
    (FOLDER / "expected.json").write_text(json.dumps(expected), encoding="utf-8")


if __name__ == "__main__":
    write()
