"""Multigroup debiasing: one offset for each of several overlapping groups.

Users call ``debias``. The ``MultigroupDebias`` callback gathers the rows itself, and calls ``debias_quietly``.
"""

import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lightning_crc.arguments import check_choice
from lightning_crc.bounds import erm_loss_bound
from lightning_crc.calibration.debiasing import Debiasing, Link, check_memberships, to_link_scale
from lightning_crc.calibration.record import show
from lightning_crc.calibration.statement import Statement, state
from lightning_crc.exceptions import warn
from lightning_crc.fits.minimiser import FitOptions, Problem, minimise, spanned
from lightning_crc.functional.bootstrap import canonical_order
from lightning_crc.functional.fallback import with_host_fallback
from lightning_crc.functional.least_squares import LeastSquares
from lightning_crc.functional.limits import TOLERANCE
from lightning_crc.functional.logistic import LogisticOffsets
from lightning_crc.functional.newton import ConvexRisk, merge_copies
from lightning_crc.losses.groups import GroupRows
from lightning_crc.losses.metric import table_of
from lightning_crc.losses.table import Table

_SMALL_GROUP = 30


@dataclass(frozen=True, kw_only=True)
class DebiasOptions(FitOptions):
    """The options of ``debias``, which explains them."""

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
    preds: Tensor | ArrayLike,
    target: Tensor | ArrayLike,
    groups: Tensor | ArrayLike | Mapping[str, Tensor | ArrayLike],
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

    A model can be right on average, and still too high for one group and too low for another. The corrected
    prediction is the model's plus the offsets of all the groups that the example is in. A group's bias is its mean of
    prediction minus outcome.

    On average over calibration sets, each group's bias on new data is within its ``bias_bound`` of zero. That needs
    examples that played no part in training, and new ones like them (exchangeable). The bound's constants are
    measured on the sample, so the guarantee is ``"estimated"``.

    Args:
        preds: The model's predictions, shape ``(n,)``, on the scale of ``target`` unless ``from_logits``.
        target: The outcomes, shape ``(n,)``; in [0, 1] for the logistic link.
        groups: 0/1 memberships of shape ``(n, d)``, or a mapping or data frame of named columns. They may overlap and
            be collinear. A group without an example is an error.
        group_names: One for each column.
        link: ``"identity"`` adds the offsets by least squares, and ``"logistic"`` adds them to the log-odds, after
            moving probabilities of 0 and 1 in by 1e-6. With the first, predictions can leave [0, 1].
        from_logits: Whether ``preds`` holds the logits of probabilities. ``predict`` gives probabilities even so.
        loss: Your own smooth convex loss of one corrected prediction and its target, in place of least squares.
            What is bounded is then its mean derivative in each group.
        ridge: λ of the penalty λ‖offsets‖²/2, which shrinks the offsets. The logistic link needs it where a small
            group can hold only one label.
        conservative: Whether to lower the predictions enough that no group's expected bias is positive. A small
            group's bias can then end far below zero.
        beta: ``"bootstrap"``, or ``"bound"`` for the paper's bounds alone.
        n_bootstrap: The number of bootstrap sets.
        seed: Of the bootstrap.
        progress: Whether to show a progress bar once the bootstrap has run for a second.

    Returns:
        A ``Debiasing``, with the ``offsets``, each group's bias and its bound, and ``predict`` to correct new
        predictions.

    Examples:
        A model predicts 0.5 for everyone, but the outcome is 0.6 for the young and 0.4 for the old:

        >>> import torch
        >>> from lightning_crc import debias
        >>> young = torch.arange(100) < 50
        >>> preds = torch.full((100,), 0.5)
        >>> debiasing = debias(preds, torch.where(young, 0.6, 0.4), {"young": young, "old": ~young})
        >>> [round(bias, 3) for bias in debiasing.bias_before]
        [-0.1, 0.1]
        >>> [round(offset, 3) for offset in debiasing.offsets]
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
    table, names = _read_rows(preds, target, groups, group_names)
    result = debias_quietly(table, names, options, progress)
    if result.warnings:
        warn("\n".join(result.warnings))
    return result


@with_host_fallback
def _read_rows(
    preds: object, target: object, groups: object, group_names: Sequence[str] | None
) -> tuple[Table, tuple[str, ...] | None]:
    metric = GroupRows(group_names)
    metric.update(preds, target, groups)
    return table_of(metric), metric.group_names


@with_host_fallback
def checked_columns(table: Table, options: DebiasOptions) -> tuple[Tensor, Tensor, Tensor]:
    """Give the predictions on the link's scale, outcomes and memberships, refusing bad values."""
    preds, target, members = (table[name].double() for name in ("preds", "target", "members"))
    check_memberships(members)
    if options.link == "logistic":
        _check_target((target >= 0) & (target <= 1), "in [0, 1]")
    else:
        _check_target(target.isfinite(), "finite")
    return to_link_scale(preds, options.link, options.from_logits), target, members


def _check_target(is_valid: Tensor, rule: str) -> None:
    invalid = int((~is_valid).sum())
    if invalid:
        raise ValueError(f"`target` must be {rule}, but {invalid:,} values are not.")


def _problem(table: Table, options: DebiasOptions) -> Problem:
    """Set up the fit of the offsets, with the fastest solver that its loss allows."""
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
@with_host_fallback
def debias_quietly(table: Table, names: tuple[str, ...] | None, options: DebiasOptions, progress: bool) -> Debiasing:
    """Fit the table of a ``GroupRows``, recording the warnings in the result without raising them."""
    table = Table(**{name: column.double() for name, column in table.columns.items()})
    table = table.select(canonical_order(table.matrix()))
    problem = _problem(table, options)
    members = table["members"]
    n = len(table)
    sizes = members.sum(0)
    names = names or tuple(f"group {index}" for index in range(len(sizes)))
    _check_enough_examples(n, names, sizes)

    groups_per_example = members.sum(1)
    smoothness = None
    loss_bound = None
    if options.link == "logistic":
        # The log loss has a slope of at most 1 and a curvature of at most 1/4 in the log-odds.
        smoothness = groups_per_example / 4
        if options.ridge:
            loss_bound = erm_loss_bound(n, ridge=options.ridge, mean_square_lipschitz=float(groups_per_example.mean()))
    fit = minimise(problem, table["preds"].device, options, smoothness)
    fields = fit.stability(problem, options, loss_bound, progress)
    if isinstance(problem, LeastSquares) and fields["beta"] is not None:
        # The solver minimises half the squared error, and the record is about the whole.
        fields["beta"] = 2 * fields["beta"]
        fields["beta_stderr"] = 2 * fields["beta_stderr"]

    # An example's gradient is its residual in the groups that it is in, and 0 in the others.
    residuals = problem.gradients(fit.theta)
    bias = residuals.sum(0) / sizes
    variance = ((residuals - bias) * members).square().sum(0) / (sizes - 1)
    bias_bounds = (fit.gradient_beta_bound + fit.penalty_gradient.abs() + fit.margin) * n / sizes
    bound_is_useless = bias_bounds > residuals.abs().max() + TOLERANCE
    statement = _statement(n, float(bias_bounds.max()), options)
    _, membership_basis = spanned(members.T @ members)
    return Debiasing(
        name=GroupRows.name,
        guarantee="estimated",
        statement=str(statement),
        statement_parts=statement,
        warnings=(*_group_warnings(names, sizes, bound_is_useless), *_scale_warnings(table, options)),
        group_names=names,
        group_sizes=tuple(sizes.long().tolist()),
        offsets=tuple(fit.theta.tolist()),
        link=options.link,
        from_logits=options.from_logits,
        loss=_loss_name(options),
        bias_before=tuple((problem.gradients(torch.zeros_like(fit.theta)).sum(0) / sizes).tolist()),
        bias_after=tuple(bias.tolist()),
        bias_stderr=tuple(torch.where(sizes > 1, (variance / sizes).sqrt(), torch.inf).tolist()),
        bias_bound=tuple(bias_bounds.tolist()),
        membership_basis=tuple(map(tuple, membership_basis.T.tolist())),
        saw_ungrouped=bool((groups_per_example == 0).any()),
        unit_range=options.link == "identity" and not options.from_logits and _in_unit_range(table["preds"]),
        **fields,
    )


def _check_enough_examples(n: int, names: tuple[str, ...], sizes: Tensor) -> None:
    empty = _names_where(names, sizes == 0)
    if empty:
        raise ValueError(f"No calibration example is in the groups {empty}. Add examples of them, or leave them out.")
    if n < 2:
        raise ValueError("The sample is too small: debiasing needs at least 2 examples, but there is 1.")


def _loss_name(options: DebiasOptions) -> str:
    if options.loss is not None:
        return "custom"
    if options.link == "logistic":
        return "log loss"
    return "squared error"


def _statement(n: int, largest_bound: float, options: DebiasOptions) -> Statement:
    subject = "bias" if options.loss is None else "mean derivative of your loss, which need not be its bias,"
    claim = f"within its bound (at most {show(largest_bound)}) of zero"
    if options.conservative:
        claim = f"not positive, and {claim}"
    promise = f"On average over calibration sets, each group's {subject} on new data is {claim}"
    conditions = [
        "those examples played no part in training",
        "new ones are like them (exchangeable)",
        "the bound's constants, measured on them, hold for all such samples",
    ]
    return state("estimated", promise, f"{n:,} examples", conditions)


def _group_warnings(names: tuple[str, ...], sizes: Tensor, bound_is_useless: Tensor) -> list[str]:
    warnings = []
    small = _names_where(names, sizes < _SMALL_GROUP)
    if small:
        warnings.append(
            f"The groups {small} have fewer than {_SMALL_GROUP} calibration examples, so their offsets are noisy."
        )
    loose = _names_where(names, bound_is_useless)
    if loose:
        warnings.append(
            f"The bias bound of the groups {loose} is larger than any error seen, so it says nothing. One rare group "
            "loosens all bounds: merge it with another, or use more examples."
        )
    return warnings


def _scale_warnings(table: Table, options: DebiasOptions) -> list[str]:
    """Warn where the predictions do not look like what ``from_logits`` says they are."""
    preds = table["preds"]
    target = table["target"]
    if options.from_logits:
        if _in_unit_range(preds):
            return ["All of `preds` lies in [0, 1]. If these are probabilities, set `from_logits=False`."]
    elif ((target == 0) | (target == 1)).all() and ((preds < -0.5) | (preds > 1.5)).any():
        return [
            "`target` is 0 or 1, but `preds` goes far outside [0, 1]. For logits, set `from_logits=True`. Rescale any "
            "other score to [0, 1], as by dividing deciles by 10."
        ]
    return []


def _in_unit_range(values: Tensor) -> bool:
    return bool(((values >= 0) & (values <= 1)).all())


def _names_where(names: tuple[str, ...], condition: Tensor) -> list[str]:
    return [name for name, holds in zip(names, condition.tolist(), strict=True) if holds]
