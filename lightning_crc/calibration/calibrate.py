"""From per-example outcomes to a ``Calibration``."""

from collections.abc import Iterable
from typing import Any

from lightning_crc.calibration.choice import Choice
from lightning_crc.calibration.grid_methods import choose_on_grid
from lightning_crc.calibration.options import Algorithm, Lipschitz, Options, bootstrap_with_bar
from lightning_crc.calibration.promises import doubts, guarantee_of, risk_bound, statement_of
from lightning_crc.calibration.result import Calibration
from lightning_crc.calibration.selective_methods import choose_selective
from lightning_crc.calibration.sources import classes_of, outcome_of
from lightning_crc.exceptions import warn
from lightning_crc.losses.base import Loss
from lightning_crc.losses.outcomes import LossCurves, Origin, SelectiveOutcomes


def calibrate(
    source: Loss | LossCurves | SelectiveOutcomes,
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
        method: ``"crc-c"``, ``"crc"`` or ``"erm"``, which rest on β, or ``"monotone"``, ``"certified"`` or ``"ltt"``,
            which are proved. By default the loss's own.
        n_bootstrap: The number of bootstrap sets.
        delta: For ``ltt``, the share of calibration sets that may miss the target.
        seed: Of the bootstrap. The global random state is neither read nor changed.
        beta: ``"bootstrap"``, one of the paper's bounds (``"discretisation"``, ``"lipschitz"`` or a ``Lipschitz``,
            ``"selective"``), or a number.
        procedure: For ``ltt``: ``"fixed-sequence"``, ``"holm"`` or ``"fallback"``.
        p_value: For ``ltt``: ``"hoeffding-bentkus"``, or ``"binomial"`` for a loss that is always 0 or 1.
        algorithm: Your own rule for ``crc`` and ``crc-c``: from losses ``(k, m)`` and a level to a threshold's index,
            whatever the order of the rows. It is refitted for each example of each bootstrap set.
        reference: The rule that ``algorithm`` is compared with, by default itself. It must meet the level in-sample.
        progress: Whether to show a progress bar once the bootstrap has run for a second.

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
    for message in calibration.warnings:
        warn(message)
    return calibration


def calibrate_quietly(outcome: LossCurves | SelectiveOutcomes, options: Options, progress: bool) -> Calibration:
    """Calibrate, recording the warnings in the result without raising them."""
    origin = outcome._described() if isinstance(outcome, LossCurves) else outcome._origin
    options = options.resolve(origin)
    by_class = isinstance(outcome, LossCurves) and outcome.losses.ndim == 3
    rounds = (origin.num_classes or 1) if by_class else 1
    with bootstrap_with_bar(options.n_bootstrap, options.seed, progress, rounds=rounds) as bootstrap:
        if isinstance(outcome, SelectiveOutcomes):
            choices, n = [choose_selective(outcome, options, bootstrap)], len(outcome.correct)
        else:
            choices = [choose_on_grid(outcome, *part, options, bootstrap) for part in classes_of(outcome)]
            n = len(outcome.losses) if by_class else choices[0].n

    def collect(values: Iterable[Any]) -> Any:
        return tuple(values) if by_class else next(iter(values))

    assert outcome.scale is not None
    acceptance = choices[0].acceptance
    return Calibration(
        name=origin.name,
        n=n,
        guarantee=guarantee_of(options),
        statement=statement_of(choices, origin, options, n, by_class),
        seed=options.seed,
        n_bootstrap=options.n_bootstrap,
        warnings=(*origin.warnings, *_warnings(choices, origin, options, by_class)),
        threshold=collect(choice.threshold for choice in choices),
        cut=collect(choice.cut for choice in choices),
        scale=outcome.scale,
        rule=origin.rule,
        num_classes=origin.num_classes,
        beta=collect(choice.beta.value for choice in choices),
        beta_stderr=collect(choice.beta.stderr for choice in choices),
        beta_source=options.beta_source,
        alpha=options.alpha,
        method=options.method,
        risk_bound=None if options.method == "erm" else collect(risk_bound(choice, options) for choice in choices),
        empirical_risk=collect(choice.risk for choice in choices),
        status="vacuous" if any(choice.vacuous for choice in choices) else "ok",
        loss=origin.name,
        loss_settings=origin.settings,
        method_settings=options.settings,
        delta=options.delta,
        procedure=options.procedure,
        p_value=options.p_value,
        profiles=tuple(choice.profile for choice in choices),
        acceptance=acceptance,
        beta_accepted=choices[0].beta.value / acceptance if acceptance else None,
        class_n=tuple(choice.n for choice in choices) if any(choice.n != n for choice in choices) else None,
        _decide=origin.decide,
    )


def _warnings(choices: list[Choice], origin: Origin, options: Options, by_class: bool) -> list[str]:
    """Give each warning once, with the classes that it is about."""
    classes: dict[str, list[int]] = {}
    for index, choice in enumerate(choices):
        for message in (*choice.warnings, *doubts(choice, origin, options)):
            classes.setdefault(message, []).append(index)
    return [
        f"Class {', '.join(map(str, which))}: {message}" if by_class else message for message, which in classes.items()
    ]
