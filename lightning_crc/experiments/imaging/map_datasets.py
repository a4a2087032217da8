"""A folder of saved score maps or score volumes, with a folder of their masks."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging import facts
from lightning_crc.experiments.imaging.dealing import deal
from lightning_crc.experiments.imaging.folders import Example, Findings, check_all, check_same_size, main_kind
from lightning_crc.experiments.imaging.images import SUFFIXES, read_scores
from lightning_crc.experiments.imaging.mask_layout import Site, paired_examples
from lightning_crc.experiments.imaging.masks import read_mask
from lightning_crc.experiments.imaging.volumes import check_same_space, is_volume, volume_shape
from lightning_crc.experiments.inputs.module import DataInfo, mask_task
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.inputs.splits import Sizes, Splits

Reader = Callable[[list[int]], tuple[np.ndarray, np.ndarray]]

MAP_SUFFIXES = SUFFIXES | {".npy"}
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
    found, suffixes = Findings(), main_kind(folder, MAP_SUFFIXES)
    examples = paired_examples(folder, [Site(folder, existing(masks))], mask_pattern, suffixes, found)
    noun = "volume" if is_volume(examples[0].path) else "map"
    if noun == "volume" and num_classes is None and (channels := volume_shape(examples[0].path)[0]) > 1:
        num_classes = channels
        found.facts["Labels"] = f"The fourth axis is read as the classes, as with data.num_classes={channels}"
    task = mask_task(num_classes)
    dealt = deal(examples, found, unit=unit, split=split, split_file=None, seed=seed)

    def read(indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
        scores, mask = _read(examples[indices[0]], num_classes, ignore_index)
        return scores[None], mask[None]

    def check(example: Example) -> tuple[facts.Summary, bool]:
        scores, mask = _read(example, num_classes, ignore_index)
        return facts.Summary.of(scores[-1], mask, ignore_index), is_hard(scores)

    summaries, hard = zip(*check_all(examples, check), strict=True)
    if all(hard):
        raise InputError(f"{folder} {HARD}")
    sizes = facts.sizes([one.shape for one in summaries])
    found.facts[f"Score {noun}s"] = f"{len(examples):,}, of {sizes}, each measured whole at its own size"
    facts.describe_masks(summaries, num_classes, found)
    dealt.doubt_copies(summaries, lambda index: read_map(examples[index].path, num_classes)[-1])
    info = DataInfo(
        f"Score {noun}s in {folder}",
        task,
        num_classes,
        ignore_index,
        from_logits=False,
        names=[example.name for example in examples],
        units=dealt.units,
        unit_name="volume" if noun == "volume" and not dealt.units else dealt.unit_name,
        reading={"input": f"score {noun}s", "sizes": sizes, "num_classes": num_classes},
        **vars(found),
    )
    return info, dealt.splits, read


def read_map(path: Path, num_classes: int | None) -> np.ndarray:
    """Give scores with the classes first, or with one channel there."""
    scores = read_scores(path)
    shaped = scores[None] if scores.ndim == 2 else scores
    if shaped.ndim != (4 if is_volume(path) else 3) or len(shaped) != (num_classes or 1):
        if is_volume(path):
            raise InputError(f"{path} has {len(shaped)} score(s) a voxel, where {num_classes or 1} are needed.")
        raise InputError(f"{path} has shape {scores.shape}. Several classes need (C, H, W) and data.num_classes=C.")
    if np.isnan(scores).any():
        raise InputError(f"{path} holds NaN. Check the model that wrote it.")
    return shaped


def is_hard(scores: np.ndarray) -> bool:
    # An 8-bit file of 0 and 1 arrives here divided by 255.
    return bool(((scores == 0) | (scores == 1)).all() or ((scores == 0) | (scores == np.float32(1) / 255)).all())


def _read(example: Example, num_classes: int | None, ignore_index: int | None) -> tuple[np.ndarray, np.ndarray]:
    path, mask_path = example.path, Path(str(example.target))
    if is_volume(path):
        check_same_space(path, mask_path)
    scores, mask = read_map(path, num_classes), read_mask(mask_path, num_classes, ignore_index)
    check_same_size(path, scores.shape, mask_path, mask.shape)
    if mask.shape != scores.shape[1:]:
        raise InputError(f"{mask_path} has shape {mask.shape}, and its scores need a mask of {scores.shape[1:]}.")
    return scores, mask
