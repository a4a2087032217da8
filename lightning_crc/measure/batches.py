"""Finding the outputs and labels of a batch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor

from lightning_crc.calibration.rule import model_scores

Extract = Callable[[Any, Any, Any], Any]

_BATCH_KEYS = {
    "preds": ("image", "images", "img", "x", "input", "inputs", "pixel_values", "features", "data"),
    "target": ("mask", "masks", "y", "target", "targets", "label", "labels"),
    "groups": ("groups", "group"),
}


class UnreadableBatchError(MisconfigurationException, ValueError):
    """Wrong wiring under a Trainer, and a bad value to ``calibrate_model``."""


@dataclass(frozen=True)
class BatchReader:
    """Give the values named in ``fields`` from a step's outputs, from the model, or from the user's ``extract``."""

    fields: tuple[str, ...]
    extract: Extract | None = None

    def __post_init__(self) -> None:
        if self.extract is not None and not callable(self.extract):
            raise ValueError(
                f"`extract` must be a function of (pl_module, batch, outputs), but it is {self.extract!r}."
            )

    @property
    def _wanted(self) -> str:
        return f"({', '.join(self.fields)})"

    def from_outputs(self, outputs: Any) -> tuple[Any, ...] | None:
        """Give the values if ``outputs`` holds them all, with a row for each example."""
        if isinstance(outputs, Mapping):
            outputs = [outputs.get(name) for name in self.fields]
        if not isinstance(outputs, list | tuple) or len(outputs) != len(self.fields):
            return None
        has_rows = (
            isinstance(item, Mapping) or (isinstance(item, Tensor | np.ndarray) and item.ndim) for item in outputs
        )
        return tuple(outputs) if all(has_rows) else None

    def read(self, model: Any, batch: Any, outputs: Any) -> tuple[Any, ...]:
        if self.extract is None:
            return self.from_outputs(outputs) or self._from_model(model, batch)
        extracted = self.extract(model, batch, outputs)
        if (values := self.from_outputs(extracted)) is None:
            raise UnreadableBatchError(
                f"`extract` must return {self._wanted} as tensors, but it returned {extracted!r:.80}."
            )
        return values

    def _from_model(self, model: Any, batch: Any) -> tuple[Any, ...]:
        fix = (
            f"Return {self._wanted}, or a dict with those keys, from the validation and test steps, or pass "
            "`extract=`, a function of (model, batch, outputs) that does."
        )
        parts = batch
        if isinstance(batch, Mapping):
            found = [[key for key in _BATCH_KEYS[name] if key in batch] for name in self.fields]
            if any(len(keys) != 1 for keys in found):
                raise UnreadableBatchError(
                    f"Cannot tell the inputs and labels among the batch's keys {list(batch)}. {fix}"
                )
            parts = [batch[keys[0]] for keys in found]
        if not isinstance(parts, list | tuple) or len(parts) != len(self.fields):
            size = f" of {len(parts)} items" if isinstance(parts, list | tuple) else ""
            raise UnreadableBatchError(
                f"Cannot tell the inputs and labels in a batch that is a {type(batch).__name__}{size}. {fix}"
            )
        try:
            return model_scores(model(parts[0])), *parts[1:]
        except Exception as error:
            raise UnreadableBatchError(f"Calling the model on the batch's inputs failed ({error!r}). {fix}") from error


def overrides(instance: Any, hook: str) -> bool:
    """Tell whether user code defines a hook, for classes of ``lightning`` and ``pytorch_lightning`` alike."""
    owner = next((cls for cls in type(instance).__mro__ if hook in vars(cls)), None)
    builtin = owner is None or owner.__module__.startswith(("lightning.pytorch.core", "pytorch_lightning.core"))
    return hook in getattr(instance, "__dict__", ()) or not builtin
