"""Finding the inputs and labels of a batch, and the values that a step or ``extract`` gives."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor

from lightning_crc.calibration.outputs import members, scores_in

Extract = Callable[[Any, Any, Any], Any]
BatchKey = str | int | Callable[[Any], Any]

INPUT_KEYS = ("image", "images", "img", "x", "input", "inputs", "pixel_values", "features", "data")
_KEYS = {
    "target": ("mask", "masks", "y", "target", "targets", "label", "labels"),
    "groups": ("groups", "group"),
}


class UnreadableBatchError(MisconfigurationException, ValueError):
    """Wrong wiring under a Trainer, and a bad value to ``calibrate_model``."""


def has_rows(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(isinstance(item, Tensor | np.ndarray) for item in value)
    return isinstance(value, Mapping) or (isinstance(value, Tensor | np.ndarray) and value.ndim > 0)


def check_batch_key(name: str, key: object) -> None:
    if isinstance(key, bool) or not (key is None or isinstance(key, str | int) or callable(key)):
        raise ValueError(f"`{name}` must be a key or index of the batch, or a function of it, but it is {key!r}.")


def item_of(batch: Any, name: str, key: BatchKey) -> Any:
    if callable(key):
        return key(batch)
    try:
        by_name = isinstance(key, str) and (isinstance(batch, tuple) or not hasattr(batch, "__getitem__"))
        return getattr(batch, str(key)) if by_name else batch[key]
    except (LookupError, TypeError, AttributeError):
        raise UnreadableBatchError(f"`{name}={key!r}` is not in {_shown(batch)}.") from None


def _shown(batch: Any) -> str:
    if isinstance(batch, Mapping):
        return f"a batch with the keys {list(batch)}"
    size = f" of {len(batch)} items" if isinstance(batch, list | tuple) else ""
    return f"a batch that is a {type(batch).__name__}{size}"


@dataclass(frozen=True)
class BatchReader:
    """What the user said about where the values named in ``fields`` are. The first field is the scores."""

    fields: tuple[str, ...]
    extract: Extract | None = None
    target: BatchKey | None = None
    unit: BatchKey | None = None

    def __post_init__(self) -> None:
        if self.extract is not None and not callable(self.extract):
            raise ValueError(
                f"`extract` must be a function of (pl_module, batch, outputs), but it is {self.extract!r}."
            )
        check_batch_key("target", self.target)
        check_batch_key("unit", self.unit)

    def _is_unit(self, batch: Any, key: Any) -> bool:
        if self.unit in getattr(batch, "_fields", ()):
            return key == batch._fields.index(self.unit)
        by_position = isinstance(self.unit, int) and isinstance(batch, list | tuple)
        return key == (self.unit % len(batch) if by_position else self.unit)  # type: ignore[operator]

    @property
    def _wanted(self) -> str:
        return f"({', '.join(self.fields)})"

    def unreadable(self, problem: str) -> UnreadableBatchError:
        return UnreadableBatchError(
            f"{problem} Return {self._wanted}, or a dict with those keys, from the validation and test steps, or pass "
            "`extract=`, a function of (model, batch, outputs) that does."
        )

    def returned(self, outputs: Any, batch: Any) -> tuple[Any, ...] | None:
        """Give the values if ``outputs`` holds them all, with a row for each example."""
        if isinstance(outputs, Mapping):
            if self.target is not None and "preds" in outputs:
                outputs = {**outputs, "target": item_of(batch, "target", self.target)}
            outputs = [outputs.get(name) for name in self.fields]
        if not isinstance(outputs, list | tuple) or len(outputs) != len(self.fields) or not all(map(has_rows, outputs)):
            return None
        target = outputs[1] if self.target is None else item_of(batch, "target", self.target)
        return scores_in(outputs[0], None) if isinstance(outputs[0], Mapping) else outputs[0], target, *outputs[2:]

    def extracted(self, model: Any, batch: Any, outputs: Any) -> tuple[Any, ...]:
        assert self.extract is not None
        extracted = self.extract(model, batch, outputs)
        if (values := self.returned(extracted, batch)) is None:
            raise UnreadableBatchError(
                f"`extract` must return {self._wanted} as tensors, but it returned {extracted!r:.80}."
            )
        return values

    def targets(self, batch: Any) -> dict[Any, Any]:
        """Give what may be the labels, by key or index."""
        if self.target is not None:
            return {self.target: item_of(batch, "target", self.target)}
        if isinstance(batch, Mapping):
            found: dict[Any, Any] = {key: batch[key] for key in _KEYS["target"] if key in batch}
        elif isinstance(batch, list | tuple) and len(batch) >= len(self.fields):
            found = dict(enumerate(batch[1 : None if len(self.fields) == 2 else 2], 1))
        else:
            found = {}
        if not (found := {key: value for key, value in found.items() if not self._is_unit(batch, key)}):
            raise self.which_target(
                batch, [place[0] for place in members(batch) if place and place[0] not in INPUT_KEYS]
            )
        return found

    def which_target(self, batch: Any, keys: list[Any]) -> UnreadableBatchError:
        choices = " or ".join(f"`target={key!r}`" for key in list(dict.fromkeys(keys))[:6])
        advice = f" Name the labels, as with {choices}. Or else:" if choices else ""
        return self.unreadable(f"Cannot tell the inputs and labels in {_shown(batch)}.{advice}")

    def others(self, batch: Any) -> list[Any]:
        """Give the values of the fields after the labels."""
        found = []
        for index, name in enumerate(self.fields[2:], 2):
            keys: list[Any] = [key for key in _KEYS[name] if key in batch] if isinstance(batch, Mapping) else [index]
            if len(keys) != 1 or not (isinstance(batch, Mapping) or len(batch) == len(self.fields)):
                raise self.unreadable(f"Cannot tell the inputs and {name} in {_shown(batch)}.")
            found.append(batch[keys[0]])
        return found

    def inputs(self, model: Any, batch: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Give the arguments for a call of our own."""
        if isinstance(batch, Mapping):
            known, takes = [key for key in INPUT_KEYS if key in batch], inspect.signature(model.forward).parameters
            if len(known) == 1 and _required(takes) <= 1 and not _only_keywords(takes):
                return (batch[known[0]],), {}
            labels = {*self.targets(batch), *_KEYS["groups"], self.unit}
            named = {key: batch[key] for key in batch if key in takes and key not in labels}
            if _only_keywords(takes):
                named = {key: value for key, value in batch.items() if key not in labels and isinstance(value, Tensor)}
            if named:
                return (), named
        elif isinstance(batch, list | tuple) and len(batch) > 1:
            fields = getattr(batch, "_fields", ())
            target = fields.index(self.target) if self.target in fields else self.target
            place = target % len(batch) if isinstance(target, int) else 1 + self._is_unit(batch, 1)
            rest = [item for index, item in enumerate(batch) if index != place and not self._is_unit(batch, index)]
            if len(rest) + 1 == len(self.fields) or self.target is not None:
                return tuple(rest[: max(1, _required(inspect.signature(model.forward).parameters))]), {}
        raise self.which_target(batch, list(range(1, len(batch))) if isinstance(batch, list | tuple) else [])


def _required(parameters: Mapping[str, inspect.Parameter]) -> int:
    return sum(one.default is one.empty and one.kind <= one.POSITIONAL_OR_KEYWORD for one in parameters.values())


def _only_keywords(parameters: Mapping[str, inspect.Parameter]) -> bool:
    return [one.kind for one in parameters.values()] == [inspect.Parameter.VAR_KEYWORD]


def overrides(instance: Any, hook: str) -> bool:
    """Tell whether user code defines a hook, for classes of ``lightning`` and ``pytorch_lightning`` alike."""
    owner = next((cls for cls in type(instance).__mro__ if hook in vars(cls)), None)
    builtin = owner is None or re.match(
        r"(lightning.pytorch|pytorch_lightning|lightning_crc).(core|callbacks)", owner.__module__
    )
    return hook in getattr(instance, "__dict__", ()) or not builtin
