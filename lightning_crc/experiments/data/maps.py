"""A folder of saved score maps, with a folder of their masks."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from lightning_crc.experiments.data.folders import mask_task
from lightning_crc.experiments.data.module import DataInfo
from lightning_crc.experiments.data.splits import Sizes, Splits, random_splits
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.readers import folders
from lightning_crc.experiments.readers.images import SUFFIXES, read_scores
from lightning_crc.experiments.readers.masks import read_mask

Reader = Callable[[list[int]], tuple[np.ndarray, np.ndarray]]

HARD = "holds only 0 and 1, so these are decisions and not scores. Save the model's probabilities or logits."


def from_folder(
    folder: Path,
    masks: str | None,
    num_classes: int | None,
    ignore_index: int | None,
    *,
    unit: str | None,
    mask_pattern: str | None,
    split: Sizes,
    seed: int,
) -> tuple[DataInfo, Splits, Reader]:
    """Pair and check the maps. The reader takes a list of one index, since maps may differ in size."""
    if masks is None:
        raise InputError(f"{folder} is a folder of score maps, so set data.masks to the folder of their masks.")
    notes: list[str] = []
    task = mask_task(num_classes)
    pairs = list(folders.pair_with_masks(folder, masks, notes, SUFFIXES | {".npy"}).values())

    def read(indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
        path, mask_path = pairs[indices[0]]
        scores, mask = read_scores(path), read_mask(mask_path, num_classes, ignore_index)
        folders.check_same_size(path, scores.shape, mask_path, mask.shape)
        if scores.shape not in ([(num_classes, *mask.shape)] if num_classes else [mask.shape, (1, *mask.shape)]):
            raise InputError(f"{path} has shape {scores.shape}. Several classes need (C, H, W) and data.num_classes=C.")
        if np.isnan(scores).any():
            raise InputError(f"{path} holds NaN. Check the model that wrote it.")
        return scores[None], mask[None]

    if all(folders.check_all(range(len(pairs)), lambda index: is_hard(read([index])[0]))):
        raise InputError(f"{folder} {HARD}")
    info = DataInfo(f"Score maps in {folder}", task, num_classes, ignore_index, from_logits=False, notes=notes)
    return info, random_splits(len(pairs), split, seed, notes), read


def is_hard(scores: np.ndarray) -> bool:
    # An 8-bit file of 0 and 1 arrives here divided by 255.
    return bool(((scores == 0) | (scores == 1)).all() or ((scores == 0) | (scores == np.float32(1) / 255)).all())
