"""The conditions of a calibration that a wrapped model can see as it runs: its precision, and the size of its masks.

Each looks only at types and shapes, so none waits for a device. They are pickled with the wrapped model, so their names
and attributes are fixed.
"""

import itertools
import math
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from lightning_crc.calibration.modules import fabric_precision
from lightning_crc.exceptions import warn

Shape = tuple[int, ...]

_TRUE_PRECISIONS = {"float16": "16-true", "bfloat16": "bf16-true", "float32": "32-true", "float64": "64-true"}
_MIXED_PRECISIONS = {"16-mixed": "float16", "bf16-mixed": "bfloat16"}
_SIZE_MARGIN = 1.25  # Where sizes vary, a new example of the same kind is sometimes a little beyond all earlier ones.


def autocast_precision(device: torch.device | None) -> str | None:
    """Give Lightning's name for the mixed precision that is in force, if one is."""
    device_type = "cpu" if device is None else device.type
    if not torch.amp.is_autocast_available(device_type) or not torch.is_autocast_enabled(device_type):
        return None
    if torch.get_autocast_dtype(device_type) == torch.bfloat16:
        return "bf16-mixed"
    return "16-mixed"


def _first_float_weight(model: nn.Module) -> Tensor | None:
    weights = itertools.chain(model.parameters(), model.buffers())
    return next((weight for weight in weights if weight.is_floating_point()), None)


@dataclass(frozen=True)
class Precision:
    """How a model computes.

    Attributes:
        dtype: The name of its weights' type, or None if it has none.
        mixed: Lightning's name for the autocast that it runs under, or None.
    """

    dtype: str | None
    mixed: str | None

    @classmethod
    def of(cls, model: nn.Module, device: torch.device | None = None) -> "Precision":
        """Give that of a call made at this moment. ``device`` is where a model without weights computes."""
        weight = _first_float_weight(model)
        dtype = None
        if weight is not None:
            dtype = str(weight.dtype).removeprefix("torch.")
            device = weight.device
        plugin = fabric_precision(model)
        if plugin is not None and plugin.precision in _MIXED_PRECISIONS:
            return cls(dtype, plugin.precision)
        return cls(dtype, autocast_precision(device))

    @classmethod
    def named(cls, name: str) -> "Precision | None":
        """Read one of Lightning's names. That of a plugin which is not known gives None."""
        if name in _MIXED_PRECISIONS:
            return cls("float32", name)
        for dtype, true_name in _TRUE_PRECISIONS.items():
            if name == true_name:
                return cls(dtype, None)
        return None

    @property
    def name(self) -> str:
        """Lightning's name for it."""
        return self.mixed or _TRUE_PRECISIONS.get(str(self.dtype), "32-true")

    def __str__(self) -> str:
        weights = f"{self.dtype or 'no'} weights"
        if self.mixed is None:
            return f"{self.name!r} ({weights}, no autocast)"
        return f"{self.name!r} ({weights}, autocast to {_MIXED_PRECISIONS[self.mixed]})"


@dataclass
class SamePrecision:
    """Half precision ties many scores that float32 tells apart, and a cut lies at the edge of such a tie."""

    calibrated: Precision
    _reported: set[Precision] = field(default_factory=set, compare=False)

    def check(self, deployed: Precision) -> None:
        """Warn of another precision, once for each."""
        was_cast = deployed.dtype is not None and deployed.dtype != self.calibrated.dtype
        if deployed in self._reported or (deployed.mixed == self.calibrated.mixed and not was_cast):
            return
        self._reported.add(deployed)
        warn(
            f"This rule was calibrated in the precision {self.calibrated}, but the model runs in {deployed}. The risk "
            "can then be clearly higher. Wrap and run the model in the dtype and under the `torch.autocast` of the "
            "calibration, or calibrate it in the precision of deployment with `calibrate_model`."
        )


@dataclass
class SameSize:
    """A model that is shown larger or smaller images than those of the calibration scores them differently.

    Attributes:
        smallest: The shape of the example's scores with the fewest values, and ``largest`` that with the most.
        class_dim: The dimension of a batch of scores that holds the classes, if one is known to.
        knows_layout: False for a user's own loss, whose scores may have classes in any dimension.
    """

    smallest: Shape
    largest: Shape
    class_dim: int | None
    knows_layout: bool
    _reported: bool = field(default=False, compare=False)

    def check(self, shape: Shape) -> None:
        """Warn of the first mask whose number of pixels is outside the calibrated range."""
        if self._reported or self._is_in_range(shape) or not self._is_mask(shape):
            return
        self._reported = True
        calibrated = self._in_words(self.smallest)
        if self.largest != self.smallest:
            calibrated += f" to {self._in_words(self.largest)}"
        warn(
            f"This rule was calibrated on masks of {calibrated}, but the model gave one of {self._in_words(shape)}. "
            "The risk can then be clearly higher. Resize the inputs as for the calibration, or calibrate at the size "
            "of deployment with `calibrate_model`."
        )

    def _is_in_range(self, shape: Shape) -> bool:
        margin = 1.0 if self.smallest == self.largest else _SIZE_MARGIN
        return math.prod(self.smallest) / margin <= math.prod(shape) <= math.prod(self.largest) * margin

    def _is_mask(self, shape: Shape) -> bool:
        """Tell an image or a volume from a sequence, whose items lie along one axis and whose length is free."""
        calibrated = self._item_axes(self.largest)
        served = self._item_axes(shape)
        if len(calibrated) < 2 or len(served) < 2:
            return False
        if self.knows_layout or len(shape) > 2:
            return True
        return all(size != other for size, other in zip(served, calibrated, strict=False))

    def _item_axes(self, shape: Shape) -> Shape:
        """Give the sizes of the axes along which pixels or tokens lie."""
        class_axis = None
        if self.class_dim is not None:
            class_axis = self.class_dim % (len(shape) + 1) - 1  # An example's shape lacks the batch dimension.
        return tuple(size for axis, size in enumerate(shape) if axis != class_axis and size > 1)

    def _in_words(self, shape: Shape) -> str:
        return " x ".join(map(str, self._item_axes(shape) or (1,)))


@dataclass(frozen=True)
class Conditions:
    """All that one wrapped model checks. The two rules of a ``Triage`` may each have their own."""

    precisions: tuple[SamePrecision, ...] = ()
    sizes: tuple[SameSize, ...] = ()

    def check_precision(self, model: nn.Module, device: torch.device) -> None:
        for condition in self.precisions:
            condition.check(Precision.of(model, device))

    def check_size(self, scores: Tensor) -> None:
        for condition in self.sizes:
            condition.check(tuple(scores.shape[1:]))
