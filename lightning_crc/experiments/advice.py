"""The package's messages, reworded so that their advice names settings of the command. Tasks and reports call it."""

import re
from collections.abc import Sequence

_LOSS_ARGUMENTS = (
    "from_logits",
    "scale",
    "thresholds",
    "per_class",
    "empty",
    "classes",
    "overlap",
    "task",
    "prevalence",
    "iou_threshold",
)
_DATA_ARGUMENTS = ("ignore_index", "num_classes", "unit", "weight", "box_format")
_METHOD_ARGUMENTS = ("delta", "n_bootstrap", "beta", "procedure", "p_value", "link", "ridge")
_TOP_LEVEL_ARGUMENTS = ("alpha", "method", "seed")

_ARGUMENT = re.compile(r"`(?P<name>\w+)(?P<assignment>=[^`=]*)?`")
_LOSS_CLASS = re.compile(r"`(?P<name>[A-Z]\w+)Loss`")
_CLASS_NUMBERS = re.compile(r"^Class (?P<numbers>[0-9, ]+):")
_SIDE_OF_BOXES = re.compile(r"(?:(?<=boxes in )|(?<=No image in ))`(preds|target)`")
_FILE_OF_SIDE = {"preds": "data.path", "target": "data.labels"}
_CLASSES_WITHOUT_OBJECTS = re.compile(r"(?<=has an object of the classes )\[([0-9, ]+)\]")
_CLASSES_OF_A_PROMISE = re.compile(r"(\bthe class(?:es)? )([0-9]+(?:, [0-9]+)*)(?=[;,])")
_WORD_UNIT = re.compile(r"(?<![^ ])unit(?=s?\b)")


def in_settings(text: str, *, debiasing: bool = False) -> str:
    """Turn the Python arguments in a message into settings.

    >>> in_settings("Set `from_logits=True` or `scale='raw'`, raise `alpha`, or use `PrecisionLoss`.")
    'Set loss.from_logits=true or loss.scale=raw, raise alpha, or use loss=precision.'
    """

    def as_setting(match: re.Match[str]) -> str:
        key = _key_of(match["name"], debiasing)
        if key is None:
            return match[0]
        return key + _in_yaml(match["assignment"] or "")

    text = _SIDE_OF_BOXES.sub(lambda match: _FILE_OF_SIDE[match[1]], text)
    text = _ARGUMENT.sub(as_setting, text)
    return _LOSS_CLASS.sub(lambda match: f"loss={match['name'].lower()}", text)


def in_monitor_settings(text: str) -> str:
    """Turn the arguments of ``RiskMonitor`` into settings. Call it before ``in_settings``, whose δ is a method's.

    >>> in_monitor_settings("`delta` is wrong. Give `limit=`.")
    'monitor.delta is wrong. Give monitor.limit.'
    """
    text = text.replace("a `Triage`", "triage")
    return re.sub(r"`(limit|delta)=?`", r"monitor.\1", text)


def _key_of(argument: str, debiasing: bool) -> str | None:
    """Give the setting that stands for a Python argument, if one does."""
    if argument in _LOSS_ARGUMENTS:
        # Debiasing has no loss, and takes such arguments itself.
        return f"method.{argument}" if debiasing else f"loss.{argument}"
    if argument in _DATA_ARGUMENTS:
        return f"data.{argument}"
    if argument in _METHOD_ARGUMENTS:
        return f"method.{argument}"
    if argument in _TOP_LEVEL_ARGUMENTS:
        return argument
    return None


def _in_yaml(assignment: str) -> str:
    if assignment == "=":
        return ""
    assignment = assignment.replace("'", "").replace('"', "")
    if assignment in ("=True", "=False"):
        return assignment.lower()
    return assignment.replace("=None", "=null")


def with_class_names(text: str, names: Sequence[str]) -> str:
    """Name the classes that a warning is about.

    >>> with_class_names("Class 0, 2: too few.", "abc")
    'Class a, c: too few.'
    """
    if not names:
        return text
    text = _CLASSES_WITHOUT_OBJECTS.sub(lambda match: _named(match[1], names), text)
    return _CLASS_NUMBERS.sub(lambda match: f"Class {_named(match[1], names)}:", text)


def with_category_names(statement: str, names: Sequence[str]) -> str:
    """Name the classes in a detector's statement, since a reader would take their places for COCO's category ids.

    >>> with_category_names("except for the classes 0, 2, where", "abc")
    'except for the classes a, c, where'
    """
    return _CLASSES_OF_A_PROMISE.sub(lambda match: match[1] + _named(match[2], names), statement)


def _named(numbers: str, names: Sequence[str]) -> str:
    return ", ".join(names[int(number)] for number in numbers.split(","))


def with_unit_name(text: str, noun: str) -> str:
    """Say what a unit is.

    >>> with_unit_name("Too few units. Set data.unit or `unit`.", "patient")
    'Too few patients. Set data.unit or `unit`.'
    """
    # As a string, the replacement would have its backslashes read as escapes.
    return _WORD_UNIT.sub(lambda _: noun, text)
