"""The result of multigroup debiasing, and applying it. ``fits/multigroup.py`` makes it, with the same checks."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

import torch
from torch import Tensor

from lightning_crc.calibration.erm import FitRecord
from lightning_crc.calibration.record import show
from lightning_crc.drawing.groups import draw_biases
from lightning_crc.exceptions import warn
from lightning_crc.functional.fallback import with_host_fallback
from lightning_crc.functional.limits import ROUNDING
from lightning_crc.losses.groups import one_per_example, read_groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Link = Literal["identity", "logistic"]

_SMALLEST_PROBABILITY = 1e-6
_LARGEST_LOGIT = 30.0
_SPAN_TOLERANCE = 1e-6


def to_link_scale(preds: Tensor, link: Link, from_logits: bool) -> Tensor:
    """Check float64 predictions, and put them on the scale where the offsets are added."""
    if from_logits:
        _refuse_unusable(preds.isnan())  # An infinite logit is a probability of 0 or 1.
        if link == "identity":
            return preds.sigmoid()
        return preds.clamp(-_LARGEST_LOGIT, _LARGEST_LOGIT)
    _refuse_unusable(~preds.isfinite())
    if link == "identity":
        return preds
    outside = int(((preds < -ROUNDING) | (preds > 1 + ROUNDING)).sum())
    if outside:
        raise ValueError(
            f"With `link='logistic'`, `preds` must hold probabilities, but {outside:,} values lie outside [0, 1]. "
            "If they are logits, set `from_logits=True`."
        )
    return preds.logit(_SMALLEST_PROBABILITY)


def _refuse_unusable(is_unusable: Tensor) -> None:
    count = int(is_unusable.sum())
    if count:
        raise ValueError(f"`preds` holds {count:,} values that are NaN or infinite. Check the model and its inputs.")


@with_host_fallback
def _far_outside_unit_range(preds: Tensor) -> bool:
    return bool(((preds < -0.5) | (preds > 1.5)).any())


def check_memberships(members: Tensor) -> None:
    """Refuse a matrix of memberships that holds anything but 0 and 1."""
    others = int(((members != 0) & (members != 1)).sum())
    if others:
        raise ValueError(
            f"`groups` must hold only 0 and 1, but {others:,} values differ. Use one column for each group."
        )


@dataclass(frozen=True, kw_only=True, repr=False)
class Debiasing(FitRecord):
    """An offset for each group that removes its bias, the mean of prediction minus outcome.

    ``debias`` and ``MultigroupDebias`` give one. Groups may overlap, and an example gets the offsets of all that it is
    in: corrected = prediction + Σ offsets, or with the logistic link, sigmoid(logit(prediction) + Σ offsets).

    For least squares, ``beta`` is on the scale of the squared error, and ``gradient_beta`` on that of membership
    times bias. With a custom loss, "bias" is the loss's mean derivative in the prediction.

    Like a ``Calibration``, it has ``guarantee``, ``statement``, ``warnings``, ``checks``, ``n``, ``name``,
    ``fingerprint``, ``seed``, ``n_bootstrap``, ``to_json`` and ``from_json``. Like an ``ERMFit``, whose θ is here the
    offsets, it has ``beta``, ``beta_stderr``, ``gradient_beta``, ``gradient_beta_stderr``, ``beta_source``,
    ``beta_bound``, ``gradient_beta_bound``, ``ridge``, ``gamma`` and ``direction``.

    Attributes:
        group_names: The groups, in the order of every tuple here.
        group_sizes: The calibration examples in each.
        link: ``"identity"`` or ``"logistic"``.
        from_logits: Whether ``predict`` takes logits.
        loss: ``"squared error"``, ``"log loss"`` or ``"custom"``.
        offsets: What is added for each group that an example is in, on the scale of the link.
        bias_before: Each group's bias on the calibration examples. For logits, that of their probabilities.
        bias_after: The same after the correction.
        bias_stderr: By how much one calibration's true bias typically differs from ``bias_after``.
        bias_bound: An estimated bound on the size of each group's bias on new data, averaged over calibration sets.

    Examples:
        >>> from lightning_crc import debias
        >>> groups = {"young": [1, 1, 0, 0] * 50, "old": [0, 0, 1, 1] * 50}
        >>> debiasing = debias([0.75, 0.75, 0.25, 0.25] * 50, [0, 1] * 100, groups, n_bootstrap=20)
        >>> debiasing.bias_before
        (0.25, -0.25)
        >>> debiasing.predict([0.75, 0.25], {"young": [1, 0], "old": [0, 1]}).round(decimals=2).tolist()
        [0.5, 0.5]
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

    def predict(self, preds: object, groups: object) -> Tensor:
        """Add to each prediction the offsets of its groups.

        Args:
            preds: One for each example, as in calibration: a tensor, array or list of shape ``(n,)`` or ``(n, 1)``.
            groups: The 0/1 memberships: a matrix of shape ``(n, d)``, or a mapping or data frame of named columns.

        Returns:
            The corrected predictions, shaped like ``preds`` and on the scale of the outcome. With the identity link
            they can leave [0, 1], and clipping them brings some bias back.

        Raises:
            ValueError: For a group that calibration did not see, or a combination of groups that it did not determine.
        """
        flat = one_per_example(preds, "preds")
        adjusted = self._corrected(flat, groups)
        if self.unit_range and _far_outside_unit_range(flat):
            warn("The offsets were fitted on predictions in [0, 1], but `preds` goes far outside it. Are they logits?")
        return adjusted.to(flat.device).reshape(getattr(preds, "shape", -1))

    @with_host_fallback
    def _corrected(self, preds: Tensor, groups: object) -> Tensor:
        values = preds.double()
        members = read_groups(groups, self.group_names, values)[0].double()
        self._check_known(members)
        adjusted = to_link_scale(values, self.link, self.from_logits) + members @ members.new_tensor(self.offsets)
        if self.link == "logistic":
            adjusted = adjusted.sigmoid()
        if preds.dtype == torch.float64:
            return adjusted
        return adjusted.float()

    def plot(self, *, ax: "Axes | None" = None) -> tuple["Figure", "Axes"]:
        """Draw each group's bias before and after, as ``plots.group_bias`` does. Needs matplotlib.

        Args:
            ax: The axes to draw on. By default those of a new figure.

        Returns:
            The figure and the axes.
        """
        return draw_debiasing(self, ax)

    def __repr__(self) -> str:
        offsets = ", ".join(
            f"{name!r}: {show(value)}" for name, value in zip(self.group_names, self.offsets, strict=True)
        )
        return self._describe(f"Debiasing({self.name!r}, offsets={{{offsets}}}, beta={show(self.beta)}, n={self.n})")

    def _check_known(self, members: Tensor) -> None:
        """Refuse examples whose sum of offsets the calibration data left open."""
        check_memberships(members)
        basis = members.new_tensor(self.membership_basis)
        unknown = (members - members @ basis.T @ basis).abs().amax(1) > _SPAN_TOLERANCE
        if not self.saw_ungrouped:
            unknown |= members.sum(1) == 0
        count = int(unknown.sum())
        if count:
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


def draw_debiasing(record: Debiasing, ax: "Axes | None") -> tuple["Figure", "Axes"]:
    return draw_biases(
        record.group_names, before=record.bias_before, after=record.bias_after, stderr=record.bias_stderr, ax=ax
    )
