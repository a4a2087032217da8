"""Reading the pickles and state dicts of the release with format 1, which packed an example's values into one row.

Losses and outcomes call this when they are loaded. The column names are listed again here, because they describe old
files and must not follow the present ones.
"""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from lightning_crc.losses.description import Description
from lightning_crc.losses.table import Table

_CHECKS = ("nan", "outside", "bad_labels", "bad_label", "labelled", "width")
_LANDMARKS = ("all_flagged_below", "any_flagged_below", "order", "defined_below")
# What stood between the checks and the curves. Segmentation had each of them for every class.
_COLUMNS = {
    "SelectiveLoss": ("labels", "scores", "correct"),
    "MiscoverageLoss": ("labels", *_LANDMARKS),
    "SegmentationLoss": ("items", "positives", *_LANDMARKS),
    "CustomLoss": (),
}
_WITHOUT_CLASS_AXIS = ("labels", "scores", "correct")
_FIELDS_OF_ORIGIN = ("name", "rule", "num_classes", "class_mean", "settings", "warnings", "decide")


def unpack_rows(loss: object, rows: list[Tensor]) -> list[Table]:
    """Split packed rows into the columns of one table, or of none if there are no rows.

    A row held the checks, then the loss's own values, then its curves.
    """
    if not rows:
        return []
    family = next(base.__name__ for base in type(loss).__mro__ if base.__name__ in _COLUMNS)
    names = _COLUMNS[family]
    classes = getattr(loss, "_curves_per_example", 1)
    curves_start = len(_CHECKS) + len(names) * classes
    checks, values, curves = torch.cat(rows).tensor_split([len(_CHECKS), curves_start], 1)

    columns = dict(zip(_CHECKS, checks.unbind(1), strict=False))
    for name, column in zip(names, values.split(classes, 1), strict=False):
        columns[name] = column[:, 0] if name in _WITHOUT_CLASS_AXIS else column
    if family == "SegmentationLoss":
        columns["one_hot"] = torch.zeros_like(checks[:, 0], dtype=torch.long)
    if curves.shape[1]:
        columns["curves"] = curves.unflatten(1, (classes, -1))
    return [Table(**columns)]


def outcome_fields(state: dict[str, Any], known: dict[str, Description]) -> dict[str, Any]:
    """Give the attributes of a pickled outcome, given the descriptions of the package's losses by name.

    Format 1 had ``_origin`` in place of the description, and the landmarks in one tensor, ``_extent``.
    """
    state["_description"] = _description_of(state.pop("_origin"), known)
    extent = state.pop("_extent", None)
    if extent is not None:
        state["_landmarks"] = Table(**dict(zip(_LANDMARKS, extent.unbind(2), strict=True)))
    return state


def _description_of(origin: SimpleNamespace, known: dict[str, Description]) -> Description | None:
    if not origin.methods:  # The outcome was built by hand.
        return None
    stored = {name: getattr(origin, name) for name in _FIELDS_OF_ORIGIN}
    if origin.binary_valued is None:  # A user's own loss.
        return Description(risk=f"{origin.name} loss", **stored)
    return replace(known[origin.name], **stored)
