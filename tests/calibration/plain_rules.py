"""The rules for weights, skipped examples, prevalence and the ladder, as plain loops. Nothing here imports the package.

A table of losses has a row for each example, and its last column is the safe end.
"""

import itertools
import math

import numpy as np
from scipy.stats import binom, multinomial

ROUNDING = 1e-9


def transformed(losses, counts, alpha):
    """Give d ℓ + (1 − d) α, where d says how much each example counts, at every threshold or at each."""
    counts = np.broadcast_to(np.reshape(counts, (len(losses), -1)), np.shape(losses))
    return counts * losses + (1 - counts) * alpha


def staircase(losses, weights, alpha, new_example=1):
    """Walk from the safe end on w ℓ, with the budgets up to (Σw + 1) α less what a new example can lose."""
    budgets = []
    budget = (sum(weights) + new_example) * alpha - new_example
    while budget >= -ROUNDING:
        budgets.insert(0, budget)
        budget -= 1
    place = losses.shape[1] - 1
    for budget in budgets:
        start = place
        while place > 0 and weights @ losses[:, place - 1 : start + 1].max(1) <= budget + ROUNDING:
            place -= 1
    return place


def first_within(sums, budget):
    for place, total in enumerate(sums):
        if total <= budget + ROUNDING:
            return place
    return len(sums) - 1


def hoeffding_bentkus(losses, alpha):
    n = len(losses)
    mean = min(sum(losses) / n, alpha)
    divergence = (1 - mean) * math.log((1 - mean) / (1 - alpha))
    if mean > 0:
        divergence += mean * math.log(mean / alpha)
    return min(math.exp(-n * divergence), math.e * binom.cdf(math.ceil(sum(losses) - ROUNDING), n, alpha))


def last_passed(candidates, passes, delta, procedure):
    """Test the candidates in order with ``passes(candidate, level)``, and give the last that passes, or None."""
    last = None
    shares = 1
    for candidate in candidates:
        level = delta * shares / len(candidates) if procedure == "fallback" else delta
        if passes(candidate, level):
            last = candidate
            shares += 1
        elif procedure == "fallback":
            shares = 1
        else:
            break
    return last


def ltt_place(losses, alpha, delta, procedure):
    safe_end = losses.shape[1] - 1

    def passes(place, level):
        return hoeffding_bentkus(losses[:, place], alpha) <= level

    place = last_passed(range(safe_end - 1, -1, -1), passes, delta, procedure)
    return safe_end if place is None else place


def exact_bootstrap_beta(kinds, copies, alpha):
    """Give the mean leave-one-out gap over every set of n + 1 draws from so many copies of each row, by refitting."""
    n = sum(copies)
    sets = [
        (*counts, n + 1 - sum(counts))
        for counts in itertools.product(range(n + 2), repeat=len(kinds) - 1)
        if sum(counts) <= n + 1
    ]
    beta = 0.0
    for counts, chance in zip(sets, multinomial.pmf(sets, n + 1, np.divide(copies, n)), strict=True):
        sums = np.array(counts) @ kinds
        with_all = first_within(sums, (n + 1) * alpha)
        for row, count in zip(kinds, counts, strict=True):
            without = first_within(sums - row, n * alpha)
            beta += chance * count / (n + 1) * (row[without] - row[with_all])
    return beta


def flags_at(scores, cut):
    return [cut == -math.inf or score > cut for score in scores]


def just_below(score):
    return float(np.nextafter(np.float32(score), np.float32(-np.inf)))


def mirrored_cut(cut):
    """Give the cut that flags what a cut on the negated scores does not take."""
    if math.isinf(cut):
        return -cut
    return just_below(-cut)
