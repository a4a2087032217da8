"""The methods that choose a confidence below which a classifier abstains."""

import math

import numpy as np
from numpy.typing import NDArray

from lightning_crc.bounds import selective_bound
from lightning_crc.calibration.choice import Beta, Choice, make_profile
from lightning_crc.calibration.grid_beta import usable_bound
from lightning_crc.calibration.options import Options
from lightning_crc.calibration.sources import in_float64
from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.functional.grid import Scale, to_thresholds
from lightning_crc.functional.ltt import P_VALUES, PROCEDURES
from lightning_crc.functional.selective import Ranking, accepted_groups, rank, selective_gaps
from lightning_crc.losses.outcomes import SelectiveOutcomes

_FEW_ACCEPTED = 0.1

# The log-odds that `ltt` tests, from strict to lenient. Every point takes a share of δ, so they are sparse where
# only overconfident models have scores.
_LTT_LOG_ODDS = np.concatenate([np.arange(32, 16, -2), np.arange(16, 8, -0.5), np.arange(8, -2.01, -0.125)])


def choose_selective(outcomes: SelectiveOutcomes, options: Options, bootstrap: Bootstrap) -> Choice:
    confidence = in_float64(outcomes.confidence)
    ranking = rank(outcomes._scores.to(confidence.device), outcomes.correct.to(confidence.device))
    scores, accepted, errors = (part.cpu().numpy() for part in (ranking.scores, ranking.accepted, ranking.errors))
    # Accepting j groups puts the cut at the highest score left out.
    cuts, n = np.append(scores, -np.inf), len(confidence)
    if options.method == "ltt":
        beta = Beta()
        groups, cut = _learn_then_test(scores, accepted, errors, outcomes.scale, options)
    else:
        beta = _beta(ranking, options, bootstrap)
        groups = accepted_groups(ranking, options.alpha, beta.value if options.method == "crc-c" else 0.0)
        groups, cut = (groups, float(cuts[groups])) if groups >= 0 else (0, math.inf)
    threshold = float(to_thresholds(cut, outcomes.scale))
    if outcomes.scale == "probability" and options.method != "ltt" and math.isfinite(cut):
        # Scores are compared in float32. Reported like this, the threshold also splits the given float64 values alike.
        threshold = float(confidence[ranking.order[int(accepted[groups]) :]].max())
    risks = errors / np.maximum(accepted, 1)
    ascending = to_thresholds(cuts, outcomes.scale)[::-1]
    choice = Choice(
        threshold=threshold,
        cut=cut,
        beta=beta,
        risk=float(risks[groups]),
        n=n,
        profile=make_profile(ascending, risks[::-1], len(scores) - groups, beta, accepted[::-1] / n),
        acceptance=int(accepted[groups]) / n,
        vacuous=groups == 0,
    )
    choice.warnings += _review(int(accepted[groups]), n, int(errors[-1]), len(scores), options.alpha)
    return choice


def _beta(ranking: Ranking, options: Options, bootstrap: Bootstrap) -> Beta:
    if options.beta_source == "user":
        return Beta(options.beta)
    n = len(ranking.order)
    gaps, shifts = selective_gaps(ranking, bootstrap.draws(n, ranking.order.device), options.alpha)
    if options.beta_source == "bootstrap":
        return Beta.from_gaps(gaps)
    return usable_bound(Beta.from_gaps(shifts * selective_bound(n, alpha=options.alpha, expected_k=1.0)), n, options)


def _learn_then_test(
    scores: NDArray, accepted: NDArray, errors: NDArray, scale: Scale, options: Options
) -> tuple[int, float]:
    grid = _LTT_LOG_ODDS if scale == "log-odds" else to_thresholds(_LTT_LOG_ODDS, "log-odds")
    cuts = np.unique(np.append(grid, -np.inf).astype(np.float32))[::-1]
    groups = np.where(cuts == -np.inf, len(scores), np.searchsorted(-scores, -cuts, side="left"))
    p_values = P_VALUES[options.p_value](errors[groups], accepted[groups], options.alpha)
    passed = np.flatnonzero(PROCEDURES[options.procedure](p_values, options.delta))
    return (int(groups[passed[-1]]), float(cuts[passed[-1]])) if len(passed) else (0, math.inf)


def _review(accepted: int, n: int, errors: int, groups: int, alpha: float) -> list[str]:
    if accepted == 0:
        return [
            f"The rule accepts none of the {n:,} calibration examples, since no confidence could be shown to meet the "
            "target. Nothing is promised for a more confident input that it may still accept. Raise `alpha`, use more "
            "examples, or improve the model."
        ]
    if groups == 1:
        return ["All confidences are equal, so the rule cannot tell examples apart. Check the model's outputs."]
    if errors == 0:
        return ["The model is right on every calibration example, so they cannot show where it errs. Use more of them."]
    if accepted < max(_FEW_ACCEPTED * n, 1 / alpha):
        return [
            f"The rule accepts only {accepted:,} of {n:,} calibration examples, so its error among the accepted is "
            "poorly determined. Raise `alpha`, use more examples, or improve the model."
        ]
    return []
