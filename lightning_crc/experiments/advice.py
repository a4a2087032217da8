"""The package's messages, reworded so that their advice names settings of the command."""

import re
from collections.abc import Sequence

_PLACES = {
    **dict.fromkeys(
        ("from_logits", "scale", "thresholds", "per_class", "empty", "classes", "overlap", "task"), "loss."
    ),
    **dict.fromkeys(("ignore_index", "num_classes", "unit"), "data."),
    **dict.fromkeys(("delta", "n_bootstrap", "beta", "procedure", "p_value", "link", "ridge"), "method."),
    **dict.fromkeys(("alpha", "method", "seed"), ""),
}
_ARGUMENT = re.compile(r"`(\w+)(=[^`=]*)?`")
_LOSS = re.compile(r"`([A-Z]\w+)Loss`")
_CLASSES = re.compile(r"^Class ([0-9, ]+):")


def in_settings(text: str, *, debiasing: bool = False) -> str:
    """Turn the Python arguments in a message into settings.

    >>> in_settings("Set `from_logits=True` or `scale='raw'`, raise `alpha`, or use `PrecisionLoss`.")
    'Set loss.from_logits=true or loss.scale=raw, raise alpha, or use loss=precision.'
    """

    def setting(found: re.Match[str]) -> str:
        name, value = found[1], (found[2] or "").replace("'", "").replace('"', "")
        if name not in _PLACES:
            return found[0]
        place = "method." if debiasing and _PLACES[name] == "loss." else _PLACES[name]
        return f"{place}{name}{value.lower() if value in ('=True', '=False') else value.replace('=None', '=null')}"

    return _LOSS.sub(lambda found: f"loss={found[1].lower()}", _ARGUMENT.sub(setting, text))


def with_class_names(text: str, names: Sequence[str]) -> str:
    """Name the classes that a warning is about.

    >>> with_class_names("Class 0, 2: too few.", "abc")
    'Class a, c: too few.'
    """
    if not names:
        return text
    return _CLASSES.sub(lambda found: f"Class {', '.join(names[int(k)] for k in found[1].split(','))}:", text)


def with_unit_name(text: str, noun: str) -> str:
    """Say what a unit is.

    >>> with_unit_name("Too few units. Set data.unit or `unit`.", "patient")
    'Too few patients. Set data.unit or `unit`.'
    """
    return re.sub(r"(?<= )unit(?=s?\b)", lambda _: noun, text)
