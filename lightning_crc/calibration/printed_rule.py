"""A calibration's threshold as text that a user can copy into ``score > number``, for ``print`` and the reports.

A cut often lies right at tied scores, so a number that is rounded to a few digits decides them the other way.
"""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Protocol

import numpy as np
import torch
from scipy.special import expit

from lightning_crc.losses.base import LOSSES
from lightning_crc.losses.class_values import PerClass, split_classes

_CUT_DIGITS = 12
_PROBABILITY_DIGITS = 7
_SIGMOID_ERROR = 5e-7  # Bounds the relative error of a sigmoid or a softmax in float32.
_NEARLY_ONE = 0.9999
_VERBS = {"selective": "accept", "detection": "keep"}


class StoredRule(Protocol):
    """The fields of a ``Calibration`` that make its rule."""

    @property
    def cut(self) -> PerClass: ...
    @property
    def scale(self) -> str: ...
    @property
    def rule(self) -> str: ...
    @property
    def loss(self) -> str: ...
    @property
    def loss_settings(self) -> str: ...
    @property
    def num_classes(self) -> int | None: ...
    @property
    def classes(self) -> tuple[int, ...] | None: ...


def printed_thresholds(record: StoredRule) -> list[str]:
    """Give each threshold as a probability, or for raw scores on their scale."""
    cuts = split_classes(record.cut)
    if record.scale == "log-odds":
        return [_probability_text(cut, _has_ties_above(record)) for cut in cuts]
    if record.scale == "probability":
        return ["1" if cut == math.inf else _cut_text(cut) for cut in cuts]
    return [_cut_text(cut) for cut in cuts]


def rule_in_words(record: StoredRule) -> str:
    """Give the exact comparison, such as "flag where logit > 0.625000029802". A user's own ``decide`` has none."""
    if record.rule == "custom":
        return ""
    verb = _VERBS.get(record.rule, "flag")
    if record.cut == math.inf:
        return f"{verb} nothing"
    if record.cut == -math.inf:
        return f"{verb} everything"
    cuts = [_cut_text(cut) for cut in split_classes(record.cut)]
    if isinstance(record.cut, tuple):
        return f"{verb} each class where its {_score_name(record)} > ({', '.join(cuts)})"
    if record.classes is not None:
        verb += f" the classes {', '.join(map(str, record.classes))}"
    return f"{verb} where {_score_name(record)} > {cuts[0]}"


def half_precision_caveat(record: StoredRule) -> str:
    """Give a line to append to the rule, if it lies just below a score that has only 16 bits, and else nothing.

    NumPy and torch round the printed number to the scores' type, where it becomes that score and leaves out its ties.
    """
    cuts = torch.tensor(split_classes(record.cut), dtype=torch.float32)
    above = cuts.nextafter(torch.full_like(cuts, math.inf))
    fits_in_16_bits = (above.half() == above) | (above.bfloat16() == above)
    if not (fits_in_16_bits & cuts.isfinite()).any():
        return ""
    return "\nConvert 16-bit scores to float32 before you compare them."


def _score_name(record: StoredRule) -> str:
    if record.scale == "raw" or record.rule == "detection":
        return "score"
    if record.scale == "probability":
        return "the top probability" if record.rule == "selective" else "probability"
    if record.rule == "selective":
        return "the log-odds of the top probability"
    if record.rule == "multiclass":
        return "softmax probability's log-odds"
    if record.rule == "binary" and record.num_classes == 2:
        return "logit[1] - logit[0]"
    return "logit"


def _cut_text(cut: float) -> str:
    """Give the highest short number that rounds to the cut in float32.

    ``predict`` rounds scores to float32. With this number, float32 and float64 scores both compare as they do there.
    """
    if not math.isfinite(cut):
        return str(cut)
    if cut == 0:  # The float64 scores that round to it are below 1e-45.
        return "0"
    with np.errstate(over="ignore"):
        above = float(np.nextafter(np.float32(cut), np.float32(np.inf)))
    if above == math.inf:
        return repr(cut)
    return _rounded(math.nextafter((cut + above) / 2, -math.inf), _CUT_DIGITS, ROUND_FLOOR)


def _has_ties_above(record: StoredRule) -> bool:
    """Tell whether the cut lies just below a calibration score, as for sensitivity and NPV, and not at one."""
    loss = LOSSES.get(record.loss)
    if loss is None or not record.loss_settings.startswith(f"{loss.__name__}("):
        return False
    return loss._description.point and loss._description.safe_end == "first"


def _probability_text(cut: float, has_ties_above: bool) -> str:
    """Give a cut on logits as a probability, moved just far enough from the tied scores to allow for a sigmoid."""
    if not math.isfinite(cut):
        return "1" if cut > 0 else "-inf"
    probability = float(expit(cut))
    if probability <= _NEARLY_ONE:
        return _moved(probability, is_down=has_ties_above, cut=cut)
    return f"1 - {_moved(float(expit(-cut)), is_down=not has_ties_above, cut=cut)}"


def _moved(value: float, *, is_down: bool, cut: float) -> str:
    # A large logit has coarser neighbours. A step in it changes the value by the share 1 − value of that step.
    margin = _SIGMOID_ERROR * max(1, abs(cut) * (1 - value))
    if is_down:
        return _rounded(value * max(0.0, 1 - margin), _PROBABILITY_DIGITS, ROUND_FLOOR)
    return _rounded(value * (1 + margin), _PROBABILITY_DIGITS, ROUND_CEILING)


def _rounded(value: float, digits: int, direction: str) -> str:
    decimal = Context(prec=digits, rounding=direction).create_decimal_from_float(value)
    return f"{float(decimal):.{digits}g}"
