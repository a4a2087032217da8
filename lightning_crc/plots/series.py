"""The curves behind the plots, as NumPy arrays."""

import numpy as np

from lightning_crc.functional.grid import to_thresholds
from lightning_crc.losses.outcomes import LossCurves, SelectiveOutcomes, describe_outcome, ranking_of
from lightning_crc.losses.scored import ScoredLabels, scores_by_class
from lightning_crc.plots.canvas import to_numpy


def selective_series(outcomes: SelectiveOutcomes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the threshold, the share accepted and the error among the accepted, never splitting equal scores."""
    ranking = ranking_of(outcomes)
    accepted, errors = to_numpy(ranking.accepted[1:]), to_numpy(ranking.errors[1:])
    thresholds = np.append(to_numpy(outcomes.confidence)[to_numpy(ranking.order)], -np.inf)[accepted]
    return thresholds, accepted / len(ranking.order), errors / accepted


def point_series(outcome: ScoredLabels) -> tuple[np.ndarray, np.ndarray]:
    """Give thresholds spread over a classifier's scores, and each class's risk at them, shape ``(C, m)``."""
    scores = to_numpy(outcome.scores).ravel()
    cuts = np.unique(np.quantile(scores[:: 1 + len(scores) // 10**6], np.linspace(0, 1, 200), method="lower"))
    risks = [[data.risk(cut)[0] for cut in cuts] for data in scores_by_class(outcome, describe_outcome(outcome))]
    return to_thresholds(cuts, outcome.scale), np.array(risks)


def mean_losses(curves: LossCurves, keep: np.ndarray | None = None) -> np.ndarray:
    """Give each class's mean loss over the examples in ``keep``, shape ``(C, m)``. It is NaN where there are none."""
    losses = to_numpy(curves.losses)
    losses = losses if losses.ndim == 3 else losses[:, None]
    weights = np.ones(losses.shape[:2]) if keep is None else keep.reshape(losses.shape[:2]).astype(float)
    if curves.labelled is not None:
        weights = weights * to_numpy(curves.labelled).reshape(weights.shape)
    with np.errstate(invalid="ignore"):
        return np.einsum("nc,ncm->cm", weights, losses) / weights.sum(0)[:, None]


def recall_at(misses: LossCurves, thresholds: np.ndarray) -> np.ndarray:
    """Give the mean recall, shape ``(C, k)``, from the curves of ``FNRLoss``.

    Examples without the class are left out: their FNR is 0 by convention, which would flatter a rare class.
    """
    grid, top = to_numpy(misses.thresholds), np.inf if misses.scale == "raw" else 1
    places = np.searchsorted(grid, thresholds).clip(max=len(grid) - 1)
    if not np.all((grid[places] == thresholds) | (thresholds >= top)):
        raise ValueError("`misses` was measured at other thresholds. Give both losses the same `thresholds`.")
    # Only a grid that reaches flag-none tells an empty target from one that is always found.
    present = to_numpy(misses.losses[..., -1]) > 0 if grid[-1] >= top else None
    return np.where(thresholds >= top, 0.0, 1 - mean_losses(misses, present)[:, places])
