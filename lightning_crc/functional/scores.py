"""From model outputs to float32 scores, and from scores to decisions.

Calibration and deployment both go through these functions, which is why they decide alike. They use only
operations that ``torch.export`` and ONNX support.
"""

import math

import torch
from torch import Tensor

from lightning_crc.functional.limits import widest_float
from lightning_crc.functional.scratch import scratch


def flag(scores: Tensor, cuts: Tensor) -> Tensor:
    """Flag ``score > cut``. A cut of −inf flags everything, a score of −inf included."""
    return (scores > cuts) | (cuts == -math.inf)


def plainly_comparable(scores: Tensor, cuts: Tensor, scale: str) -> tuple[Tensor, Tensor]:
    """Give copies of scores and cuts on which a user's plain ``>`` decides as ``flag`` does."""
    if scale == "probability":
        return scores.clamp(0.0, 1.0), cuts.clamp(max=1.0)
    return scores.clamp(min=torch.finfo(torch.float32).min), cuts.clone()


def _gaps_to_best(logits: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Give each logit minus the largest, the largest one's log-odds, ``exp(gap)`` of the rest, and all their sum."""
    # In float32 the last bit of exp and sum depends on the batch's shape. Rounding a float64 result removes that.
    logits = logits.float().to(widest_float(logits.device))
    best = logits.amax(1, keepdim=True)
    is_best = logits == best
    gaps = (logits - best).masked_fill(is_best, 0.0)
    others = gaps.masked_fill(is_best, -math.inf)
    second = others.amax(1, keepdim=True).clamp(min=torch.finfo(torch.float32).min)
    relative = (others - second).exp()
    relative_sum = relative.sum(1, keepdim=True)
    ties = is_best.to(logits.dtype).sum(1, keepdim=True)
    rest = second.exp() * relative_sum
    best_odds = torch.where(ties > 1, -(ties - 1 + rest).log(), -second - relative_sum.log())
    return gaps, best_odds, relative * second.exp(), ties + rest


def class_log_odds(logits: Tensor) -> Tensor:
    """Give ``log(p / (1 − p))`` of each softmax probability along dimension 1, without saturating.

    >>> class_log_odds(torch.tensor([[100.0, 0.0], [0.0, math.inf]])).tolist()
    [[100.0, -100.0], [-inf, inf]]
    """
    gaps, best_odds, weights, total = _gaps_to_best(logits)
    return torch.where(gaps == 0, best_odds, gaps - (total - weights).log()).float()


def rough_log_odds(logits: Tensor) -> tuple[Tensor, float]:
    """Give ``class_log_odds`` of finite float32 logits in a few passes, and a bound on its error up to a size of 33."""
    # The floor keeps exp clear of denormal numbers, which are slow, and moves no result that is within that size.
    gaps = torch.sub(logits, logits.amax(1, keepdim=True), out=scratch("gaps", logits)).clamp_(min=-70.0)
    weights = torch.exp(gaps, out=scratch("weights", gaps))
    # The best class weighs exactly 1. Kept apart from the rest, it comes off the total without cancellation.
    spare = torch.frac(weights, out=scratch("spare", gaps))
    rest = spare.sum(1, keepdim=True)
    ties = weights.sum(1, keepdim=True).sub_(rest).round_()
    others = torch.sub(ties, weights, out=spare).add_(rest)
    return gaps.sub_(others.log_()), 2e-5 + 1.2e-7 * logits.shape[1]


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
        return preds.argmax(1), _gaps_to_best(preds)[1].squeeze(1).float()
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
