"""Setting up a monitor: which classes are watched, against which limits, and with which share of δ."""

from collections.abc import Sequence
from numbers import Real

from lightning_crc.calibration.per_class import ClassView, class_views
from lightning_crc.calibration.result import Calibration
from lightning_crc.monitoring.share_meter import share_range
from lightning_crc.monitoring.stream import Watch
from lightning_crc.monitoring.wager import Wager

_LIMIT_PER_BOUND = 1.5


def risk_watches(records: Sequence[Calibration], limit: object, delta: float) -> tuple[Watch, ...]:
    """Give a watch for each class that has a promise or a limit. They share δ equally."""
    limited = []
    for rule, (record, given) in enumerate(zip(records, _one_for_each_rule(limit, len(records)), strict=True)):
        for view in _controlled(record):
            promised = _promised_risk(record, view)
            class_limit = _default_limit(promised) if given is None else _checked_limit(given, record, view)
            if class_limit is not None:
                limited.append((rule, view.index, promised, class_limit))
    level = delta / max(1, len(limited))
    return tuple(
        Watch(rule=rule, index=index, expected=promised, wagers=(Wager(limit=class_limit, level=level),))
        for rule, index, promised, class_limit in limited
    )


def shift_watches(records: Sequence[Calibration], delta: float) -> tuple[Watch, ...]:
    """Give a watch for each class whose share is known. Its δ goes in quarters to two bounds and two wagers."""
    level = delta / 4 / sum(len(_controlled(record)) for record in records)
    watches = []
    for rule, record in enumerate(records):
        for view in _controlled(record):
            known = share_range(record, view.index, level)
            if known is None:
                continue
            both = [Wager(limit=known.upper, level=level), Wager(limit=1 - known.lower, level=level, is_mirrored=True)]
            wagers = tuple(wager for wager in both if wager.limit < 1)
            watches.append(Watch(rule=rule, index=view.index, expected=known.share, wagers=wagers))
    return tuple(watches)


def _controlled(record: Calibration) -> list[ClassView]:
    return [view for view in class_views(record) if view.is_controlled]


def _one_for_each_rule(limit: object, rules: int) -> Sequence[object]:
    if rules > 1 and isinstance(limit, list | tuple) and len(limit) == rules:
        return limit
    return [limit] * rules


def _promised_risk(record: Calibration, view: ClassView) -> float:
    """Give the risk bound. ``erm`` has none, so take the risk that it leads one to expect."""
    if view.risk_bound is not None:
        return view.risk_bound
    return max(view.empirical_risk + view.beta, record.alpha or 0)


def _default_limit(promised: float) -> float | None:
    """Give 1.5 times the bound, or where that is out of reach the middle between it and 1. A bound of 1 has none."""
    if not 0 < promised < 1:
        return None
    if _LIMIT_PER_BOUND * promised < 1:
        return _LIMIT_PER_BOUND * promised
    return (promised + 1) / 2


def _checked_limit(limit: object, record: Calibration, view: ClassView) -> float:
    if isinstance(limit, bool) or not isinstance(limit, Real) or limit != limit:
        raise ValueError(
            f"`limit` must be a number, or for a `Triage` also one for each of its two rules, but it is {limit!r}."
        )
    risk = float(limit)
    if risk >= 1:
        raise ValueError(
            f"`limit` must be below 1, but it is {risk:g}. No risk is above 1, so the alarm could never ring. Give it "
            "as a share, such as 0.15 for 15%."
        )
    lowest = view.empirical_risk if record.alpha is None else record.alpha
    if risk <= lowest:
        name = "the risk in calibration" if record.alpha is None else "alpha"
        raise ValueError(
            f"`limit` must be above {name}, {lowest:.4g}, but it is {risk:g}. About half of all rules have a true "
            "risk a little above that, so the alarm would ring with nothing changed. Raise it, or leave it out."
        )
    return risk
