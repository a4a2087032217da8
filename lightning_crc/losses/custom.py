"""A user's own loss."""

import re
import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, Literal

import torch
from torch import Tensor

from lightning_crc.arguments import check_choice
from lightning_crc.functional.audit import audit_preds
from lightning_crc.functional.counts import count_flagged
from lightning_crc.functional.limits import widest_float
from lightning_crc.functional.scores import flag, plainly_comparable
from lightning_crc.losses.base import CHECKS, Loss
from lightning_crc.losses.description import Description
from lightning_crc.losses.gridded import GridLoss, Thresholds
from lightning_crc.losses.inputs import as_tensor
from lightning_crc.losses.outcomes import LossCurves
from lightning_crc.losses.table import Table

LossFunction = Callable[[Tensor, Tensor, Tensor], Tensor]
_MARKER = re.compile("_[0-9a-f]{16}")


class CustomLoss(GridLoss):
    """Any loss in [0, 1], from a function or from a subclass that overrides ``losses``.

    A subclass's buffers and parameters follow ``.to(device)``, as in any metric. Of a list of examples, every
    dimension of an item is kept, and the function gets it with a batch dimension before them.

    Args:
        function: Takes ``(preds, target, thresholds)`` and gives shape ``(N, m)``. ``preds`` and ``thresholds`` come
            in float32 on one scale, log-odds where ``from_logits``, so compare them as they are:
            ``preds[..., None] > thresholds``.
        thresholds: None for a grid that resolves both tails, an int for that many even probabilities, or the values.
        from_logits: Whether ``preds`` holds logits or probabilities.
        scale: ``"raw"`` for scores that are neither. ``thresholds`` then lists values on their own scale.
        safe_end: Where every possible example has zero loss: ``"last"`` (flag nothing), ``"first"`` (flag
            everything), or None, which allows only ``method="erm"``.
        name: The name in checkpoints and logs.
        validate_args: Whether ``compute`` raises on NaN outputs and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    >>> def any_false_alarm(preds, target, thresholds):
    ...     return ((preds[..., None] > thresholds) & (target[..., None] == 0)).any(1)
    >>> CustomLoss(any_false_alarm, thresholds=[0.5])(torch.tensor([[2.0]]), torch.tensor([[0]])).losses.tolist()
    [[1.0, 0.0]]
    """

    _column_names = (*CHECKS, "curves", "flagged", "items")
    _optional = ("flagged", "items")

    def __init__(
        self,
        function: LossFunction | None = None,
        *,
        thresholds: Thresholds = None,
        from_logits: bool = True,
        scale: Literal["raw"] | None = None,
        safe_end: Literal["first", "last"] | None = "last",
        name: str = "custom",
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        check_choice("safe_end", safe_end, ("last", "first", None))
        if not callable(function) and type(self).losses is CustomLoss.losses:
            raise ValueError("Pass a function of (preds, target, thresholds), or subclass and override `losses`.")
        settings = {"function": getattr(function, "__name__", None), "safe_end": safe_end, "scale": scale}
        super().__init__(thresholds, safe_end, settings, from_logits, None, validate_args, **kwargs)
        self.name = str(name)
        self._function = function
        self._add_own_marker()

    def _add_own_marker(self) -> None:
        # Settings cannot tell two closures apart, so each object has a further state that no other has. It keeps a
        # MetricCollection from sharing the rest, and is neither saved nor asked of a state that is merged in.
        self._own_marker = self._add_marker(uuid.uuid4().hex)

    def persistent(self, mode: bool = False) -> None:
        """Say whether the examples so far are saved in the ``state_dict``."""
        super().persistent(mode)
        self._persistent[self._own_marker] = False

    def _reduce_states(self, incoming_state: dict[str, Any]) -> None:
        super()._reduce_states({**incoming_state, self._own_marker: []})

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copy may be changed into another loss, and a pickle of format 1 has only a random marker.
        super().__setstate__(state)
        persistent = [self._remove_state(name) for name in list(self._defaults) if _MARKER.fullmatch(name)]
        self._add_marker(self._settings, any(persistent))
        self._add_own_marker()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}rows" in state_dict:  # Format 1, whose marker was random.
            for key in [key for key in state_dict if _MARKER.fullmatch(key.removeprefix(prefix))]:
                del state_dict[key]
        super()._load_from_state_dict(state_dict, prefix, *args)

    def losses(self, preds: Tensor, target: Tensor, thresholds: Tensor) -> Tensor:
        """Give each example's loss at each threshold, shape ``(N, m)``."""
        assert self._function is not None
        return self._function(preds, target, thresholds)

    def decide(self, preds: Tensor, threshold: Tensor) -> Tensor:
        """Give the decision that ``losses`` judges. Override it if that is not ``preds > threshold``."""
        return flag(preds, threshold)

    def _measure(self, preds: Tensor, target: Tensor) -> Iterator[Table]:
        scores, cuts = preds.float(), self._grid.tensor("cuts", preds)
        flat = scores.reshape(len(scores), -1)
        faults = audit_preds(flat)
        with torch.autocast(preds.device.type, enabled=False):
            scores, thresholds = plainly_comparable(scores, cuts, self._grid.scale)
            result = self.losses(scores, target, thresholds)
        losses = as_tensor(result, "the custom loss", preds.device)
        if losses.shape != (len(preds), len(cuts)):
            raise ValueError(
                f"A custom loss must give a value for each example and threshold, shape {(len(preds), len(cuts))}, "
                f"but it gave {tuple(losses.shape)}."
            )
        zero = torch.zeros_like(faults[0])
        checks = dict(zip(CHECKS, (*faults, zero, zero, zero + 1, zero), strict=True))
        if type(self).decide is CustomLoss.decide:  # What another rule flags is not known.
            checks |= {"flagged": count_flagged(flat, self._grid), "items": zero[:, None] + flat.shape[1]}
        yield Table(**checks, curves=losses.to(widest_float(preds.device), copy=True)[:, None])

    def _build(self, table: Table, description: Description) -> LossCurves:
        values = table["curves"][:, 0]
        tails = [values[:, torch.tensor(side)] for side in (self._grid.cuts < 0, self._grid.cuts >= 1)]
        flat = all(tail.shape[1] > 2 and bool((tail == tail[:, :1]).all()) for tail in tails)
        if self.from_logits and flat and not description.warnings and not torch.equal(*(tail[:, 0] for tail in tails)):
            description.warnings += (
                "The custom loss changes only between thresholds of 0 and 1, as if it compared probabilities with "
                "them. It is given log-odds: compare `preds` as they come, or the threshold will be wrong.",
            )
        return self._curves(values, description, table)

    def _describe(self) -> Description:
        description = replace(super()._describe(), risk=f"{self.name} loss")
        if type(self).decide is CustomLoss.decide:
            return description
        return replace(description, rule="custom", decide=_Decision(self))


class _Decision:
    """A loss's ``decide``, which copies of a result share instead of copying the loss's state."""

    def __init__(self, loss: CustomLoss) -> None:
        self.loss = loss

    def __call__(self, preds: Tensor, threshold: Tensor) -> Tensor:
        loss: Any = self.loss
        if any(tensor.device != preds.device for tensor in chain(loss.buffers(), loss.parameters())):
            loss = fresh_loss(loss).to(preds.device)
        return loss.decide(preds, threshold)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Decision":
        return self


def fresh_loss(loss: Loss | LossFunction) -> Loss:
    """Give an empty copy of a loss, or the loss of a function, leaving the caller's own object alone."""
    if isinstance(loss, Loss):
        copy: Any = loss.clone()
        copy.reset()
        return copy
    if isinstance(loss, type | torch.nn.Module) or not callable(loss):
        raise ValueError(
            "`loss` must be an instance of one of this package's losses, such as `FDRLoss()`, or a function of "
            f"(preds, target, thresholds), but it is {loss!r}."
        )
    return CustomLoss(loss)
