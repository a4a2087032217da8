"""Reading the pickles and state dicts of the release with format 1, which packed an example's values into one row."""

from dataclasses import replace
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


def unpack_rows(loss: Any, rows: list[Tensor]) -> Table:
    kind = next(cls.__name__ for cls in type(loss).__mro__ if cls.__name__ in _COLUMNS)
    names, classes = _COLUMNS[kind], getattr(loss, "_curves_per_example", 1)
    checks, values, curves = torch.cat(rows).tensor_split([len(_CHECKS), len(_CHECKS) + len(names) * classes], 1)
    columns = dict(zip((*_CHECKS, *names), (*checks.unbind(1), *values.split(classes, 1)), strict=False))
    columns |= {name: columns[name][:, 0] for name in _COLUMNS["SelectiveLoss"] if name in columns}
    if kind == "SegmentationLoss":
        columns["one_hot"] = torch.zeros_like(checks[:, 0], dtype=torch.long)
    if curves.shape[1]:
        columns["curves"] = curves.unflatten(1, (classes, -1))
    return Table(**columns)


def outcome_fields(state: dict[str, Any], known: dict[str, Description]) -> dict[str, Any]:
    """Give the attributes of a pickled outcome, given the descriptions of the package's losses by name."""
    origin, extent = state.pop("_origin"), state.pop("_extent", None)
    users = Description(risk=f"{origin.name} loss")
    kept = {key: getattr(origin, key) for key in ("name", "rule", "num_classes", "class_mean", "settings", "warnings")}
    described = replace(users if origin.binary_valued is None else known[origin.name], decide=origin.decide, **kept)
    state["_description"] = described if origin.methods else None
    if extent is not None:
        state["_landmarks"] = Table(**dict(zip(_LANDMARKS, extent.unbind(2), strict=True)))
    return state
