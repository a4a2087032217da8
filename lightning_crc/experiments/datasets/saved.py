"""Saved predictions, which are calibrated without a model.

``predictions`` is the ``_target_`` of ``data=predictions``. It joins the steps of ``tabular``, or hands a folder of
score maps to ``imaging`` and COCO files to ``saved_boxes``.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from hydra.utils import get_object
from torch import Tensor
from tqdm.auto import tqdm

from lightning_crc.experiments.datasets.saved_arrays import SavedArrays
from lightning_crc.experiments.datasets.saved_boxes import SavedBoxes, are_coco_files, read_coco
from lightning_crc.experiments.datasets.saved_facts import column_facts, label_facts
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.map_datasets import Reader, from_folder
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.inputs.splits import Sizes, Splits
from lightning_crc.experiments.tabular.checked_reading import read_checked
from lightning_crc.experiments.tabular.joining import labels_file
from lightning_crc.experiments.tabular.opening import open_predictions
from lightning_crc.experiments.tabular.prediction_file import Names, PredictionFile, as_names
from lightning_crc.experiments.tabular.roles import ColumnRoles
from lightning_crc.experiments.tabular.rows import SelectedRows, select_rows
from lightning_crc.experiments.tabular.shared_columns import check_sources
from lightning_crc.experiments.tabular.subgroups import group_columns
from lightning_crc.experiments.tabular.two_class_confidence import with_positive_probability
from lightning_crc.experiments.tabular.weights import weight_title
from lightning_crc.losses.operating_point import OperatingPointLoss

BATCH_ROWS = 4096
BATCH_VALUES = 2**22


@dataclass(frozen=True)
class Predictions:
    """Outputs and labels by example. For the task ``"confidence"``, confidences and whether each label is right."""

    info: DataInfo
    splits: Splits
    read: Reader

    def batches(self, part: str) -> Iterator[tuple[Tensor, Tensor]]:
        """Give the scores and labels of one split, in batches that fit in memory."""
        indices = self.splits[part]
        batch_size = self._batch_size()
        starts = range(0, len(indices), batch_size)
        for start in tqdm(starts, desc=f"Reading the {part} split", delay=1, leave=False, disable=None):
            scores, target = self.read(indices[start : start + batch_size])
            yield torch.as_tensor(scores), torch.as_tensor(target)

    def _batch_size(self) -> int:
        if self.info.columns is None:
            return 1  # Maps may differ in size.
        return min(BATCH_ROWS, math.ceil(BATCH_VALUES / self.info.columns))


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
    id: Names = None,
    sheet: Names = None,
    parts: Names = None,
    unit: str | None = None,
    mask_pattern: str | None = None,
    mask_colours: list[object] | None = None,
    weight: str | None = None,
    groups: Names = None,
    images: str | bool | None = None,
    box_format: str | None = None,
    labels_box_format: str | None = None,
    class_numbers: str | None = None,
    image_ids: str | None = None,
    for_loss: str | None = None,
) -> Predictions | SavedBoxes:
    """Read a table, a file of arrays, a folder of score maps with one of masks, or COCO results with annotations.

    Args:
        path: The file or the folder.
        masks: The folder of masks, for a folder of score maps.
        num_classes: The number of classes, where the shapes do not tell.
        ignore_index: The label that marks unlabelled rows or pixels.
        split: The sizes of the calibration and test parts, where the data does not list them.
        seed: Seeds the split.
        target: The column of the truth, or one for each label. Like the next three, needed only where in doubt.
        score: The column of scores, or one for each class or label.
        prediction: The column of predicted labels, where the score is the confidence in them.
        positive: The one of two labels that a high score stands for.
        labels: A second file with the truth, beside a table, a file of arrays or COCO results.
        id: The column on which a table of labels is joined, or one for each file.
        sheet: The sheet of a workbook, or one for each file.
        parts: The values of the split column whose rows to use.
        unit: What tells the examples that belong together: a column of ids, or for a folder a part of the names.
        mask_pattern: How a mask is named after its score map.
        mask_colours: The colour of each class, where the masks are painted.
        weight: The column or array with each example's weight.
        groups: The columns by which the held-out results are also given.
        images: The folder of the images of COCO annotations, or False to draw none.
        box_format: How COCO results give a box. Like the next three, a field of ``coco.reading.Reading``.
        labels_box_format: How the annotations do.
        class_numbers: What the results' ``category_id`` holds.
        image_ids: What their ``image_id`` holds.
        for_loss: The ``_target_`` of the loss, which says what to make of a confidence in one of two labels.
    """
    location = existing(path)
    reading = {
        "box_format": box_format,
        "labels_box_format": labels_box_format,
        "class_numbers": class_numbers,
        "image_ids": image_ids,
    }
    is_coco = are_coco_files(location, labels, target)
    if is_coco or location.is_dir():
        _refuse_given(f"names columns of a table or a file of arrays, and {location} is neither", groups=groups or None)
    if is_coco:
        columns = {"target": target, "score": score, "prediction": prediction, "positive": positive, "weight": weight}
        of_masks = {
            "masks": masks,
            "mask_pattern": mask_pattern,
            "mask_colours": mask_colours,
            "num_classes": num_classes,
        }
        _refuse_given(
            "is not for COCO files", **columns, **of_masks, ignore_index=ignore_index, sheet=sheet, parts=parts, id=id
        )
        return read_coco(location, labels, reading, images=images, unit=unit, split=split, seed=seed)
    _refuse_given(f"is for COCO results, and {location} holds none", **reading, images=images)

    if location.is_dir():
        if any(value is not None for value in (target, score, prediction, positive, labels, id, sheet, parts)):
            raise InputError(f"{location} is a folder, which has no columns to name. Its masks go in data.masks.")
        if weight is not None:
            raise InputError(
                f"{location} is a folder, which has no column for data.weight. Save the maps, the masks and the "
                "weights as arrays of one .npz file."
            )
        info, splits, read = from_folder(
            location,
            masks,
            num_classes,
            ignore_index,
            unit=unit,
            mask_pattern=mask_pattern,
            mask_colours=mask_colours,
            split=split,
            seed=seed,
        )
        return Predictions(info, splits, read)

    if len(as_names(prediction)) > 1:
        raise InputError("data.prediction is the one column of predicted labels. List scores in data.score.")
    second_file = labels_file(labels, id, target=target, unit=unit, weight=weight, groups=groups)
    file = open_predictions(path, [*as_names(target), *as_names(score), *as_names(prediction)], sheet, second_file)
    given = _given_roles(file, target, score, prediction, positive)
    title_of_weights = weight_title(file, weight, given, unit)
    rows = select_rows(file, unit, as_names(parts))
    groups_of_rows = group_columns(rows.file, groups)
    if title_of_weights is not None:
        rows.take_weights(title_of_weights)
    outputs = read_checked(rows.file, given, ignore_index)
    check_sources(rows.file, given, outputs.roles)
    if outputs.roles.prediction is not None and _is_operating_point(for_loss):
        outputs = with_positive_probability(rows.file, outputs, given.positive, ignore_index)
    arrays = SavedArrays.checked(file.table.path, outputs, num_classes, ignore_index)

    rows.check_for_copies(outputs.scores, outputs.target)
    rows.notes += outputs.notes
    if arrays.may_have_class_axis:
        rows.notes.append("Each example is read as one volume. If axis 1 holds classes, set data.num_classes.")
    info = _describe(rows, arrays, labels)
    splits = rows.split(split, seed)
    if rows.weights is not None:
        rows.weights.check_splits(splits)
    return Predictions(replace(info, groups=groups_of_rows), splits, arrays.read)


def _is_operating_point(loss_path: str | None) -> bool:
    loss = None if loss_path is None else get_object(loss_path)
    return isinstance(loss, type) and issubclass(loss, OperatingPointLoss)


def _refuse_given(reason: str, **values: object) -> None:
    for key, value in values.items():
        if value is not None:
            raise InputError(f"data.{key} {reason}. Leave it out.")


def _given_roles(
    file: PredictionFile, target: Names, score: Names, prediction: Names, positive: str | None
) -> ColumnRoles:
    """Give the roles that the settings name, in the file's spelling."""
    target_titles = file.named(target, "target")
    score_titles = file.named(score, "score")
    prediction_titles = file.named(prediction, "prediction")
    in_both = set(target_titles) & {*score_titles, *prediction_titles}
    if in_both:
        raise InputError(f"{some(in_both)} cannot be both the truth and the model's output. Correct data.target.")
    return ColumnRoles(
        target=target_titles,
        score=score_titles,
        prediction=prediction_titles[0] if prediction_titles else None,
        positive=None if positive is None else str(positive),
    )


def _describe(rows: SelectedRows, arrays: SavedArrays, labels_path: str | None) -> DataInfo:
    outputs = arrays.outputs
    roles = outputs.roles
    files = rows.file.where
    if labels_path:
        files += f", with the labels in {labels_path}"
    facts = {"File": files, **rows.facts, **column_facts(outputs), **label_facts(rows.file, arrays)}
    prediction = roles.prediction or outputs.derived_from
    reading = {
        "target": list(roles.target),
        "score": [rows.file.own_title(title) for title in roles.score],
        "prediction": None if prediction is None else rows.file.own_title(prediction),
        "derives_probability": outputs.derived_from is not None,
        "positive": roles.positive,
        "shape": list(outputs.scores.shape[1:]),
    }
    return DataInfo(
        description=f"Predictions in {arrays.path}",
        task=arrays.task,
        num_classes=arrays.num_classes,
        ignore_index=arrays.ignore_index,
        from_logits=outputs.from_logits,
        class_names=outputs.class_names,
        notes=rows.notes,
        columns=None if arrays.are_maps else outputs.scores[0].size,
        facts=facts,
        checks=rows.checks,
        names=rows.names(),
        units=rows.units,
        unit_name=rows.unit_name,
        weights=() if rows.weights is None else rows.weights.values.tolist(),
        labels=rows.file.labels(roles.target[0]) if arrays.task == "confidence" else (),
        reading=reading,
    )
