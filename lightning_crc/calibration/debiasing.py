"""The result of multigroup debiasing, and applying it."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from lightning_crc.calibration.erm import FitRecord
from lightning_crc.calibration.record import show
from lightning_crc.exceptions import warn
from lightning_crc.functional.limits import ROUNDING, in_float64
from lightning_crc.losses.groups import one_per_example, read_groups

Link = Literal["identity", "logistic"]

_SMALLEST_PROBABILITY = 1e-6
_LARGEST_LOGIT = 30.0


def to_link_scale(preds: Tensor, link: Link, from_logits: bool) -> Tensor:
    """Check float64 predictions, and put them on the scale where the offsets are added."""
    if count := int((preds.isnan() if from_logits else ~preds.isfinite()).sum()):
        raise ValueError(f"`preds` holds {count:,} values that are NaN or infinite. Check the model and its inputs.")
    if link == "identity":
        return preds.sigmoid() if from_logits else preds
    if from_logits:
        return preds.clamp(-_LARGEST_LOGIT, _LARGEST_LOGIT)
    if count := int(((preds < -ROUNDING) | (preds > 1 + ROUNDING)).sum()):
        raise ValueError(
            f"With `link='logistic'`, `preds` must hold probabilities, but {count:,} values lie outside [0, "
            "1]. If they "
            "are logits, set `from_logits=True`."
        )
    return preds.logit(_SMALLEST_PROBABILITY)


def check_memberships(members: Tensor) -> None:
    if count := int(((members != 0) & (members != 1)).sum()):
        raise ValueError(
            f"`groups` must hold only 0 and 1, but {count:,} values differ. Use one column for each group."
        )


@dataclass(frozen=True, kw_only=True, repr=False)
class Debiasing(FitRecord):
    """An offset for each group that removes its bias, the mean of prediction minus outcome.

    For least squares, ``beta`` is on the scale of the squared error, and ``gradient_beta`` on that of membership
    times bias. With a custom loss, "bias" is the loss's mean derivative in the prediction.

    Attributes:
        offsets: What is added for each group that an example is in, on the scale of the link.
        bias_before: Each group's bias on the calibration examples.
        bias_after: The same after the correction.
        bias_stderr: By how much one calibration's true bias typically differs from ``bias_after``.
        bias_bound: An estimated bound on the size of each group's bias on new data, averaged over calibration sets.
    """

    _kind: ClassVar[str] = "multigroup"

    group_names: tuple[str, ...]
    group_sizes: tuple[int, ...]
    offsets: tuple[float, ...]
    link: Link
    from_logits: bool
    loss: str
    bias_before: tuple[float, ...]
    bias_after: tuple[float, ...]
    bias_stderr: tuple[float, ...]
    bias_bound: tuple[float, ...]
    membership_basis: tuple[tuple[float, ...], ...]  # Orthonormal rows that span the memberships seen.
    saw_ungrouped: bool
    unit_range: bool  # Whether least squares saw only predictions in [0, 1].

    def predict(self, preds: Any, groups: Any) -> Tensor:
        """Correct predictions given as in calibration. The result has their shape, on the scale of the outcome.

        With the identity link it can leave [0, 1], and clipping it brings some bias back.
        """
        flat = one_per_example(preds, "preds")
        values = in_float64(flat)
        members = in_float64(read_groups(groups, self.group_names, values)[0])
        self._check_known(members)
        if self.unit_range and ((values < -0.5) | (values > 1.5)).any():
            warn("The offsets were fitted on predictions in [0, 1], but `preds` goes far outside it. Are they logits?")
        adjusted = to_link_scale(values, self.link, self.from_logits) + members @ members.new_tensor(self.offsets)
        adjusted = adjusted.sigmoid() if self.link == "logistic" else adjusted
        dtype = torch.float64 if flat.dtype == torch.float64 else torch.float32
        return adjusted.to(dtype).to(flat.device).reshape(getattr(preds, "shape", -1))

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each group's bias before and after, and return the figure and axes. Needs matplotlib."""
        from lightning_crc import plots

        return plots.group_bias(self, ax=ax)

    def __repr__(self) -> str:
        offsets = ", ".join(
            f"{name!r}: {show(value)}" for name, value in zip(self.group_names, self.offsets, strict=True)
        )
        return self._describe(f"Debiasing({self.name!r}, offsets={{{offsets}}}, beta={show(self.beta)}, n={self.n})")

    def _check_known(self, members: Tensor) -> None:
        check_memberships(members)
        basis = members.new_tensor(self.membership_basis)
        unknown = (members - members @ basis.T @ basis).abs().amax(1) > 1e-6
        if not self.saw_ungrouped:
            unknown |= members.sum(1) == 0
        if count := int(unknown.sum()):
            example = [name for name, member in zip(self.group_names, members[unknown][0], strict=True) if member]
            raise ValueError(
                f"{count:,} examples have a combination of groups that calibration did not determine, such as "
                f"{example or 'no group at all'}. They may belong to an unseen group. Calibrate with such examples."
            )

    def _inconsistency(self) -> str | None:
        if not self.membership_basis:
            return "it has no memberships"
        biases = (self.bias_before, self.bias_after, self.bias_stderr, self.bias_bound)
        return self._check_vectors(self.offsets, self.group_names, self.group_sizes, *biases, *self.membership_basis)
