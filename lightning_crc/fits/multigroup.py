"""Multigroup debiasing: one offset for each of several overlapping groups."""

import typing
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_crc.arguments import check_choice
from lightning_crc.bounds import erm_loss_bound
from lightning_crc.calibration.debiasing import Debiasing, Link, check_memberships, to_link_scale
from lightning_crc.calibration.record import show
from lightning_crc.calibration.statement import state
from lightning_crc.exceptions import warn
from lightning_crc.fits.minimiser import FitOptions, Problem, minimise, spanned
from lightning_crc.functional.bootstrap import canonical_order
from lightning_crc.functional.least_squares import LeastSquares
from lightning_crc.functional.limits import TOLERANCE, in_float64
from lightning_crc.functional.logistic import LogisticOffsets
from lightning_crc.functional.newton import ConvexRisk, merge_copies
from lightning_crc.losses.groups import GroupRows
from lightning_crc.losses.metric import table_of
from lightning_crc.losses.table import Table

_SMALL_GROUP = 30


@dataclass(frozen=True, kw_only=True)
class DebiasOptions(FitOptions):
    link: Link = "identity"
    from_logits: bool = False
    loss: Callable[[Tensor, Tensor], Tensor] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("link", self.link, typing.get_args(Link))
        check_choice("from_logits", self.from_logits, (True, False))
        if self.loss is not None and (not callable(self.loss) or self.link != "identity"):
            raise ValueError("`loss` must be a function of (corrected prediction, target), with `link='identity'`.")


def debias(
    preds: Any,
    target: Any,
    groups: Any,
    *,
    group_names: Sequence[str] | None = None,
    link: str = "identity",
    from_logits: bool = False,
    loss: Callable[[Tensor, Tensor], Tensor] | None = None,
    ridge: float = 0.0,
    conservative: bool = False,
    beta: str = "bootstrap",
    n_bootstrap: int = 100,
    seed: int = 0,
    progress: bool = True,
) -> Debiasing:
    """Fit an offset for each group, so that predictions are unbiased in all groups at once.

    Args:
        preds: Shape ``(n,)``, on the scale of ``target`` unless ``from_logits``.
        target: Shape ``(n,)``; in [0, 1] for the logistic link.
        groups: 0/1 memberships of shape ``(n, d)``, or a mapping or data frame of named columns. They may overlap and
            be collinear.
        group_names: One for each column.
        link: ``"identity"`` adds the offsets by least squares, and ``"logistic"`` adds them to the log-odds.
        from_logits: Whether ``preds`` holds the logits of probabilities.
        loss: Your own smooth convex loss of one corrected prediction and its target, in place of least squares.
        ridge: The paper's λ, which shrinks the offsets.
        conservative: Whether to lower the predictions enough that no group's expected bias is positive.
        beta: ``"bootstrap"``, or ``"bound"`` for the paper's bounds alone.
        n_bootstrap: The number of bootstrap sets.
        seed: Of the bootstrap.
        progress: Whether to show a progress bar once the bootstrap has run for a second.

    >>> young = torch.arange(100) < 50
    >>> result = debias(torch.full((100,), 0.5), young * 0.2 + 0.4, {"young": young, "old": ~young})
    >>> [round(offset, 3) for offset in result.offsets]
    [0.1, -0.1]
    """
    options = DebiasOptions(
        link=typing.cast(Link, link),
        from_logits=from_logits,
        loss=loss,
        ridge=ridge,
        conservative=conservative,
        beta=beta,
        n_bootstrap=n_bootstrap,
        seed=seed,
    )
    metric = GroupRows(group_names)
    metric.update(preds, target, groups)
    result = debias_quietly(table_of(metric), metric.group_names, options, progress)
    if result.warnings:
        warn("\n".join(result.warnings))
    return result


def checked_columns(table: Table, options: DebiasOptions) -> tuple[Tensor, Tensor, Tensor]:
    """Give the predictions on the link's scale, outcomes and memberships, refusing bad values."""
    preds, target, members = (in_float64(table[name]) for name in ("preds", "target", "members"))
    check_memberships(members)
    logistic = options.link == "logistic"
    if count := int((~((target >= 0) & (target <= 1)) if logistic else ~target.isfinite()).sum()):
        raise ValueError(f"`target` must be {'in [0, 1]' if logistic else 'finite'}, but {count:,} values are not.")
    return to_link_scale(preds, options.link, options.from_logits), target, members


def _problem(table: Table, options: DebiasOptions) -> Problem:
    base, target, members = checked_columns(table, options)
    loss = options.loss
    if loss is None and options.link == "identity":
        return LeastSquares(members.contiguous(), target - base, options.ridge)
    (members, base, target), copies = merge_copies((members, base, target), table.matrix())
    if loss is None:
        return LogisticOffsets(members, base, target, copies, options.ridge)

    def example_loss(theta: Tensor, member: Tensor, prediction: Tensor, outcome: Tensor) -> Tensor:
        return loss(prediction + member @ theta, outcome)

    return ConvexRisk(example_loss, (members, base, target), copies, members.shape[1], options.ridge)


@torch.inference_mode(False)
def debias_quietly(table: Table, names: tuple[str, ...] | None, options: DebiasOptions, progress: bool) -> Debiasing:
    """Fit the table of a ``GroupRows``, recording the warnings in the result without raising them."""
    table = Table(**{name: in_float64(column) for name, column in table.columns.items()})
    table = table.select(canonical_order(table.matrix()))
    problem, preds, members = _problem(table, options), table["preds"], table["members"]
    n, sizes = len(table), members.sum(0)
    names = names or tuple(f"group {index}" for index in range(len(sizes)))
    if empty := [name for name, size in zip(names, sizes, strict=True) if not size]:
        raise ValueError(f"No calibration example is in the groups {empty}. Add examples of them, or leave them out.")
    if n < 2:
        raise ValueError("The sample is too small: debiasing needs at least 2 examples, but there is 1.")
    # The log loss has a slope of at most 1 and a curvature of at most 1/4 in the log-odds.
    memberships, logistic, loss_bound = members.sum(1), options.link == "logistic", None
    if logistic and options.ridge:
        loss_bound = erm_loss_bound(n, ridge=options.ridge, mean_square_lipschitz=float(memberships.mean()))
    fit = minimise(problem, preds.device, options, memberships / 4 if logistic else None)
    fields = fit.stability(problem, options, loss_bound, progress)
    if isinstance(problem, LeastSquares) and fields["beta"] is not None:
        fields.update(beta=2 * fields["beta"], beta_stderr=2 * fields["beta_stderr"])  # The squared error has no ½.
    residuals = problem.gradients(fit.theta)
    bias = residuals.sum(0) / sizes
    variance = ((residuals - bias) * members).square().sum(0) / (sizes - 1)
    bounds = (fit.bound + fit.pull.abs() + fit.margin) * n / sizes
    side = "not positive, and " if options.conservative else ""
    subject = "bias" if options.loss is None else "mean derivative of your loss, which need not be its bias,"
    promise = (
        f"On average over calibration sets, each group's {subject} on new data is {side}within its bound (at most "
        f"{show(float(bounds.max()))}) of zero"
    )
    conditions = [
        "those examples played no part in training",
        "new ones are like them (exchangeable)",
        "the bound's constants, measured on them, hold for all such samples",
    ]
    statement = state("estimated", promise, f"{n:,} examples", conditions)
    return Debiasing(
        name=GroupRows.name,
        guarantee="estimated",
        statement=str(statement),
        statement_parts=statement,
        warnings=_review(table, names, options, bounds > residuals.abs().max() + TOLERANCE),
        group_names=names,
        group_sizes=tuple(sizes.long().tolist()),
        offsets=tuple(fit.theta.tolist()),
        link=options.link,
        from_logits=options.from_logits,
        loss="custom" if options.loss is not None else "log loss" if logistic else "squared error",
        bias_before=tuple((problem.gradients(torch.zeros_like(fit.theta)).sum(0) / sizes).tolist()),
        bias_after=tuple(bias.tolist()),
        bias_stderr=tuple(torch.where(sizes > 1, (variance / sizes).sqrt(), torch.inf).tolist()),
        bias_bound=tuple(bounds.tolist()),
        membership_basis=tuple(map(tuple, spanned(members.T @ members)[1].T.tolist())),
        saw_ungrouped=bool((memberships == 0).any()),
        unit_range=not (logistic or options.from_logits) and bool(((preds >= 0) & (preds <= 1)).all()),
        **fields,
    )


def _review(table: Table, names: tuple[str, ...], options: DebiasOptions, useless: Tensor) -> tuple[str, ...]:
    preds, target, messages = table["preds"], table["target"], []
    if small := [name for name, size in zip(names, table["members"].sum(0), strict=True) if size < _SMALL_GROUP]:
        messages.append(
            f"The groups {small} have fewer than {_SMALL_GROUP} calibration examples, so their offsets are noisy."
        )
    if loose := [name for name, flag in zip(names, useless.tolist(), strict=True) if flag]:
        messages.append(
            f"The bias bound of the groups {loose} is larger than any error seen, so it says nothing. One rare group "
            "loosens all bounds: merge it with another, or use more examples."
        )
    if options.from_logits and ((preds >= 0) & (preds <= 1)).all():
        messages.append("All of `preds` lies in [0, 1]. If these are probabilities, set `from_logits=False`.")
    if not options.from_logits and ((target == 0) | (target == 1)).all() and ((preds < -0.5) | (preds > 1.5)).any():
        messages.append(
            "`target` is 0 or 1, but `preds` goes far outside [0, 1]. For logits, set `from_logits=True`. Rescale any "
            "other score to [0, 1], as by dividing deciles by 10."
        )
    return tuple(messages)
