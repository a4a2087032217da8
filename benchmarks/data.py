"""Real model outputs from the folder named by LIGHTNING_CRC_DATA, and synthetic losses that are hard on purpose."""

import csv
import os
from functools import cache
from pathlib import Path

import numpy as np
import torch

from lightning_crc import LossCurves, SelectiveOutcomes

COMPAS_GROUPS = ("African-American", "Caucasian", "Hispanic", "Male", "Female")


def folder():
    if not os.environ.get("LIGHTNING_CRC_DATA"):
        raise SystemExit("Set LIGHTNING_CRC_DATA to the folder of model outputs that docs/studies.md describes.")
    return Path(os.environ["LIGHTNING_CRC_DATA"])


@cache
def imagenet():
    with np.load(folder() / "imagenet_resnet101.npz") as file:
        return SelectiveOutcomes(file["confidence"], file["prediction"] == file["labels"])


def unet():
    with np.load(folder() / "unet_polyp_logits.npz") as file:
        return torch.from_numpy(file["logits"]).float(), torch.from_numpy(file["masks"])


def pranet():
    with np.load(folder() / "pranet_polyp_scores.npz") as file:
        return torch.from_numpy(file["scores"]) / 255, torch.from_numpy(file["masks"])


def pranet_videos():
    """Give the maps that are frames of a video, their masks, and the name of each one's video."""
    with np.load(folder() / "pranet_polyp_scores.npz") as file:
        frames = file["dataset"] != "kvasir_seg"
        scores, masks, videos = (file[name][frames] for name in ("scores", "masks", "sequence"))
    return torch.from_numpy(scores) / 255, torch.from_numpy(masks), videos


def chest_xrays(finding):
    """Give each X-ray's probability of a finding, whether it has it, and its patient."""
    with open(folder() / "nih_chestxray.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    scores = np.array([float(row[f"{finding}_pred"]) for row in rows], dtype=np.float32)
    return scores, np.array([row[finding] == "1" for row in rows]), np.array([row["PatientId"] for row in rows])


def ptbxl(diagnosis):
    """Give each ECG's probability of a diagnosis, and whether it has it."""
    with np.load(folder() / "ptbxl.npz") as file:
        column = file["class_names"].tolist().index(diagnosis)
        return file["probs"][:, column], file["labels"][:, column] == 1


def employment():
    """Give each person's probability of being employed, whether they are, and whether they are 65 or over."""
    with open(folder() / "employment.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    scores = np.array([float(row["predicted_probability"]) for row in rows], dtype=np.float32)
    employed = np.array([row["employed"] == "1" for row in rows])
    return scores, employed, np.array([row["age_band"] == "65 and over" for row in rows])


def compas():
    """Give the risk score, the outcome and the five overlapping groups, in order of screening date."""
    with open(folder() / "compas.csv", newline="", encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["race"] in COMPAS_GROUPS]
    rows.sort(key=lambda row: row["compas_screening_date"])
    groups = [[name in (row["race"], row["sex"]) for name in COMPAS_GROUPS] for row in rows]
    scores = np.array([int(row["v_decile_score"]) / 10 for row in rows])
    return scores, np.array([float(row["is_recid"]) for row in rows]), np.array(groups, dtype=float)


VOC = "voc07_yolov3.npz"
WIDER = "widerface_yolov7.npz"


def detections(name):
    """Give a detector's boxes and the objects, each with a dict for every image. Objects to ignore are crowds."""
    with np.load(folder() / name) as file:
        preds = _by_image(file, "det", {"boxes": "box", "scores": "score", "labels": "label"})
        target = _by_image(file, "gt", {"boxes": "box", "labels": "label", "iscrowd": "ignore"})
    return preds, target


def _by_image(file, side, keys):
    image = file[f"{side}_image"]
    order = image.argsort(kind="stable")
    sizes = np.bincount(image, minlength=len(file["images"])).tolist()
    columns = [torch.from_numpy(file[f"{side}_{stored}"][order]).split(sizes) for stored in keys.values()]
    return [dict(zip(keys, tensors, strict=True)) for tensors in zip(*columns, strict=True)]


def voc_classes():
    with np.load(folder() / VOC) as file:
        return file["class_names"].tolist()


_FALL = np.linspace(1, 0, 101)[1:]
HARD_RISKS = {
    "plateau": np.concatenate([np.full(100, 0.16), 0.16 * _FALL]),
    "cliff": np.concatenate([np.full(100, 0.12), np.full(99, 0.02), [0.0]]),
    "crossings": np.concatenate([0.13 + 0.05 * np.cos(np.linspace(0, 6 * np.pi, 150)), 0.18 * _FALL[1::2]]),
}


def hard_curves(risks, n, rng):
    """Draw 0/1 losses that are independent between thresholds, the least stable kind there is."""
    return LossCurves(np.linspace(0, 1, len(risks)), rng.random((n, len(risks))) < risks)
