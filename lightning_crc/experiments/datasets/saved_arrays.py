"""The task that saved scores and labels are for, and their examples as the losses take them, for ``saved``."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.images import as_scores
from lightning_crc.experiments.imaging.map_datasets import is_hard
from lightning_crc.experiments.imaging.masks import as_labels
from lightning_crc.experiments.tabular.predictions import LabelledScores

SavedTask = Literal["confidence", "classification", "binary", "multiclass", "multilabel"]


@dataclass(frozen=True)
class SavedArrays:
    """The scores and labels of the file at ``path``, with the task that their shapes show."""

    path: Path
    outputs: LabelledScores
    task: SavedTask
    num_classes: int | None
    ignore_index: int | None

    @classmethod
    def checked(
        cls, path: Path, outputs: LabelledScores, num_classes: int | None, ignore_index: int | None
    ) -> "SavedArrays":
        """Find the task, and refuse scores and settings that cannot be calibrated."""
        task = saved_task(path, outputs, num_classes)
        _check_scores(path, outputs)
        if task == "confidence":
            if ignore_index is not None:
                raise InputError("data.ignore_index does not apply to confidences. Remove the unlabelled rows.")
            num_classes = None
        elif task == "multiclass":
            num_classes = num_classes or outputs.scores.shape[1]
        return cls(path, outputs, task, num_classes, ignore_index)

    @property
    def are_maps(self) -> bool:
        return self.outputs.scores.ndim > 2

    @property
    def may_have_class_axis(self) -> bool:
        """Whether scores that are read as volumes could as well be a map for each label."""
        scores = self.outputs.scores
        return self.task == "binary" and scores.ndim > 3 and scores.shape[1] > 1

    def read(self, indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Give the scores and the labels of some examples."""
        labels = self.labels(indices)
        return as_scores(self.outputs.scores[indices], str(self.path)), labels

    def labels(self, indices: list[int]) -> np.ndarray:
        """Give the labels of some examples, as the losses take them."""
        labels = self.outputs.target[indices]
        if self.task == "confidence":
            return labels
        if self.task == "classification":
            return labels.astype(np.float64)
        if self.are_maps:
            where = f"Mask {indices[0]} of {self.path}"
        else:
            where = f"{self.outputs.roles.target[0]!r} in {self.path}"
        num_classes = self.num_classes if self.task == "multiclass" else None
        return as_labels(labels, where, num_classes, self.ignore_index)


def saved_task(path: Path, outputs: LabelledScores, num_classes: int | None) -> SavedTask:
    """Tell the task from the shapes of one example. Its scores or its labels may have an extra axis of length 1."""
    if outputs.roles.prediction is not None:
        return "confidence"
    score_shape = outputs.scores.shape[1:]
    label_shape = outputs.target.shape[1:]
    if len(score_shape) <= 1 and label_shape in ((), (1,)):
        return "classification"
    has_several_maps = len(score_shape) > 1 and score_shape[0] > 1
    map_shape = score_shape[1:]
    if has_several_maps and label_shape in (map_shape, (1, *map_shape)):
        return "multiclass"
    if label_shape in (score_shape, (1, *score_shape)) or score_shape == (1, *label_shape):
        return "multilabel" if num_classes else "binary"
    raise InputError(
        f"In {path} the scores have shape {outputs.scores.shape} and the labels {outputs.target.shape}. They must be "
        "alike, apart from a class axis right after the first."
    )


def _check_scores(path: Path, outputs: LabelledScores) -> None:
    if outputs.scores.dtype.kind != "f" and outputs.from_logits:
        raise InputError(f"The logits in {path} are {outputs.scores.dtype} values. Save them as floats.")
    pieces = np.array_split(outputs.scores, 64)  # So that no copy of all the scores is made.
    if outputs.roles.prediction is None and all(is_hard(as_scores(piece, str(path))) for piece in pieces):
        raise InputError(
            f"{some(map(repr, outputs.roles.score))} in {path} holds only 0 and 1, so these are decisions and not "
            "scores. Save the model's probabilities or logits."
        )
