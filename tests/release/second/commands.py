"""The runs of the command behind ``tests/fixtures/release_2``, and the synthetic files that they read.

The stored ``config.yaml`` files name the classes here, so they must keep their names and stay in this module.
"""

import nibabel
import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset

from tests.release import cases as first
from tests.release.cases import CALIBRATION, HELD_OUT


class Brightness(first.Model):
    """Segment by the first channel, in arithmetic that every machine rounds alike."""

    def forward(self, images):
        return self.gain * images[:, :1] + self.shift


class Scenes(LightningDataModule):
    def test_dataloader(self):
        logits, masks = first.examples("binary", n=60)
        return DataLoader(TensorDataset(logits[:, None], masks), batch_size=20)


def _write_table(path, **columns):
    rows = [",".join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    path.write_text("\n".join([",".join(columns), *rows]), encoding="utf-8")


def _decimals(values):
    return [f"{value:.6f}" for value in values.tolist()]


def _write_tables(folder, seed):
    scores, ill = first.examples("two classes", seed, 300, from_logits=False)
    ids = [f"p{seed}-{index % 200}" for index in range(300)]
    _write_table(folder / "patients.csv", patient=ids, y_true=ill.tolist(), y_prob=_decimals(scores))
    logits, labels = first.examples("classes", seed, 300)
    names = ["bird", "cat", "dog"]
    columns = {f"logit_{name}": _decimals(logits[:, index]) for index, name in enumerate(names)}
    _write_table(folder / "animals.csv", label=[names[label] for label in labels], **columns)
    scores, present = first.examples("multilabel", seed, 300, from_logits=False)
    columns = {}
    for index, name in enumerate(["Edema", "Mass", "Nodule"]):
        columns[name] = present[:, index, 0, 0].tolist()
        columns[f"{name}_pred"] = _decimals(scores[:, index, 0, 0])
    _write_table(folder / "findings.csv", **columns)


def _write_made_up_compas(folder):
    random = np.random.default_rng(CALIBRATION)
    deciles = random.integers(1, 11, 200)
    _write_table(
        folder / "compas.csv",
        v_decile_score=deciles,
        is_recid=(random.random(200) < deciles / 12).astype(int),
        race=random.choice(["African-American", "Caucasian", "Hispanic", "Other"], 200),
        sex=random.choice(["Male", "Female"], 200),
    )


def _save(path, pixels):
    path.parent.mkdir(parents=True, exist_ok=True)
    pixels = pixels.clip(0, 255).astype(np.uint8)
    if path.suffix == ".nii":
        nibabel.save(nibabel.Nifti1Image(pixels, np.diag([1.0, 2.0, 3.0, 1.0])), path)
    else:
        Image.fromarray(pixels).save(path)


def _square(random, side):
    mask = np.zeros((side, side))
    row, column = random.integers(0, side // 2, 2)
    mask[row : row + side // 2, column : column + side // 2] = 1
    return mask


def _write_folders(folder, seed, count):
    random = np.random.default_rng(seed)
    for index in range(count):
        mask = _square(random, 32)
        image = random.normal(90 + 70 * mask[..., None], 30, (32, 32, 3))
        name = f"case{seed}{index // 2:02}_{index % 2}.png"
        _save(folder / "polyps" / "images" / name, image)
        _save(folder / "polyps" / "masks" / name, 255 * mask)
        _save(folder / "maps" / name, image[..., 0])
        for channel, colour in enumerate(["red", "green"]):
            photo = random.normal(120, 40, (32, 32, 3)) + random.normal(20 * np.eye(3)[channel], 15)
            _save(folder / "photos" / colour / f"{colour}{index:02}.png", photo)
    for index in range(count // 2):
        mask = np.stack([_square(random, 8) for _ in range(3)], -1)
        _save(folder / "scans" / "images" / f"{index:02}.nii", random.normal(90 + 70 * mask, 30))
        _save(folder / "scans" / "labels" / f"{index:02}.nii", mask)


def write_inputs(folder):
    """Write the files that ``COMMANDS`` read, and in ``new`` those that ``APPLIED`` reads."""
    first.write_tables(folder)
    _write_made_up_compas(folder)
    _write_tables(folder, CALIBRATION)
    _write_folders(folder, CALIBRATION, count=48)
    (folder / "new").mkdir()
    _write_tables(folder / "new", HELD_OUT)
    _write_folders(folder / "new", HELD_OUT, count=6)
    weights = {"state_dict": Brightness().state_dict(), "pytorch-lightning_version": "2.6.0"}
    torch.save(weights, folder / "brightness.ckpt")


_TABLE = "experiment=predictions data.path="
_CHECKPOINT = f"experiment=checkpoint checkpoint=brightness.ckpt model.class_path={__name__}.Brightness trainer=cpu"
_TRAINING = "trainer=cpu trainer.max_epochs=1 trainer.enable_progress_bar=false"
_CASES = "data.unit='^[^_]+'"

_CALIBRATING = {
    "table": f"{_TABLE}animals.csv method=proved alpha=0.05",
    "table_triage": f"{_TABLE}patients.csv data.unit=patient loss=sensitivity alpha=0.05 triage.loss=specificity",
    "table_labels": f"{_TABLE}findings.csv loss=npv loss.classes=[0,2]",
    "groups": "experiment=debias data.path=scores.csv data.groups=[age,sex] method.n_bootstrap=5",
    "compas": "data=compas data.path=compas.csv method=debias method.n_bootstrap=5",
    "score_maps": f"{_TABLE}maps data.masks=polyps/masks {_CASES} loss=fnr loss.thresholds=41 triage.loss=fdr",
    "mask_folders": f"{_CHECKPOINT} data.path=polyps data.size=32 {_CASES} loss=lesion loss.overlap=0.7",
    "volumes": f"{_CHECKPOINT} data.path=scans data.size=8 data.mean=[0.5] data.std=[0.25] method=proved alpha=0.2",
    "scenes": f"{_CHECKPOINT} data=scenes data.count=40 data.size=16 loss=dice method.n_bootstrap=20",
    "own": f"{_CHECKPOINT} data=own data.class_path={__name__}.Scenes method=ltt alpha=0.3",
}
TRAINED = {
    "digits": f"{_TRAINING} method=proved alpha=0.5",
    "class_folders": f"experiment=classify data.path=photos data.size=2 model=mlp model.hidden=8 {_TRAINING} "
    "trainer.max_epochs=4 model.lr=0.05 method=proved alpha=0.15",
    "classifier": f"experiment=classify data.path=photos data.size=32 model.arch=squeezenet1_1 {_TRAINING} "
    "model.pretrained=false model.lr=1e-6 loss=miscoverage data.split={train:8,val:4,calibration:30,test:10}",
    "segmenter": f"experiment=segment data.path=polyps data.size=32 {_CASES} model.arch=linknet {_TRAINING} "
    "model.encoder=tu-test_resnet model.pretrained=false model.lr=1e-6 loss=fnr alpha=0.3",
}
COMMANDS = _CALIBRATING | TRAINED

# The runs whose folders are stored, with the further arguments of `experiment=apply`.
APPLIED = {
    "table": "data.path=new/animals.csv",
    "table_triage": "data.path=new/patients.csv",
    "table_labels": "data.path=new/findings.csv",
    "score_maps": "data.path=new/maps",
    "mask_folders": "data.path=new/polyps/images trust_checkpoint=true",
    "volumes": "data.path=new/scans/images trust_checkpoint=true",
    "class_folders": "data.path=new/photos",
}
