"""The baselines: β by its definition, with one NumPy or SciPy refit for each example of a bootstrap set."""

import time

import numpy as np
from scipy.optimize import minimize


def seconds_a_set(examples, fit, loss, sets=3):
    """Give the time of the quickest of a few bootstrap sets."""
    rng, times = np.random.default_rng(0), []
    for _ in range(sets):
        start = time.perf_counter()
        sample = examples[rng.integers(len(examples), size=len(examples) + 1)]
        full = fit(sample)
        np.mean([loss(one, fit(np.delete(sample, i, 0))) - loss(one, full) for i, one in enumerate(sample)])
        times.append(time.perf_counter() - start)
    return min(times)


def grid(losses, alpha=None):
    def fit(rows):
        risk = rows.mean(0)
        return risk.argmin() if alpha is None else (risk <= alpha).argmax()

    return seconds_a_set(losses, fit, lambda one, column: one[column])


def selective(confidence, correct, alpha):
    def fit(rows):
        ordered = rows[np.argsort(-rows[:, 0])]
        scores = np.append(ordered[:, 0], -np.inf)
        feasible = (np.cumsum(alpha - 1 + ordered[:, 1]) >= 0) & (scores[:-1] > scores[1:])
        return scores[np.flatnonzero(feasible)[-1] + 1] if feasible.any() else scores[0]

    examples = np.column_stack([confidence, correct])
    return seconds_a_set(examples, fit, lambda one, cut: 1 - one[1] if one[0] > cut else alpha, sets=10)


def least_squares(preds, target, groups):
    def fit(rows):
        design, response = rows[:, 1:], rows[:, 0]

        def objective(theta):
            residual = design @ theta - response
            return residual @ residual / (2 * len(rows)), design.T @ residual / len(rows)

        return minimize(objective, np.zeros(design.shape[1]), jac=True, method="L-BFGS-B").x

    examples = np.column_stack([target - preds, groups])
    return seconds_a_set(examples, fit, lambda one, theta: (one[1:] @ theta - one[0]) ** 2)
