"""The definitions as plain loops, in exact arithmetic where ties matter. Nothing here imports the package."""

import math
from fractions import Fraction


def flagged(score, cut):
    return cut == -math.inf or score > cut


def segmentation_loss(name, scores, labels, cut):
    pairs = [(flagged(score, cut), bool(label)) for score, label in zip(scores, labels, strict=True)]
    hits, alarms, misses = pairs.count((True, True)), pairs.count((True, False)), pairs.count((False, True))
    wrong, total = {
        "fdr": (alarms, hits + alarms),
        "fnr": (misses, hits + misses),
        "iou": (alarms + misses, hits + alarms + misses),
        "dice": (alarms + misses, 2 * hits + alarms + misses),
    }[name]
    return wrong / total if total else 0.0


def first_root(rows, level):
    width = len(rows[0])
    return next((j for j in range(width) if sum(row[j] for row in rows) <= level * len(rows)), width - 1)


def least_mean(rows):
    return min(range(len(rows[0])), key=lambda j: sum(row[j] for row in rows))


def leave_one_out_gap(sample, fit, loss):
    full = fit(sample)
    changes = (loss(one, fit(sample[:i] + sample[i + 1 :])) - loss(one, full) for i, one in enumerate(sample))
    return sum(changes) / len(sample)


def selective_loss(example, cut, alpha):
    confidence, correct = example
    return (0 if correct else 1) if flagged(confidence, cut) else alpha


def selective_cut(sample, alpha, margin=0):
    for cut in [-math.inf, *sorted({confidence for confidence, _ in sample})]:
        if sum(selective_loss(one, cut, alpha) for one in sample) <= (alpha - Fraction(margin)) * len(sample):
            return cut
    return math.inf
