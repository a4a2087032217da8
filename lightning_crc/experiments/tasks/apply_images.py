"""A finished run's rule on new images, volumes or score maps."""

import csv
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from tqdm.auto import tqdm

from lightning_crc import Triage
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.finished_run import FinishedRun
from lightning_crc.experiments.imaging.class_layout import masks_among
from lightning_crc.experiments.imaging.folders import check_all, list_files, main_kind
from lightning_crc.experiments.imaging.images import SUFFIXES, read_image
from lightning_crc.experiments.imaging.map_datasets import HARD, MAP_SUFFIXES, is_hard, read_map
from lightning_crc.experiments.imaging.preparing import Preparation, resize_labels
from lightning_crc.experiments.imaging.volumes import VOLUME_SUFFIXES, is_volume, read_volume, write_volume
from lightning_crc.experiments.inputs.names import name_key
from lightning_crc.experiments.inputs.paths import stem, suffix
from lightning_crc.experiments.reports.report import as_cell

MASKS, DECISIONS = "masks", "decisions.csv"
_ANSWERS = {1: "yes", 0: "no", -1: "unsure"}
# Indexed by a decision, so that −1 takes the last.
_IMAGE_LEVELS, _VOLUME_LEVELS = np.array([0, 255, 128], np.uint8), np.array([0, 1, 2], np.uint8)


def apply_to_images(run: FinishedRun, model: nn.Module | None, source: Path, folder: Path) -> dict[str, str]:
    """Decide on a file or a folder, write masks or a table under ``folder``, and give the facts to print.

    Args:
        model: In eval mode on its device, or None where ``source`` holds score maps.
    """
    facts: dict[str, str] = {}
    names = _find(run, model is None, source, folder, facts)
    if model is None:
        if all(check_all(list(names), lambda path: _check_map(run, path))) and len(names) > 1:
            raise InputError(f"{source} {HARD}")
        sizes = f", which was {run.reading['sizes']}" if "sizes" in run.reading else ""
        facts["Size"] = f"The guarantee was measured on each score map at its own size{sizes}."
        return facts | _write_masks(run, None, names, folder / MASKS)
    network = _Network(run, model)
    check_all(list(names), lambda path: network.read(path)[1])
    facts["Size"] = f"The guarantee was measured at {network.preparation} pixels, where the rule decides."
    if str(run.data.get("_target_")).endswith("class_folders"):
        return facts | _write_decisions(run, network, names, folder / DECISIONS)
    facts["Size"] += " Its decisions are resized to each input's own size, at which the risk was not measured."
    return facts | _write_masks(run, network, names, folder / MASKS)


class _Network:
    """A run's model between its preparation and its rule."""

    def __init__(self, run: FinishedRun, model: nn.Module) -> None:
        if "mean" in run.reading:
            self.preparation = Preparation(*(run.reading[key] for key in ("size", "mean", "std")))
        elif "mean" in run.data:
            self.preparation = Preparation.checked(*(run.data[key] for key in ("size", "mean", "std")))
        else:
            raise InputError(
                f"The run in {run.folder} read no image files, so it is not known how to prepare them. "
                "Apply its rule in Python, with load_calibration and wrap."
            )
        self.run, self.model = run, model
        self.batch_size = size if isinstance(size := run.data.get("batch_size"), int) else 16
        self.device = next((one.device for one in (*model.parameters(), *model.buffers())), torch.device("cpu"))

    @torch.inference_mode()
    def decide(self, path: Path) -> tuple[Tensor, Sequence[int]]:
        """Give the decisions on an image or on each slice, with the file's height and width."""
        pixels, size = self.read(path)
        batches = (self.preparation.standardised(batch).to(self.device) for batch in pixels.split(self.batch_size))
        return torch.cat([self.run.rule.predict(self.model(batch)).cpu().short() for batch in batches]), size

    def read(self, path: Path) -> tuple[Tensor, Sequence[int]]:
        if not is_volume(path):
            image = read_image(path, self.preparation.shape[0])
            return self.preparation.resized(image)[None], image.shape[-2:]
        volume, channels = read_volume(path), self.run.reading["channels"]
        if len(volume) != channels:
            raise InputError(f"{path} has {len(volume)} channel(s), and the model was calibrated on {channels}.")
        return self.preparation.slices(volume, path), volume.shape[-2:]


def _find(run: FinishedRun, are_maps: bool, source: Path, folder: Path, facts: dict[str, str]) -> dict[Path, Path]:
    """Give the files to decide on, each with its path from ``source``."""
    suffixes = MAP_SUFFIXES if are_maps else SUFFIXES
    if str(run.reading.get("input")).endswith("volumes"):
        suffixes = VOLUME_SUFFIXES
    elif are_maps and run.reading.get("input") != "score maps":
        # One array of examples may have held either.
        suffixes = main_kind(source, suffixes) if source.is_dir() else suffixes | VOLUME_SUFFIXES
    if source.is_file():
        if suffix(source) not in suffixes:
            raise InputError(f"This run takes files ending in {', '.join(sorted(suffixes))}, and not {source}.")
        facts["Read"] = str(source)
        return {source: Path(source.name)}
    notes: list[str] = []
    written = (folder / MASKS).resolve()
    files = [path for path in list_files(source, notes, suffixes) if written not in path.resolve().parents]
    # A confident score map looks like a mask, and is often named as one.
    if masks := set() if are_maps else masks_among(files, source):
        notes.append(f"Masks were passed over: {some(path.relative_to(source) for path in sorted(masks))}.")
    facts["Read"] = f"{len(files) - len(masks):,} files in {source}"
    if notes:
        facts["Not read"] = " ".join(notes)
    return {path: path.relative_to(source) for path in files if path not in masks}


def _check_map(run: FinishedRun, path: Path) -> bool:
    return is_hard(read_map(path, _map_classes(run)))


def _map_classes(run: FinishedRun) -> int | None:
    return None if run.calibration.rule == "threshold" else run.calibration.num_classes


def _controlled(run: FinishedRun, count: int) -> list[int]:
    classes = range(count) if run.calibration.classes is None else run.calibration.classes
    return [index for index in classes if index != run.data.get("ignore_index")]


def _decide_map(run: FinishedRun, network: _Network | None, path: Path) -> Tensor:
    """Give decisions at the file's own size, shape ``(classes, H, W)`` or ``(classes, slices, H, W)``."""
    if network is None:
        scores = torch.from_numpy(read_map(path, _map_classes(run)))
        return run.rule.predict(scores[None]).reshape(scores.shape).short()
    decisions, size = network.decide(path)
    by_class = decisions[None] if decisions.ndim == 3 else decisions.movedim(run.calibration.class_dim, 0)
    return torch.stack([resize_labels(one if is_volume(path) else one[0], size) for one in by_class])


def _write_masks(run: FinishedRun, network: _Network | None, names: dict[Path, Path], folder: Path) -> dict[str, str]:
    if run.calibration.rule == "selective":
        raise InputError("This rule abstains on labels, and gives no masks. Apply it in Python, with predict.")
    stems = Counter(name_key(str(name.parent / stem(name))) for name in names.values())
    flagged: dict[str, list[float]] = {}
    for path, name in tqdm(names.items(), desc="Writing masks", delay=1, leave=False, disable=None):
        decisions = _decide_map(run, network, path).numpy()
        # a.jpg and a.png must not write the same mask.
        own = stem(name) if stems[name_key(str(name.parent / stem(name)))] == 1 else name.name
        several = len(decisions) > 1
        for index in _controlled(run, len(decisions)) if several else [0]:
            label = f"class_{index}" if several else ""
            target = folder / label / name.parent / (own + (suffix(path) if is_volume(path) else ".png"))
            target.parent.mkdir(parents=True, exist_ok=True)
            if is_volume(path):
                write_volume(target, _VOLUME_LEVELS[decisions[index]], path)
            else:
                Image.fromarray(_IMAGE_LEVELS[decisions[index]]).save(target)
            flagged.setdefault(label, []).append(float((decisions[index] == 1).mean()))
    no, yes, unsure = _VOLUME_LEVELS if is_volume(next(iter(names))) else _IMAGE_LEVELS
    is_triage = isinstance(run.rule, Triage)
    where = "" if "" in flagged else ", with a folder for each controlled class, since their masks may overlap"
    return {
        "Masks": f"{folder}{where}",
        "Legend": f"{no} = no, {unsure} = unsure, {yes} = yes" if is_triage else f"{no} = not flagged, {yes} = flagged",
        "Flagged": some((f"{label} {np.mean(shares):.1%}".strip() for label, shares in flagged.items()), 30),
    }


def _write_decisions(run: FinishedRun, network: _Network, names: dict[Path, Path], path: Path) -> dict[str, str]:
    classes = run.class_names or tuple(map(str, range(run.calibration.num_classes or 2)))
    rows = [
        {"file": name.as_posix(), **_in_words(run, network.decide(file)[0][0], classes)}
        for file, name in tqdm(names.items(), desc="Deciding", delay=1, leave=False, disable=None)
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8-sig", errors="replace") as file:
        csv.writer(file).writerows(map(as_cell, row) for row in [rows[0], *(row.values() for row in rows)])
    facts = {"Decisions": str(path)}
    if run.calibration.rule == "binary":
        facts["Legend"] = f"yes = {classes[-1]}, no = {classes[0]}"
    for column in list(rows[0])[1:11]:
        counts = Counter(row[column] for row in rows).most_common()
        facts[f"Counts of {column}"] = some((f"{answer} ({count:,})" for answer, count in counts), 10)
    return facts


def _in_words(run: FinishedRun, decision: Tensor, classes: Sequence[str]) -> dict[str, str]:
    if run.calibration.rule == "selective":
        return {"decision": "abstain" if decision < 0 else classes[int(decision)]}
    if decision.numel() == 1:
        return {"decision": _ANSWERS[int(decision)]}
    if run.calibration.loss == "miscoverage":
        return {"decision": "{" + "; ".join(classes[index] for index in decision.nonzero()[:, 0].tolist()) + "}"}
    return {f"decision: {classes[index]}": _ANSWERS[int(decision[index])] for index in _controlled(run, len(decision))}
