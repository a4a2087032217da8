"""What ``apply_images.py`` writes: a mask for each file, or a table of decisions. Each gives the facts to print."""

import csv
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from PIL import Image
from torch import Tensor
from tqdm.auto import tqdm

from lightning_crc import Triage
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.finished_run import FinishedRun
from lightning_crc.experiments.imaging.formats import is_volume, stem, suffix
from lightning_crc.experiments.imaging.mask_colours import colour_legend
from lightning_crc.experiments.imaging.volumes import write_volume
from lightning_crc.experiments.inputs.names import name_key
from lightning_crc.experiments.reports.report import as_cell

Decide = Callable[[Path], Tensor]
"""Gives the rule's decisions on a file: 1 for yes, 0 for no, and −1 for unsure."""

_ANSWERS = {1: "yes", 0: "no", -1: "unsure"}
# What a mask holds for no, yes and unsure. A decision is the index, so that −1 takes the last.
_IMAGE_LEVELS = np.array([0, 255, 128], np.uint8)
_VOLUME_LEVELS = np.array([0, 1, 2], np.uint8)
_MOST_COUNTED_COLUMNS = 10


def write_masks(run: FinishedRun, decide: Decide, names: dict[Path, Path], folder: Path) -> dict[str, str]:
    """Write each file's mask under ``folder``, with a subfolder for each controlled class where there are several.

    Args:
        decide: Gives the shape ``(classes, H, W)`` or ``(classes, slices, H, W)``.
        names: Each file with its path from what the user gave.
    """
    if run.calibration.rule == "selective":
        raise InputError("This rule abstains on labels, and gives no masks. Apply it in Python, with predict.")
    mask_names = _mask_names(names)
    flagged_shares: dict[Path, list[float]] = defaultdict(list)
    for path in tqdm(names, desc="Writing masks", delay=1, leave=False, disable=None):
        decisions = decide(path).numpy()
        for index, class_folder in _class_folders(run, len(decisions), folder).items():
            _write_mask(class_folder / mask_names[path], decisions[index], like=path)
            flagged_shares[class_folder].append(float((decisions[index] == 1).mean()))

    if folder in flagged_shares:
        where = str(folder)
        flagged = [f"{np.mean(flagged_shares[folder]):.1%}"]
    else:
        where = f"{folder}, with a folder for each controlled class, since their masks may overlap"
        flagged = [f"{class_folder.name} {np.mean(shares):.1%}" for class_folder, shares in flagged_shares.items()]
    facts = {"Masks": where, "Legend": _legend(run, next(iter(names))), "Flagged": some(flagged, 30)}
    if run.reading.get("mask_colours"):
        facts["Classes"] = colour_legend(run.reading["mask_colours"])
    return facts


def write_decisions(run: FinishedRun, decide: Decide, names: dict[Path, Path], path: Path) -> dict[str, str]:
    """Write a table at ``path``, with a row for each file of ``names``."""
    classes = run.class_names or tuple(map(str, range(run.calibration.num_classes or 2)))
    rows = []
    for file, name in tqdm(names.items(), desc="Deciding", delay=1, leave=False, disable=None):
        rows.append({"file": name.as_posix(), **_in_words(run, decide(file), classes)})
    header = list(rows[0])
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8-sig", errors="replace") as table:
        writer = csv.writer(table)
        writer.writerow(map(as_cell, header))
        writer.writerows(map(as_cell, row.values()) for row in rows)

    facts = {"Decisions": str(path)}
    if run.calibration.rule == "binary":
        facts["Legend"] = f"yes = {classes[-1]}, no = {classes[0]}"
    decision_columns = header[1:]
    for column in decision_columns[:_MOST_COUNTED_COLUMNS]:
        counts = Counter(row[column] for row in rows).most_common()
        facts[f"Counts of {column}"] = some((f"{answer} ({count:,})" for answer, count in counts), 10)
    return facts


def _controlled_classes(run: FinishedRun, count: int) -> list[int]:
    classes = run.calibration.classes
    if classes is None:
        classes = tuple(range(count))
    return [index for index in classes if index != run.ignore_index]


def _class_folders(run: FinishedRun, count: int, folder: Path) -> dict[int, Path]:
    """Give the folder of each class that gets masks."""
    if count == 1:
        return {0: folder}
    return {index: folder / f"class_{index}" for index in _controlled_classes(run, count)}


def _mask_names(names: dict[Path, Path]) -> dict[Path, Path]:
    """Name each file's mask: a volume's in its own format, and any other as a PNG."""
    keys = {path: name_key(str(name.parent / stem(name))) for path, name in names.items()}
    uses = Counter(keys.values())
    mask_names = {}
    for path, name in names.items():
        # a.jpg and a.png must not write the same mask.
        base = stem(name) if uses[keys[path]] == 1 else name.name
        ending = suffix(path) if is_volume(path) else ".png"
        mask_names[path] = name.parent / (base + ending)
    return mask_names


def _write_mask(path: Path, decisions: np.ndarray, like: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if is_volume(like):
        write_volume(path, _VOLUME_LEVELS[decisions], like)
    else:
        Image.fromarray(_IMAGE_LEVELS[decisions]).save(path)


def _legend(run: FinishedRun, first_file: Path) -> str:
    no, yes, unsure = _VOLUME_LEVELS if is_volume(first_file) else _IMAGE_LEVELS
    if isinstance(run.rule, Triage):
        return f"{no} = no, {unsure} = unsure, {yes} = yes"
    return f"{no} = not flagged, {yes} = flagged"


def _in_words(run: FinishedRun, decision: Tensor, classes: Sequence[str]) -> dict[str, str]:
    """Give the cells for one image, by their columns."""
    if run.calibration.rule == "selective":
        return {"decision": "abstain" if decision < 0 else classes[int(decision)]}
    if decision.numel() == 1:
        return {"decision": _ANSWERS[int(decision)]}
    if run.calibration.loss == "miscoverage":
        members = [classes[index] for index in decision.nonzero()[:, 0].tolist()]
        return {"decision": "{" + "; ".join(members) + "}"}
    controlled = _controlled_classes(run, len(decision))
    return {f"decision: {classes[index]}": _ANSWERS[int(decision[index])] for index in controlled}
