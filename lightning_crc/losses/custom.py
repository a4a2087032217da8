"""A user's own loss, and ``fresh_loss``, with which the callbacks and ``calibrate_model`` take any loss or function."""

import re
import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, Literal, TypeVar, cast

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
from lightning_crc.losses.loss_curves import LossCurves
from lightning_crc.losses.table import Table

LossFunction = Callable[[Tensor, Tensor, Tensor], Tensor]
_LossT = TypeVar("_LossT", bound=Loss)
_MARKER = re.compile("_[0-9a-f]{16}")  # The names that `_add_marker` gives.


class CustomLoss(GridLoss):
    """Any loss in [0, 1], from a function or from a subclass that overrides ``losses``.

    Use it to say "on average, my loss on a new example is at most α". For example i and threshold j:

        loss = function(preds, target, thresholds)[i, j]

    An example is one row of ``preds`` and ``target``, and its loss must depend on no other row. With ``unit=`` in
    ``update``, a unit's loss is the mean over its examples. The guarantee of ``calibrate(loss, alpha)`` is an estimate
    by default. ``method="proved"`` gives a proved one. Both rely on your word that ``safe_end`` is safe.

    Shapes, for N examples and m thresholds:

    - ``preds`` and ``target`` are any ``(N, ...)``. Of a list of examples, every dimension of an item is kept, and the
      function gets it with a batch dimension before them.
    - ``compute`` gives ``LossCurves``, whose ``losses`` are ``(N, m)``.

    A subclass's buffers and parameters follow ``.to(device)``, as in any metric.

    Args:
        function: Takes ``(preds, target, thresholds)`` and gives shape ``(N, m)``. ``preds`` and ``thresholds`` come
            in float32 on one scale, log-odds where ``from_logits``, so compare them as they are:
            ``preds[..., None] > thresholds``.
        thresholds: The probabilities at which the loss is measured. None for a grid that resolves both tails, an int
            for that many even steps, or the values. Choose them before you see the calibration data.
        from_logits: Whether ``preds`` holds logits or probabilities. It is never guessed.
        scale: ``"raw"`` for scores that are neither. ``thresholds`` then lists values on their own scale.
        safe_end: Where every possible example has zero loss: ``"last"`` (flag nothing), ``"first"`` (flag
            everything), or None, which allows only ``method="erm"``.
        name: The name in checkpoints and logs.
        validate_args: Whether ``compute`` raises on NaN outputs and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    Examples:
        >>> import torch
        >>> from lightning_crc import CustomLoss
        >>> def any_false_alarm(preds, target, thresholds):
        ...     flagged = preds[..., None] > thresholds
        ...     return (flagged & (target[..., None] == 0)).any(1)
        >>> loss = CustomLoss(any_false_alarm, thresholds=[0.5, 0.8], from_logits=False)
        >>> loss.update(torch.tensor([[0.9, 0.6, 0.1]]), torch.tensor([[1, 0, 0]]))
        >>> curves = loss.compute()
        >>> curves.thresholds.tolist()  # The last is the safe end, which is added.
        [0.5, 0.8, 1.0]
        >>> curves.losses.tolist()
        [[1.0, 0.0, 0.0]]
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
        settings: dict[str, object] = {
            "function": getattr(function, "__name__", None),
            "safe_end": safe_end,
            "scale": scale,
        }
        super().__init__(thresholds, safe_end, settings, from_logits, None, validate_args, **kwargs)
        self.name = str(name)
        self._function = function
        self._add_own_marker()

    def _add_own_marker(self) -> None:
        # Settings cannot tell two closures apart, so each object has a further state that no other has. It keeps a
        # MetricCollection from sharing the rest, and is neither saved nor asked of a state that is merged in.
        self._own_marker = self._add_marker(uuid.uuid4().hex)

    def persistent(self, mode: bool = False) -> None:
        """Say whether the examples so far are saved in the ``state_dict``.

        Args:
            mode: True to save them.
        """
        super().persistent(mode)
        self._persistent[self._own_marker] = False

    def _reduce_states(self, incoming_state: dict[str, object]) -> None:
        super()._reduce_states({**incoming_state, self._own_marker: []})

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copy may be changed into another loss, and a pickle of format 1 has only a random marker.
        super().__setstate__(state)
        markers = [name for name in self._defaults if _MARKER.fullmatch(name)]
        were_persistent = [self._remove_state(name) for name in markers]
        self._add_marker(self._settings, any(were_persistent))
        self._add_own_marker()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}rows" in state_dict:  # Format 1, whose marker was random.
            markers = [key for key in state_dict if _MARKER.fullmatch(key.removeprefix(prefix))]
            for key in markers:
                del state_dict[key]
        super()._load_from_state_dict(state_dict, prefix, *args)

    def losses(self, preds: Tensor, target: Tensor, thresholds: Tensor) -> Tensor:
        """Measure a batch. Override this in place of passing a function.

        Args:
            preds: The model's outputs in float32, shape ``(N, ...)``.
            target: The labels, shape ``(N, ...)``.
            thresholds: Shape ``(m,)``, ascending and on the scale of ``preds``.

        Returns:
            Each example's loss at each threshold, in [0, 1], shape ``(N, m)``.

        Examples:
            >>> import torch
            >>> from lightning_crc import CustomLoss
            >>> class AnythingFlagged(CustomLoss):
            ...     def losses(self, preds, target, thresholds):
            ...         return (preds[..., None] > thresholds).any(1)
            >>> AnythingFlagged(thresholds=[0.5])(torch.tensor([[2.0, -1.0]]), torch.zeros(1, 2)).losses.tolist()
            [[1.0, 0.0]]
        """
        assert self._function is not None
        return self._function(preds, target, thresholds)

    def decide(self, preds: Tensor, threshold: Tensor) -> Tensor:
        """Make the decision that ``losses`` judges. Override this if that is not ``preds > threshold``.

        Code is never stored, so a rule with its own ``decide`` needs ``predict(outputs, loss=...)`` once it is loaded.

        Args:
            preds: The model's outputs, shape ``(N, ...)``.
            threshold: The calibrated threshold, on the scale of ``preds``.

        Returns:
            What ``predict`` is to give. By default, bool shaped like ``preds``.

        Examples:
            >>> import torch
            >>> from lightning_crc import CustomLoss
            >>> loss = CustomLoss(lambda preds, target, thresholds: (preds[..., None] > thresholds).any(1))
            >>> loss.decide(torch.tensor([[2.0, -1.0]]), torch.tensor(0.5)).tolist()
            [[True, False]]
        """
        return flag(preds, threshold)

    @property
    def _overrides_decide(self) -> bool:
        return type(self).decide is not CustomLoss.decide

    def _measure(self, preds: Tensor, target: Tensor) -> Iterator[Table]:
        scores = preds.float()
        flat = scores.reshape(len(scores), -1)
        nan, outside = audit_preds(flat)
        losses = self._checked_losses(scores, target)
        # The labels are the user's business: none is checked or ignored.
        zero = torch.zeros_like(nan)
        columns = {
            "nan": nan,
            "outside": outside,
            "bad_labels": zero,
            "bad_label": zero,
            "labelled": zero + 1,
            "width": zero,
        }
        if not self._overrides_decide:  # What another rule flags is not known.
            columns["flagged"] = count_flagged(flat, self._grid)
            columns["items"] = zero[:, None] + flat.shape[1]
        yield Table(**columns, curves=losses.to(widest_float(preds.device), copy=True)[:, None])

    def _checked_losses(self, scores: Tensor, target: Tensor) -> Tensor:
        """Call the user's code in full precision, and refuse a result of the wrong shape."""
        cuts = self._grid.tensor("cuts", scores)
        expected_shape = (len(scores), len(cuts))
        with torch.autocast(scores.device.type, enabled=False):
            comparable, thresholds = plainly_comparable(scores, cuts, self._grid.scale)
            result = self.losses(comparable, target, thresholds)
        losses = as_tensor(result, "the custom loss", scores.device)
        if losses.shape != expected_shape:
            raise ValueError(
                f"A custom loss must give a value for each example and threshold, shape {expected_shape}, "
                f"but it gave {tuple(losses.shape)}."
            )
        return losses

    def _build(self, table: Table, description: Description) -> LossCurves:
        losses = table["curves"][:, 0]
        if self.from_logits and not description.warnings and self._changes_only_from_0_to_1(losses):
            description.warnings += (
                "The custom loss changes only between thresholds of 0 and 1, as if it compared probabilities with "
                "them. It is given log-odds: compare `preds` as they come, or the threshold will be wrong.",
            )
        return self._curves(losses, description, table)

    def _changes_only_from_0_to_1(self, losses: Tensor) -> bool:
        """Tell whether the losses are flat over the cuts below 0 and over those from 1 up, yet differ between them."""
        below = losses[:, torch.tensor(self._grid.cuts < 0)]
        above = losses[:, torch.tensor(self._grid.cuts >= 1)]
        return _is_flat(below) and _is_flat(above) and not torch.equal(below[:, 0], above[:, 0])

    def _describe(self) -> Description:
        description = replace(super()._describe(), risk=f"{self.name} loss")
        if self._overrides_decide:
            return replace(description, rule="custom", decide=_Decision(self))
        return description


def _is_flat(losses: Tensor) -> bool:
    """Tell whether each row is constant, over enough thresholds for that to mean something."""
    return losses.shape[1] > 2 and bool((losses == losses[:, :1]).all())


class _Decision:
    """A loss's ``decide``, which copies of a result share instead of copying the loss's state."""

    def __init__(self, loss: CustomLoss) -> None:
        self.loss = loss

    def __call__(self, preds: Tensor, threshold: Tensor) -> Tensor:
        loss = self.loss
        if any(tensor.device != preds.device for tensor in chain(loss.buffers(), loss.parameters())):
            loss = _empty_copy(loss).to(preds.device)
        return loss.decide(preds, threshold)

    def __deepcopy__(self, memo: dict[int, object]) -> "_Decision":
        return self


def _empty_copy(loss: _LossT) -> _LossT:
    copy = cast(_LossT, loss.clone())  # torchmetrics types a clone as any metric.
    copy.reset()
    return copy


def fresh_loss(loss: Loss | LossFunction) -> Loss:
    """Give an empty copy of a loss, or the loss of a function, leaving the caller's own object alone."""
    if isinstance(loss, Loss):
        return _empty_copy(loss)
    if isinstance(loss, type | torch.nn.Module) or not callable(loss):
        raise ValueError(
            "`loss` must be an instance of one of this package's losses, such as `FDRLoss()`, or a function of "
            f"(preds, target, thresholds), but it is {loss!r}."
        )
    return CustomLoss(loss)
