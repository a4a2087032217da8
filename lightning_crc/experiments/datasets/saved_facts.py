"""What ``saved`` prints under "What was read", so that a user can see whether a file was understood."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from lightning_crc.experiments.datasets.saved_arrays import SavedArrays
from lightning_crc.experiments.errors import some
from lightning_crc.experiments.imaging.images import as_scores
from lightning_crc.experiments.tabular.prediction_file import PredictionFile
from lightning_crc.experiments.tabular.predictions import LabelledScores, not_probabilities


def column_facts(outputs: LabelledScores) -> dict[str, str]:
    """Say which columns were read, on which scale, and which class is the positive one."""
    roles = outputs.roles
    facts = {"Truth": some(map(repr, roles.target), 20), "Scores": some(map(repr, roles.score), 20)}
    if roles.prediction is not None:
        facts["Scores"] += f", as the confidence in the predicted label {roles.prediction!r}"
    if outputs.derived_from is not None:
        facts["Scores"] += f" where {outputs.derived_from!r} is {roles.positive}, and 1 minus it elsewhere"
    facts["Scale"] = _scale(outputs)
    if outputs.target.ndim == 1 and len(outputs.class_names) == 2:
        facts["Positive class"] = roles.positive or f"{outputs.class_names[1]}, the last; data.positive sets it"
    return facts


def _scale(outputs: LabelledScores) -> str:
    extremes = as_scores(np.array([outputs.scores.min(), outputs.scores.max()]), "")
    if outputs.from_logits:
        scale = "logits"
    elif not_probabilities(extremes).any():
        scale = "as the loss declares"
    else:
        scale = "probabilities"
    return f"{scale}, from {extremes[0]:.3g} to {extremes[1]:.3g}"


def label_facts(file: PredictionFile, arrays: SavedArrays) -> dict[str, str]:
    """Count the examples, and those of each class."""
    outputs = arrays.outputs
    row_count = len(outputs.scores)
    if arrays.are_maps:
        return {"Examples": f"{row_count:,} of shape {outputs.scores.shape[1:]}", "Foreground": _foreground(arrays)}

    facts = {"Rows": f"{row_count:,}"}
    if arrays.task == "confidence":
        counts = Counter(file.labels(outputs.roles.target[0]))
        facts["Classes"] = _counted(sorted(counts.items()))
    elif arrays.task == "classification":
        numbered = enumerate(outputs.class_names)
        facts["Classes"] = _counted((name, (outputs.target == number).sum()) for number, name in numbered)
    else:
        labels = arrays.read(list(range(row_count)))[1]
        positives = (labels.reshape(row_count, -1) == 1).sum(0)
        names = outputs.class_names or range(len(positives))
        facts["Positives"] = _counted(zip(names, positives, strict=True))
    return facts


def _foreground(arrays: SavedArrays) -> str:
    """Give each class's share of all pixels, except for the background's."""
    scores = arrays.outputs.scores
    pixels: Counter[int] = Counter()
    for index in range(len(scores)):
        mask = arrays.read([index])[1]
        labels, counts = np.unique(mask, return_counts=True)
        pixels.update(dict(zip(labels.tolist(), counts.tolist(), strict=True)))

    class_count = scores.shape[1] if arrays.task == "multiclass" else 2
    shares = {label: f"{pixels[label] / pixels.total():.1%}" for label in range(1, class_count)}
    if class_count == 2:
        return shares[1]
    return some((f"class {label}: {share}" for label, share in shares.items()), 20)


def _counted(counts: Iterable[tuple[object, int]]) -> str:
    return some((f"{name}: {count:,}" for name, count in counts), 20)
