"""Saved predictions, which are calibrated without a model."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.images import as_scores
from lightning_crc.experiments.imaging.map_datasets import Reader, from_folder, is_hard
from lightning_crc.experiments.imaging.masks import as_labels
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.inputs.splits import Sizes, Splits
from lightning_crc.experiments.tabular.contradictions import read_checked
from lightning_crc.experiments.tabular.layouts import Layout
from lightning_crc.experiments.tabular.predictions import Outputs, outside
from lightning_crc.experiments.tabular.rows import Rows, doubt_copies, select_rows
from lightning_crc.experiments.tabular.sources import Names, Source, as_names, open_source

BATCH_ROWS, BATCH_VALUES = 4096, 2**22


@dataclass(frozen=True)
class Predictions:
    """Outputs and labels by example. For the task ``"confidence"``, confidences and whether each label is right."""

    info: DataInfo
    splits: Splits
    read: Reader

    def batches(self, part: str) -> Iterator[tuple[Tensor, Tensor]]:
        indices, columns = self.splits[part], self.info.columns
        # Maps may differ in size, so they go one by one.
        step = 1 if columns is None else min(BATCH_ROWS, math.ceil(BATCH_VALUES / columns))
        for start in tqdm(
            range(0, len(indices), step), desc=f"Reading the {part} split", delay=1, leave=False, disable=None
        ):
            scores, target = self.read(indices[start : start + step])
            yield torch.as_tensor(scores), torch.as_tensor(target)


def predictions(
    *,
    path: str,
    masks: str | None,
    num_classes: int | None,
    ignore_index: int | None,
    split: Sizes,
    seed: int,
    target: Names = None,
    score: Names = None,
    prediction: Names = None,
    positive: str | None = None,
    labels: str | None = None,
    sheet: str | None = None,
    parts: Names = None,
    unit: str | None = None,
    mask_pattern: str | None = None,
) -> Predictions:
    """Read a table, a file of arrays, or a folder of score maps with a folder of masks."""
    if (folder := existing(path)).is_dir():
        if any(value is not None for value in (target, score, prediction, positive, labels, sheet, parts)):
            raise InputError(f"{folder} is a folder, which has no columns to name. Its masks go in data.masks.")
        options = {"unit": unit, "mask_pattern": mask_pattern}
        return Predictions(*from_folder(folder, masks, num_classes, ignore_index, split=split, seed=seed, **options))
    if len(as_names(prediction)) > 1:
        raise InputError("data.prediction is the one column of predicted labels. List scores in data.score.")
    source = open_source(path, [*as_names(target), *as_names(score), *as_names(prediction)], sheet, labels)
    given = Layout(
        source.named(target, "target"),
        source.named(score, "score"),
        next(iter(source.named(prediction, "prediction")), None),
        None if positive is None else str(positive),
    )
    if both := set(given.target) & {*given.score, given.prediction}:
        raise InputError(f"{some(both)} cannot be both the truth and the model's output. Correct data.target.")
    rows = select_rows(source, unit, as_names(parts))
    rows.facts = {"File": source.table.where + (f", with the labels in {labels}" if labels else "")} | rows.facts
    info, read = _from_outputs(rows, read_checked(rows.source, given, ignore_index), num_classes, ignore_index)
    return Predictions(info, rows.split(split, seed), read)


def _from_outputs(
    rows: Rows, outputs: Outputs, num_classes: int | None, ignore_index: int | None
) -> tuple[DataInfo, Reader]:
    source, scores, target, layout = rows.source, outputs.scores, outputs.target, outputs.layout
    path = source.table.path
    task, num_classes = _task(path, outputs, num_classes)
    _check_scores(path, outputs)
    if task == "confidence" and ignore_index is not None:
        raise InputError("data.ignore_index does not apply to confidences. Remove the unlabelled rows.")

    def read(indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
        labels = target[indices]
        if task not in ("classification", "confidence"):
            where = f"Mask {indices[0]} of {path}" if scores.ndim > 2 else f"{layout.target[0]!r} in {path}"
            labels = as_labels(labels, where, num_classes if task == "multiclass" else None, ignore_index)
        return as_scores(scores[indices], str(path)), labels.astype(np.float64) if task == "classification" else labels

    doubt_copies(rows, scores, target)
    rows.notes += outputs.notes
    if task == "binary" and scores.ndim > 3 and scores.shape[1] > 1:
        rows.notes.append("Each example is read as one volume. If axis 1 holds classes, set data.num_classes.")
    facts = rows.facts | _column_facts(outputs) | _label_facts(source, outputs, task, read)
    reading = {"score": list(layout.score), "prediction": layout.prediction, "positive": layout.positive}
    return DataInfo(
        f"Predictions in {path}",
        task,
        num_classes,
        ignore_index,
        outputs.from_logits,
        class_names=outputs.class_names,
        notes=rows.notes,
        columns=scores[0].size if scores.ndim <= 2 else None,
        facts=facts,
        checks=rows.checks,
        names=rows.names(),
        units=rows.units,
        unit_name=rows.unit_name,
        labels=source.labels(layout.target[0]) if task == "confidence" else (),
        reading=reading | {"shape": list(scores.shape[1:])},
    ), read


def _check_scores(path: Path, outputs: Outputs) -> None:
    if outputs.scores.dtype.kind != "f" and outputs.from_logits:
        raise InputError(f"The logits in {path} are {outputs.scores.dtype} values. Save them as floats.")
    pieces = np.array_split(outputs.scores, 64)
    if outputs.layout.prediction is None and all(is_hard(as_scores(piece, str(path))) for piece in pieces):
        raise InputError(
            f"{some(map(repr, outputs.layout.score))} in {path} holds only 0 and 1, so these are decisions and not "
            "scores. Save the model's probabilities or logits."
        )


def _task(path: Path, outputs: Outputs, num_classes: int | None) -> tuple[str, int | None]:
    shape, target_shape = outputs.scores.shape, outputs.target.shape
    if outputs.layout.prediction is not None:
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


def _column_facts(outputs: Outputs) -> dict[str, str]:
    layout, scores = outputs.layout, outputs.scores
    facts = {"Truth": some(map(repr, layout.target), 20), "Scores": some(map(repr, layout.score), 20)}
    if layout.prediction is not None:
        facts["Scores"] += f", as the confidence in the predicted label {layout.prediction!r}"
    ends = as_scores(np.array([scores.min(), scores.max()]), "")
    scale = "logits" if outputs.from_logits else "as the loss declares" if outside(ends).any() else "probabilities"
    facts["Scale"] = f"{scale}, from {ends[0]:.3g} to {ends[1]:.3g}"
    if outputs.target.ndim == 1 and len(outputs.class_names) == 2:
        facts["Positive class"] = layout.positive or f"{outputs.class_names[1]}, the last; data.positive sets it"
    return facts


def _label_facts(source: Source, outputs: Outputs, task: str, read: Reader) -> dict[str, str]:
    scores, names = outputs.scores, outputs.class_names
    if scores.ndim > 2:
        counts: Counter[int] = Counter()
        for index in range(len(scores)):
            values, sizes = np.unique(read([index])[1], return_counts=True)
            counts.update(dict(zip(values.tolist(), sizes.tolist(), strict=True)))
        classes = range(1, scores.shape[1] if task == "multiclass" else 2)
        shares = [f"{counts[label] / counts.total():.1%}" for label in classes]
        shares = [f"class {label}: {share}" for label, share in enumerate(shares, 1)] if shares[1:] else shares
        return {"Examples": f"{len(scores):,} of shape {scores.shape[1:]}", "Foreground": some(shares, 20)}
    facts = {"Rows": f"{len(scores):,}"}
    if task == "confidence":
        return facts | {"Classes": _counted(sorted(Counter(source.labels(outputs.layout.target[0])).items()))}
    if task == "classification":
        return facts | {"Classes": _counted([(name, (outputs.target == at).sum()) for at, name in enumerate(names)])}
    positives = (read(list(range(len(scores))))[1].reshape(len(scores), -1) == 1).sum(0)
    return facts | {"Positives": _counted(list(zip(names or range(len(positives)), positives, strict=True)))}


def _counted(counts: Sequence[tuple[object, int]]) -> str:
    return some((f"{name}: {count:,}" for name, count in counts), 20)
