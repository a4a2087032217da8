"""The base of what a loss computes."""

from typing import Any

from torch import Tensor


class Result:
    def __setattr__(self, name: str, value: Any) -> None:
        # torchmetrics squeezes every one-element tensor in a result, which would drop the axis of a lone example.
        old = self.__dict__.get(name)
        if isinstance(value, Tensor) and isinstance(old, Tensor) and value.ndim == 0 and old.numel() == 1:
            value = value.reshape(old.shape)
        super().__setattr__(name, value)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the risk against the threshold, and return the figure and axes. Needs matplotlib."""
        from lightning_crc import plots

        return plots.loss_curves(self, ax=ax)  # type: ignore[arg-type]
