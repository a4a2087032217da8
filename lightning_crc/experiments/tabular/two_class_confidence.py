"""The positive class's probability, from the predicted one of two labels and the confidence in it.

``datasets.saved`` derives it for a loss such as sensitivity, and a finished run does so again for new rows.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs.advice import one_of
from lightning_crc.experiments.tabular import classes
from lightning_crc.experiments.tabular.prediction_file import PredictionFile
from lightning_crc.experiments.tabular.predictions import LabelledScores, not_probabilities, read_confidence
from lightning_crc.experiments.tabular.roles import AmbiguousRolesError, as_typed


def with_positive_probability(
    file: PredictionFile, outputs: LabelledScores, positive: str | None, ignore_index: int | None
) -> LabelledScores:
    """Turn confidences in one of two labels into one score. Any other outputs stay as they are."""
    roles = outputs.roles
    if roles.prediction is None:
        return outputs
    [target] = roles.target
    [confidence] = roles.score
    labels = {*file.labels(target), *file.labels(roles.prediction)} - {str(ignore_index)}
    if len(labels) != 2:
        return outputs
    try:
        names = classes.two_classes(file, target, "confidence", labels, positive)
    except AmbiguousRolesError as error:
        advice = one_of([as_typed(option) for option in error.options])
        problem = f"{target!r} holds {some(sorted(labels))}, and it is not plain which is the positive class"
        raise InputError(f"{file.where}: {problem}. {advice}") from None

    notes = list(outputs.notes)
    below_half = int((outputs.scores < 0.5).sum())
    if below_half:
        notes.append(
            f"{confidence!r} is below 0.5 in {below_half:,} rows, which the likelier of two classes never is. Check "
            f"that it is the probability of the label in {roles.prediction!r}."
        )
    class_names = classes.as_spelled(file, target, names)
    return LabelledScores(
        scores=positive_probability(file, confidence, roles.prediction, names),
        target=classes.class_numbers(file, target, names, ignore_index),
        roles=replace(roles, prediction=None, positive=class_names[-1]),
        class_names=class_names,
        notes=notes,
        derived_from=roles.prediction,
    )


def positive_probability(file: PredictionFile, confidence: str, prediction: str, names: Sequence[str]) -> np.ndarray:
    """Give the confidence where the second of ``names`` is predicted, and 1 minus it elsewhere, shape ``(N,)``."""
    predicted = file.labels(prediction)
    for row, label in enumerate(predicted):
        if label not in names:
            raise file.table.error(row, prediction, f"is {label!r}, but the classes are {some(names)}. Correct it")
    values = read_confidence(file, confidence)
    if not_probabilities(values).any():
        raise InputError(f"{confidence!r} in {file.where} must hold probabilities. Save them as floats from 0 to 1.")
    # Rounded, so that 1 − 0.7 ties with a written 0.3.
    complement = (1 - values.astype(np.float64)).round(15)
    return np.where(np.array(predicted) == names[1], values, complement)
