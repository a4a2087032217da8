"""From model outputs to float32 scores, and from scores to decisions.

Calibration and deployment both go through these functions, which is why they decide alike. They use only
operations that ``torch.export`` and ONNX support.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_crc.functional.limits import widest_float
from lightning_crc.functional.scratch import scratch

# This keeps a float32 exp clear of denormal numbers, which are slow, and moves no log-odds of a size up to 33.
_WIDEST_GAP = 70.0


def flag(scores: Tensor, cuts: Tensor) -> Tensor:
    """Flag ``score > cut``. A cut of −inf flags everything, a score of −inf included."""
    return (scores > cuts) | (cuts == -math.inf)


def plainly_comparable(scores: Tensor, cuts: Tensor, scale: str) -> tuple[Tensor, Tensor]:
    """Give copies of scores and cuts on which a user's plain ``>`` decides as ``flag`` does."""
    if scale == "probability":
        return scores.clamp(0.0, 1.0), cuts.clamp(max=1.0)
    return scores.clamp(min=torch.finfo(torch.float32).min), cuts.clone()


class _Softmax(NamedTuple):
    """The parts of a softmax along dimension 1, with the largest logit kept apart so that nothing saturates."""

    is_best: Tensor
    gaps: Tensor  # Each logit minus the largest, and −inf for the largest.
    relative: Tensor  # exp(gap), as a multiple of `second_weight`.
    second_weight: Tensor  # exp of the largest of `gaps`.
    total: Tensor  # The sum of exp(logit − largest) over all classes.
    best_odds: Tensor  # The log-odds of the largest, as float32.


def _softmax_parts(logits: Tensor) -> _Softmax:
    # In float32 the last bit of exp and sum depends on the batch's shape. Rounding a float64 result removes that.
    # Comparisons are exact in any type, so they are made before widening.
    wide = widest_float(logits.device)
    lowest = torch.finfo(torch.float32).min
    logits = logits.float()
    best = logits.amax(1, keepdim=True)
    is_best = logits == best
    ties = is_best.float().sum(1, keepdim=True).to(wide)
    others = logits.masked_fill(is_best, -math.inf)
    best = best.clamp(min=lowest).to(wide)
    second = (others.amax(1, keepdim=True) - best).clamp_(min=lowest)
    gaps = others - best
    relative = (gaps - second).exp_()
    relative_sum = relative.sum(1, keepdim=True)
    second_weight = second.exp()
    rest = second_weight * relative_sum
    best_odds = torch.where(ties > 1, -(ties - 1 + rest).log(), -second - relative_sum.log())
    return _Softmax(is_best, gaps, relative, second_weight, ties + rest, best_odds.float())


def class_log_odds(logits: Tensor) -> Tensor:
    """Give ``log(p / (1 − p))`` of each softmax probability along dimension 1, without saturating.

    >>> class_log_odds(torch.tensor([[100.0, 0.0], [0.0, math.inf]])).tolist()
    [[100.0, -100.0], [-inf, inf]]
    """
    parts = _softmax_parts(logits)
    others = (parts.relative * -parts.second_weight).add_(parts.total)
    odds = parts.gaps.sub_(others.log_()).float()
    return torch.where(parts.is_best, parts.best_odds, odds)


def rough_log_odds(logits: Tensor, reach: float = math.inf) -> tuple[Tensor, float]:
    """Give ``class_log_odds`` of finite float32 logits in a few passes, and a bound on its error up to a size of 33.

    ``reach`` is a bound on the size of the logits, where one is known.
    """
    gaps = torch.sub(logits, logits.amax(1, keepdim=True), out=scratch("weights", logits))
    if 2 * reach > _WIDEST_GAP:
        gaps.clamp_(min=-_WIDEST_GAP)
    weights = gaps.mul_(math.log2(math.e)).exp2_()  # Quicker than exp.
    # The best class weighs exactly 1. Kept apart from the rest, it comes off the total without cancellation.
    spare = torch.frac(weights, out=scratch("spare", weights))
    rest = spare.sum(1, keepdim=True)
    ties = weights.sum(1, keepdim=True).sub_(rest).round_()
    others = torch.sub(ties, weights, out=spare).add_(rest)
    return weights.div_(others).log_(), 2e-5 + 1.2e-7 * logits.shape[1]


def top_prediction(preds: Tensor, from_logits: bool) -> tuple[Tensor, Tensor]:
    """Give the predicted label and its confidence: log-odds for logits, else a probability.

    Args:
        preds: Shape ``(N, C, ...)``, or ``(N,)`` or ``(N, 1, ...)`` for the second of two classes.
        from_logits: Whether ``preds`` holds logits.
    """
    preds = preds.float()
    if preds.ndim == 1:
        return _binary_prediction(preds, from_logits)
    if preds.shape[1] == 1:
        return _binary_prediction(preds[:, 0], from_logits)
    if from_logits:
        return preds.argmax(1), _softmax_parts(preds).best_odds.squeeze(1)
    return preds.argmax(1), preds.amax(1).clamp(0.0, 1.0)


def _binary_prediction(preds: Tensor, from_logits: bool) -> tuple[Tensor, Tensor]:
    if from_logits:
        return (preds > 0).long(), preds.abs()
    return (preds > 0.5).long(), torch.maximum(preds, 1 - preds).clamp(max=1.0)


def positive_score(preds: Tensor, scale: str) -> Tensor:
    """Give the score of class 1, shape ``(N,)``, from a two-class classifier's ``(N,)``, ``(N, 1)`` or ``(N, 2)``."""
    preds = preds.float()
    if preds.ndim == 1:
        return preds
    if scale == "log-odds" and preds.shape[1] == 2:
        return class_log_odds(preds)[:, 1]
    return preds[:, -1]
