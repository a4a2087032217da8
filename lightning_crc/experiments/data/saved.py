"""Saved predictions, which are calibrated without a model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from lightning_crc.experiments.data.folders import mask_task
from lightning_crc.experiments.data.module import DataInfo
from lightning_crc.experiments.data.splits import Sizes, Splits, random_splits
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.readers import folders
from lightning_crc.experiments.readers.images import SUFFIXES, as_scores, read_scores
from lightning_crc.experiments.readers.masks import as_labels, read_mask
from lightning_crc.experiments.readers.paths import existing
from lightning_crc.experiments.readers.predictions import Outputs, read_csv, read_npz

Reader = Callable[[list[int]], tuple[np.ndarray, np.ndarray]]
Source = tuple[DataInfo, int, Reader]

_HARD = "holds only 0 and 1, so these are decisions and not scores. Save the model's probabilities or logits."


@dataclass(frozen=True)
class Predictions:
    """Outputs and labels by example. For the task ``"confidence"``, confidences and whether each label is right."""

    info: DataInfo
    splits: Splits
    read: Reader

    def batches(self, part: str) -> Iterator[tuple[Tensor, Tensor]]:
        indices = self.splits[part]
        # Maps may differ in size, so they go one by one.
        step = 1 if self.info.task in ("binary", "multiclass", "multilabel") else 4096
        for start in tqdm(range(0, len(indices), step), desc=f"Reading the {part} split", delay=1, leave=False):
            scores, target = self.read(indices[start : start + step])
            yield torch.as_tensor(scores), torch.as_tensor(target)


def predictions(
    *, path: str, masks: str | None, num_classes: int | None, ignore_index: int | None, split: Sizes, seed: int
) -> Predictions:
    """Read an ``.npz`` file, a table, or a folder of score maps with a folder of masks."""
    source = existing(path)
    if source.is_dir():
        info, count, read = _from_folder(source, masks, num_classes, ignore_index)
    elif source.suffix.lower() in (".pt", ".pth", ".pkl", ".pickle", ".ckpt", ".npy", ".joblib"):
        raise InputError(f"{source} is not read. Save the outputs and labels together with numpy.savez, or as CSV.")
    else:
        outputs = read_npz(source) if source.suffix.lower() == ".npz" else read_csv(source)
        info, count, read = _from_arrays(source, outputs, num_classes, ignore_index)
    return Predictions(info, random_splits(count, split, seed, info.notes), read)


def _from_folder(folder: Path, masks: str | None, num_classes: int | None, ignore_index: int | None) -> Source:
    if masks is None:
        raise InputError(f"{folder} is a folder of score maps, so set data.masks to the folder of their masks.")
    notes: list[str] = []
    task, pairs = (
        mask_task(num_classes),
        list(folders.pair_with_masks(folder, masks, notes, SUFFIXES | {".npy"}).values()),
    )

    def read(indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
        path, mask_path = pairs[indices[0]]
        scores, mask = read_scores(path), read_mask(mask_path, num_classes, ignore_index)
        folders.check_same_size(path, scores.shape, mask_path, mask.shape)
        if scores.shape not in ([(num_classes, *mask.shape)] if num_classes else [mask.shape, (1, *mask.shape)]):
            raise InputError(f"{path} has shape {scores.shape}. Several classes need (C, H, W) and data.num_classes=C.")
        if np.isnan(scores).any():
            raise InputError(f"{path} holds NaN. Check the model that wrote it.")
        return scores[None], mask[None]

    if all(folders.check_all(range(len(pairs)), lambda index: _is_hard(read([index])[0]))):
        raise InputError(f"{folder} {_HARD}")
    info = DataInfo(f"Score maps in {folder}", task, num_classes, ignore_index, from_logits=False, notes=notes)
    return info, len(pairs), read


def _from_arrays(path: Path, outputs: Outputs, num_classes: int | None, ignore_index: int | None) -> Source:
    scores, target = outputs.scores, outputs.target
    if scores.dtype.kind != "f" and outputs.from_logits:
        raise InputError(f"The logits in {path} are {scores.dtype} values. Save them as floats.")
    if not outputs.top_only and all(_is_hard(as_scores(row, str(path))) for row in np.array_split(scores, 64)):
        raise InputError(f"{path} {_HARD}")
    task, num_classes = _task(path, outputs, num_classes)
    if task == "classification" and target.dtype.kind not in "biuf":
        raise InputError(f"The labels in {path} are text. Save each as the number of its column, from 0.")
    if task == "confidence" and ignore_index is not None:
        raise InputError("data.ignore_index does not apply to confidences. Remove the unlabelled rows.")

    def read(indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
        labels = target[indices]
        if task not in ("classification", "confidence"):
            classes = num_classes if task == "multiclass" else None
            labels = as_labels(labels, f"Mask {indices[0]} of {path}", classes, ignore_index)
        return as_scores(scores[indices], str(path)), labels.astype(np.float64) if task == "classification" else labels

    names = outputs.class_names
    info = DataInfo(f"Predictions in {path}", task, num_classes, ignore_index, outputs.from_logits, class_names=names)
    if task == "binary" and scores.ndim > 3 and scores.shape[1] > 1:
        info.notes.append("Each example is read as one volume. If axis 1 holds classes, set data.num_classes.")
    return info, len(scores), read


def _task(path: Path, outputs: Outputs, num_classes: int | None) -> tuple[str, int | None]:
    shape, target_shape = outputs.scores.shape, outputs.target.shape
    if outputs.top_only:
        return "confidence", None
    if target_shape[1:] in ((), (1,)) and len(shape) <= 2:
        return "classification", num_classes
    if len(shape) > 2 and shape[1] > 1 and target_shape[1:] in (shape[2:], (1, *shape[2:])):
        return "multiclass", num_classes or shape[1]
    if target_shape[1:] in (shape[1:], (1, *shape[1:])) or (1, *target_shape[1:]) == shape[1:]:
        return "multilabel" if num_classes else "binary", num_classes
    raise InputError(
        f"In {path} the scores have shape {shape} and the labels {target_shape}. They must be alike, "
        "apart from a class axis right after the first."
    )


def _is_hard(scores: np.ndarray) -> bool:
    # An 8-bit file of 0 and 1 arrives here divided by 255.
    return bool(((scores == 0) | (scores == 1)).all() or ((scores == 0) | (scores == np.float32(1) / 255)).all())
