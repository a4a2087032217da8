"""Evidence that the rows of a file are not independent: an id that repeats, or a row that is there twice.

``rows`` calls these. What they find is a ``Check``, which ``assumptions.files`` words, or None without evidence.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from lightning_crc.assumptions import files as findings
from lightning_crc.calibration.checks import Check
from lightning_crc.experiments.inputs.advice import data_setting
from lightning_crc.experiments.tabular import cells
from lightning_crc.experiments.tabular.column_names import squeezed
from lightning_crc.experiments.tabular.id_columns import PATIENT_ID, ROW_IDS, UNIT_IDS, columns_named
from lightning_crc.experiments.tabular.prediction_file import PredictionFile

_TOLERATED_TIES = 0.01


def find_shared_id(file: PredictionFile, units: Sequence[str]) -> Check | None:
    """Look for an id that several units share. Without ``units``, each row is one."""
    # Once the units are set, only a patient can be a larger one.
    patterns = [PATIENT_ID] if units else [*UNIT_IDS.values(), *ROW_IDS]
    for title in columns_named(file, *patterns):
        ids = cells.label_keys(file.texts(title))
        units_by_id = defaultdict(set)
        for key, unit in zip(ids, units or range(len(ids)), strict=True):
            if key and key not in cells.MISSING:
                units_by_id[key].add(unit)
        if not _is_flag(units_by_id) and any(len(sharing) > 1 for sharing in units_by_id.values()):
            return findings.rows_share_an_id(len(ids), len(units_by_id), title, data_setting("unit", title))
    return None


def find_unique_id(file: PredictionFile) -> Check | None:
    """Look for a patient's or other unit's id that every row has, and no two share. A row's number is no evidence."""
    for title in columns_named(file, *UNIT_IDS.values()):
        ids = _known(cells.label_keys(file.texts(title)))
        if len(ids) == len(file) and not _is_flag(ids):
            return findings.no_id_repeats(title)
    return None


def find_trained_patients(file: PredictionFile, training: Sequence[int], held_out: Sequence[int]) -> Check | None:
    """Compare the patients of the rows ``held_out`` with those of the rows ``training``."""
    passed = None
    for title in columns_named(file, PATIENT_ID):
        ids = cells.label_keys(file.texts(title))
        if _is_flag(_known(ids)):
            continue
        shared = _known(ids[index] for index in training) & _known(ids[index] for index in held_out)
        if shared:
            return findings.patients_with_training_rows(len(shared), title, data_setting("unit", title))
        compared = {ids[index] for index in [*training, *held_out]}
        if compared == _known(compared):
            passed = findings.units_kept_apart("patient")
    return passed


def _known(ids: Iterable[str]) -> set[str]:
    return {key for key in ids if key and key not in cells.MISSING}


def _is_flag(ids: Iterable[str]) -> bool:
    """Tell whether a column is no id, like a column "case" that tells cases from controls."""
    return set(ids) <= {"0", "1"}


def unreadable_patient_ids(file: PredictionFile) -> list[str]:
    """Give the arrays that are named like a patient's id but are no column, such as pickled ones."""
    return [title for title in file.arrays if PATIENT_ID.fullmatch(squeezed(title)) and not file.texts(title)]


def find_copies(scores: np.ndarray, target: np.ndarray) -> Check | None:
    """Look for examples that are in the file twice, and tell them from ties of rounded or discrete scores."""
    flat_scores = scores.reshape(len(scores), -1)
    top_scores = flat_scores.max(1).astype(np.float64)
    are_maps = scores.ndim > 2
    # Blank maps, and scores that are all but 0 or 1, are equal in different examples too.
    if are_maps:
        repeats_anyway = flat_scores.min(1) == top_scores
    else:
        repeats_anyway = np.minimum(np.abs(top_scores), np.abs(top_scores - 1)) < 1e-3

    examined = np.flatnonzero(~repeats_anyway)
    ties = _equal_rows(flat_scores, examined)
    copies = sum(len(rows) - 1 for rows in ties)
    if ties and (are_maps or not _could_be_chance(ties, top_scores, target)):
        return findings.copied_rows(copies, len(scores))
    # Copies could hide among many ties, or among the rows that were not examined.
    if copies > _TOLERATED_TIES * len(examined) or 2 * len(examined) <= len(scores):
        return None
    return findings.no_copies(len(examined))


def _equal_rows(flat_scores: np.ndarray, indices: np.ndarray) -> list[list[int]]:
    """Group those of the rows ``indices`` that are bit for bit the same as another."""
    rows_by_digest = defaultdict(list)
    for index in indices:
        digest = hashlib.sha1(flat_scores[index].tobytes(), usedforsecurity=False).digest()
        rows_by_digest[digest].append(index)
    return [rows for rows in rows_by_digest.values() if len(rows) > 1]


def _could_be_chance(ties: list[list[int]], top_scores: np.ndarray, target: np.ndarray) -> bool:
    """Chance makes neighbours at the smallest step as often as ties, and gives some ties different labels."""
    gaps = np.diff(np.unique(top_scores[np.isfinite(top_scores)]))
    neighbours = int((gaps < 1.5 * gaps.min(initial=np.inf)).sum())
    if len(ties) < max(3 + 2 * neighbours, len(top_scores) / 200):
        return True
    return any((target[rows] != target[rows[0]]).any() for rows in ties)
