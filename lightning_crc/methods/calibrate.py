"""From per-example outcomes to a ``Calibration``, for ``calibrate``, ``calibrate_model`` and the callback."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from lightning_crc.calibration.options import Lipschitz
from lightning_crc.calibration.result import Calibration
from lightning_crc.calibration.statement import Guarantee, Statement, no_promise, percent
from lightning_crc.exceptions import warn
from lightning_crc.functional.fallback import with_host_fallback
from lightning_crc.functional.limits import fewest_examples
from lightning_crc.losses.base import Loss, outcome_of
from lightning_crc.losses.class_values import PerClass, join_classes
from lightning_crc.losses.cost import join_figures
from lightning_crc.losses.description import Description
from lightning_crc.losses.outcomes import Outcome, count_rows, describe_outcome, is_by_class
from lightning_crc.losses.result import RowCounts
from lightning_crc.losses.shares import FlaggedShare
from lightning_crc.methods.base import Method
from lightning_crc.methods.box_review import near_floor_warnings, unreachable_warning
from lightning_crc.methods.choice import Choice
from lightning_crc.methods.choosing import choose
from lightning_crc.methods.grid_sample import UnfitLossError
from lightning_crc.methods.options import Algorithm, Options, bootstrap_with_bar
from lightning_crc.methods.registry import method_for, proofs_for

_SMALL_WEIGHT = 0.5  # Weights that are all below it get a warning.


def calibrate(
    source: Loss | Outcome,
    alpha: float | None = None,
    *,
    method: str | None = None,
    n_bootstrap: int = 1000,
    delta: float = 0.1,
    seed: int = 0,
    beta: str | float | Lipschitz = "bootstrap",
    procedure: str | None = None,
    p_value: str | None = None,
    algorithm: Algorithm | None = None,
    reference: Algorithm | None = None,
    progress: bool = True,
) -> Calibration:
    """Choose the most useful threshold whose risk is controlled.

    The risk is the mean loss, such as the share of a lesion that is missed. A threshold that only meets α on the
    examples at hand tends to miss it on new ones, so the methods leave a margin. With ``"proved"``, for example,
    E[loss on a new example] ≤ α, on average over calibration sets, if new examples are drawn like these. Print the
    result to read what its method promises.

    The same outputs and seed give the same result, whatever the batch size, the order of the examples and the number
    of processes. It gives at most one ``CalibrationWarning``, with all the result's ``warnings``.

    Args:
        source: An updated loss, or per-example outcomes, from data that played no part in fitting the model.
        alpha: The risk to allow. For ``erm`` it only sets when to warn.
        method: ``"proved"``, ``"monotone"``, ``"certified"`` or ``"ltt"``, which are theorems, or ``"crc-c"``,
            ``"crc"`` or ``"erm"``, which rest on β. By default the loss's own.
        n_bootstrap: The number of bootstrap sets.
        delta: For ``ltt``, the share of calibration sets that may miss the target.
        seed: Of the bootstrap. The global random state is neither read nor changed.
        beta: ``"bootstrap"``, one of the paper's bounds (``"discretisation"``, ``"lipschitz"`` or a ``Lipschitz``,
            ``"selective"``), or a number.
        procedure: For ``ltt``: ``"fixed-sequence"``, ``"holm"`` or ``"fallback"``. For precision, NPV and selective
            loss, ``"ladder"`` also tests a few cuts among the scores themselves, which helps where they are bunched.
        p_value: For ``ltt``: ``"hoeffding-bentkus"``, ``"binomial"`` for a loss that is always 0 or 1, or the sharper
            ``"gaffke"``, whose proof is a preprint's.
        algorithm: Your own rule for ``crc`` and ``crc-c``: from losses ``(k, m)`` and a level to a threshold's index,
            whatever the order of the rows. It is refitted for each example of each bootstrap set.
        reference: The rule that ``algorithm`` is compared with, by default itself. It must meet the level in-sample.
        progress: Whether to show a progress bar once the bootstrap has run for a second.

    Returns:
        A ``Calibration``, with the threshold, its guarantee, and ``predict`` to apply it.

    Examples:
        >>> from lightning_crc import LossCurves, calibrate
        >>> curves = LossCurves([0.3, 0.6, 1.0], [[0.4, 0.0, 0.0], [0.2, 0.1, 0.0]] * 100)
        >>> calibration = calibrate(curves, 0.1, method="certified")
        >>> calibration.threshold, calibration.guarantee
        (0.6, 'proved')
    """
    options = Options(
        alpha=alpha,
        method=method,
        n_bootstrap=n_bootstrap,
        delta=delta,
        seed=seed,
        beta=beta,
        procedure=procedure,
        p_value=p_value,
        algorithm=algorithm,
        reference=reference,
    )
    calibration = calibrate_quietly(outcome_of(source), options, progress)
    if calibration.warnings:
        warn("\n".join(calibration.warnings))
    return calibration


@with_host_fallback
def calibrate_quietly(outcome: Outcome, options: Options, progress: bool) -> Calibration:
    """Calibrate, recording the warnings in the result without raising them."""
    rows = count_rows(outcome)
    loss = describe_outcome(outcome)
    by_class = is_by_class(outcome)
    method = method_for(loss, options)
    rounds = (loss.num_classes or 1) if by_class else 1
    with bootstrap_with_bar(options.n_bootstrap, options.seed, progress, rounds=rounds) as bootstrap:
        choices = list(choose(outcome, method, bootstrap))
    controlled = _controlled(choices, loss, by_class)
    for choice in controlled.values():
        _add_warnings(choice, method, by_class)
    n, examples = _reported_size(rows, choices, loss, by_class)
    statement = _statement(method, controlled, examples, by_class)
    all_gave_up = all(choice.gave_up for choice in controlled.values())
    guarantee: Guarantee = "none" if all_gave_up else method.guarantee
    threshold = join_classes([choice.threshold for choice in choices], by_class)
    cut = join_classes([choice.cut for choice in choices], by_class)
    beta = join_classes([choice.beta.value for choice in choices], by_class)
    beta_stderr = join_classes([choice.beta.stderr for choice in choices], by_class)
    empirical_risk = join_classes([choice.risk for choice in choices], by_class)
    profiles = tuple(choice.profile for choice in choices)
    cost = join_figures([choice.cost for choice in choices], by_class)
    return Calibration(
        name=loss.name,
        n=n,
        n_examples=examples,
        classes=loss.classes,
        guarantee=guarantee,
        statement=str(statement),
        statement_parts=statement,
        seed=options.seed,
        n_bootstrap=options.n_bootstrap,
        warnings=(*loss.warnings, *_warnings(choices, by_class)),
        threshold=threshold,
        cut=cut,
        scale=loss.scale,
        rule=loss.rule,
        num_classes=loss.num_classes,
        class_dim=loss.class_dim,
        beta=beta,
        beta_stderr=beta_stderr,
        beta_source=method.beta_source,
        alpha=options.alpha,
        method=method.name,
        risk_bound=_risk_bound(method, controlled, len(choices), by_class),
        empirical_risk=empirical_risk,
        status=_status(list(controlled.values())),
        loss=loss.name,
        label=loss.label,
        loss_settings=loss.settings,
        method_settings=method.settings,
        delta=options.delta,
        procedure=method.procedure,
        p_value=method.p_value,
        profiles=profiles,
        cost=cost,
        acceptance=choices[0].acceptance,
        beta_accepted=_beta_among_accepted(choices[0]),
        class_n=_class_sizes(choices, n),
        mean_weight=_mean_weights(choices, loss, by_class),
        prevalence=loss.prevalence,
        shares=_shares(choices, loss),
        _decide=loss.decide,
    )


def rehearse(outcome: Outcome, options: Options) -> None:
    """Raise, from a few examples, what calibrating on all of them would."""
    try:
        calibrate_quietly(outcome, replace(options, n_bootstrap=1, algorithm=None, reference=None), False)
    except UnfitLossError:
        raise
    except ValueError:
        pass  # More examples may cure it.


def _controlled(choices: Sequence[Choice], loss: Description, by_class: bool) -> dict[int, Choice]:
    """Give the choices that the promise is about, by their position."""
    if not by_class:
        return {0: choices[0]}
    return {index: choice for index, choice in enumerate(choices) if loss.controls(index)}


def _statement(method: Method, controlled: dict[int, Choice], examples: int, by_class: bool) -> Statement:
    """Word the promise, for the classes that have one."""
    loss = method.loss
    promised = [choice for choice in controlled.values() if not choice.gave_up]
    if not promised:
        choices = list(controlled.values())
        reason = f"no threshold could be shown to keep the {loss.risk} at or below {percent(method.alpha)}"
        return no_promise(reason, _sample_in_words(loss, choices, examples), _left_after_giving_up(loss, choices))
    statement = method.statement(promised, _sample_in_words(loss, promised, examples), by_class)
    given_up = ", ".join(str(index) for index, choice in controlled.items() if choice.gave_up)
    if not given_up:
        return statement
    return replace(statement, claim=f"{statement.claim}, except for the classes {given_up}, where nothing is promised")


def _left_after_giving_up(loss: Description, choices: Sequence[Choice]) -> str:
    floors = [choice.floor for choice in choices if choice.floor is not None]
    if not floors:
        return "Every box is kept."
    most = "up to " if len(floors) > 1 else ""
    return f"Every box is kept. On the calibration data, that leaves a {loss.risk} of {most}{max(floors):.1%}."


def _status(choices: Sequence[Choice]) -> Literal["ok", "vacuous", "unreachable"]:
    if any(choice.gave_up for choice in choices):
        return "unreachable"
    if any(choice.vacuous for choice in choices):
        return "vacuous"
    return "ok"


def _risk_bound(method: Method, controlled: dict[int, Choice], classes: int, by_class: bool) -> PerClass | None:
    """Give the promised risk. A class that is not controlled, or was given up, gets 1, which promises nothing."""
    if not method.has_target:
        return None
    bounds = [1.0] * classes
    for index, choice in controlled.items():
        if not choice.gave_up:
            bounds[index] = method.risk_bound(choice)
    return join_classes(bounds, by_class)


def _reported_size(rows: RowCounts, choices: Sequence[Choice], loss: Description, by_class: bool) -> RowCounts:
    """Give the record's ``n`` and ``n_examples``. A single threshold reports only the rows that it rests on."""
    if not by_class:
        rows = rows._replace(units=choices[0].n)
    if loss.pooling is None:
        rows = rows._replace(examples=rows.units)
    return rows


def _beta_among_accepted(choice: Choice) -> float | None:
    """Put β on the scale of the error among the accepted, for a selective rule that accepts something."""
    if not choice.acceptance:
        return None
    return choice.beta.value / choice.acceptance


def _class_sizes(choices: Sequence[Choice], n: int) -> tuple[int, ...] | None:
    """Give the examples behind each threshold, unless each has all n."""
    sizes = tuple(choice.n for choice in choices)
    if set(sizes) == {n}:
        return None
    return sizes


def _mean_weights(choices: Sequence[Choice], loss: Description, by_class: bool) -> PerClass | None:
    if not loss.weighted:
        return None
    means = [1.0 if choice.weights is None else choice.weights.total / choice.n for choice in choices]
    return join_classes(means, by_class)


def _shares(choices: Sequence[Choice], loss: Description) -> tuple[FlaggedShare, ...]:
    """Give the shares for a monitor. Without labels it cannot tell what would be ignored, so then it gets none."""
    if loss.ignores_labels:
        return ((),) * len(choices)
    return tuple(choice.share for choice in choices)


def _sample_in_words(loss: Description, choices: Sequence[Choice], examples: int) -> str:
    """Say what the promise rests on, such as "80 to 120 positive examples a class"."""
    fewest = min(choice.n for choice in choices)
    most = max(choice.n for choice in choices)
    kind = loss.unit if loss.ranked else f"{loss.counted}{loss.unit}"
    words = f"{most:,} {kind}s"
    if fewest < most:
        words = f"{fewest:,} to {words} a class"
    if loss.pooling is not None:
        words += f", in data of {examples:,} examples"
    return words


def _add_warnings(choice: Choice, method: Method, by_class: bool) -> None:
    """Add the method's warnings. Where too few examples explain a vacuous rule, say that in place of other guesses."""
    fewest = max(method.fewest(), fewest_examples(method.alpha))
    if choice.gave_up:
        choice.warnings = [unreachable_warning(choice, method.loss, method.alpha, fewest)]
    elif choice.vacuous and choice.worth < method.fewest():
        choice.warnings = [_too_few(method, _count_in_words(choice, by_class))]
    if method.guarantee != "high-probability" and choice.worth >= fewest:
        choice.warnings += near_floor_warnings(choice, method.loss, method.alpha)
    if choice.weights is not None and choice.weights.largest < _SMALL_WEIGHT:
        choice.warnings.append(_all_weights_small(method.loss))
    choice.warnings += method.warnings_about(choice, proofs_for(method.loss))


def _count_in_words(choice: Choice, by_class: bool) -> str:
    """Give the count for "too few examples". Without one, the classes can share a message."""
    if choice.weights is not None:
        return ", counted by their weights" if by_class else f", counted by their weights ({choice.worth:.3g})"
    return "" if by_class else f" ({choice.worth:,})"


def _all_weights_small(loss: Description) -> str:
    return (
        f"Every weight of the {loss.counted}{loss.unit}s is below {_SMALL_WEIGHT:g}. That is valid, but wasteful, "
        "since the rule allows for a new one of weight 1. If none can weigh that much, divide all weights by the most "
        "that one can have, and not by the largest in this sample."
    )


def _too_few(method: Method, count: str) -> str:
    loss = method.loss
    effect = "flags everything" if loss.safe_end == "first" else f"{loss.verb}s nothing"
    return (
        f"There are too few {loss.counted}{loss.unit}s{count}, so the rule is the safe end and {effect}. "
        f"At alpha = {method.alpha:g}, `method={method.name!r}` needs at least {method.fewest():,}. Add some, "
        "or raise `alpha`."
    )


def _warnings(choices: Sequence[Choice], by_class: bool) -> list[str]:
    """Give each warning once, with the classes that it is about."""
    classes_by_message: dict[str, list[str]] = {}
    for index, choice in enumerate(choices):
        for message in choice.warnings:
            classes_by_message.setdefault(message, []).append(str(index))
    if not by_class:
        return list(classes_by_message)
    return [f"Class {', '.join(classes)}: {message}" for message, classes in classes_by_message.items()]
