"""From per-example outcomes to a ``Calibration``."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import compress
from typing import Any

from lightning_crc.calibration.options import Lipschitz
from lightning_crc.calibration.result import Calibration
from lightning_crc.exceptions import warn
from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.losses.base import Loss, describe, outcome_of
from lightning_crc.losses.cost import join_figures
from lightning_crc.losses.description import Description
from lightning_crc.losses.outcomes import Outcome, SelectiveOutcomes, classes_of, count_rows, is_by_class
from lightning_crc.losses.scored import ScoredLabels, scores_by_class
from lightning_crc.methods.base import Method
from lightning_crc.methods.choice import Choice
from lightning_crc.methods.grid_sample import GridSample, UnfitLossError
from lightning_crc.methods.options import Algorithm, Options, bootstrap_with_bar
from lightning_crc.methods.point_samples import PointRanking, TailSample, never_flagged
from lightning_crc.methods.ranked_sample import ConfidenceSample
from lightning_crc.methods.registry import method_for, proofs_for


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
        procedure: For ``ltt``: ``"fixed-sequence"``, ``"holm"`` or ``"fallback"``.
        p_value: For ``ltt``: ``"hoeffding-bentkus"``, ``"binomial"`` for a loss that is always 0 or 1, or the sharper
            ``"gaffke"``, whose proof is a preprint's.
        algorithm: Your own rule for ``crc`` and ``crc-c``: from losses ``(k, m)`` and a level to a threshold's index,
            whatever the order of the rows. It is refitted for each example of each bootstrap set.
        reference: The rule that ``algorithm`` is compared with, by default itself. It must meet the level in-sample.
        progress: Whether to show a progress bar once the bootstrap has run for a second.

    >>> from lightning_crc import LossCurves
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


def calibrate_quietly(outcome: Outcome, options: Options, progress: bool) -> Calibration:
    """Calibrate, recording the warnings in the result without raising them."""
    (n, examples), loss, by_class = count_rows(outcome), describe(outcome), is_by_class(outcome)
    method = method_for(loss, options)
    rounds = (loss.num_classes or 1) if by_class else 1
    with bootstrap_with_bar(options.n_bootstrap, options.seed, progress, rounds=rounds) as bootstrap:
        choices = list(_choose(outcome, method, bootstrap))
    promised = [not by_class or loss.controls(index) for index in range(len(choices))]
    controlled = list(compress(choices, promised))
    for choice in controlled:
        support = choice.n if choice.support is None else choice.support
        if choice.vacuous and support < method.fewest():
            choice.warnings = [_too_few(method, None if by_class else support)]
        choice.warnings += method.doubts(choice, proofs_for(loss))

    def collect(values: Iterable[Any]) -> Any:
        return tuple(values) if by_class else next(iter(values))

    bounds = (method.risk_bound(one) if kept else 1.0 for one, kept in zip(choices, promised, strict=True))
    n, acceptance = n if by_class else choices[0].n, choices[0].acceptance
    examples = n if loss.unit == Description.unit else examples
    statement = method.statement(controlled, _sample_in_words(loss, controlled, examples), by_class)
    return Calibration(
        name=loss.name,
        n=n,
        n_examples=examples,
        classes=loss.classes,
        guarantee=method.guarantee,
        statement=str(statement),
        statement_parts=statement,
        seed=options.seed,
        n_bootstrap=options.n_bootstrap,
        warnings=(*loss.warnings, *_warnings(choices, by_class)),
        threshold=collect(choice.threshold for choice in choices),
        cut=collect(choice.cut for choice in choices),
        scale=loss.scale,
        rule=loss.rule,
        num_classes=loss.num_classes,
        class_dim=loss.class_dim,
        beta=collect(choice.beta.value for choice in choices),
        beta_stderr=collect(choice.beta.stderr for choice in choices),
        beta_source=method.beta_source,
        alpha=options.alpha,
        method=method.name,
        risk_bound=collect(bounds) if method.has_target else None,
        empirical_risk=collect(choice.risk for choice in choices),
        status="vacuous" if any(choice.vacuous for choice in controlled) else "ok",
        loss=loss.name,
        label=loss.label,
        loss_settings=loss.settings,
        method_settings=method.settings,
        delta=options.delta,
        procedure=method.procedure,
        p_value=method.p_value,
        profiles=tuple(choice.profile for choice in choices),
        cost=join_figures([choice.cost for choice in choices], by_class),
        acceptance=acceptance,
        beta_accepted=choices[0].beta.value / acceptance if acceptance else None,
        class_n=tuple(choice.n for choice in choices) if any(choice.n != n for choice in choices) else None,
        _decide=loss.decide,
    )


def _choose(outcome: Outcome, method: Method, bootstrap: Bootstrap) -> Iterator[Choice]:
    """Yield each class's choice. One that is not controlled is never flagged, and one without examples is safe."""
    loss, seed = method.loss, method.options.seed
    if isinstance(outcome, SelectiveOutcomes):
        yield method.on_ranking(ConfidenceSample(outcome, method.alpha, seed), bootstrap)
    elif isinstance(outcome, ScoredLabels):
        for index, data in enumerate(scores_by_class(outcome, loss)):
            points = PointRanking(data, seed) if loss.ranked else TailSample(data)
            if not loss.controls(index):
                yield replace(never_flagged(data, points), warnings=[])
            elif not points.n:
                yield points.choice(-1)
            else:
                yield method.on_tail(points) if isinstance(points, TailSample) else method.on_ranking(points, bootstrap)
    else:
        for index, (losses, marks) in enumerate(classes_of(outcome)):
            sample = GridSample(outcome, losses, marks, method.alpha if method.has_target else None)
            if is_by_class(outcome) and not loss.controls(index):
                yield replace(sample.never_flagged(), warnings=[])
            else:
                yield method.on_grid(sample, bootstrap) if sample.n else sample.choice(sample.m - 1)


def _sample_in_words(loss: Description, choices: list[Choice], examples: int) -> str:
    sizes = " to ".join(dict.fromkeys(f"{end(choice.n for choice in choices):,}" for end in (min, max)))
    within = "" if loss.unit == Description.unit else f", in data of {examples:,} examples"
    return f"{sizes} {'' if loss.ranked else loss.counted}{loss.unit}s{' a class' * (' to ' in sizes)}{within}"


def rehearse(outcome: Outcome, options: Options) -> None:
    """Raise, from a few examples, what calibrating on all of them would."""
    try:
        calibrate_quietly(outcome, replace(options, n_bootstrap=1, algorithm=None, reference=None), False)
    except UnfitLossError:
        raise
    except ValueError:
        pass  # More examples may cure it.


def _too_few(method: Method, n: int | None) -> str:
    loss = method.loss
    does = "flags everything" if loss.safe_end == "first" else f"{loss.verb}s nothing"
    return (
        f"There are too few {loss.counted}{loss.unit}s{'' if n is None else f' ({n:,})'}, so the rule is the safe end "
        f"and {does}. At α = {method.alpha:g}, `method={method.name!r}` needs at least {method.fewest():,}. Add some, "
        "or raise `alpha`."
    )


def _warnings(choices: list[Choice], by_class: bool) -> list[str]:
    """Give each warning once, with the classes that it is about."""
    classes: dict[str, list[int]] = {}
    for index, choice in enumerate(choices):
        for message in choice.warnings:
            classes.setdefault(message, []).append(index)
    return [
        f"Class {', '.join(map(str, which))}: {message}" if by_class else message for message, which in classes.items()
    ]
