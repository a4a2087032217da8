import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from lightning_crc import CalibrationWarning, Debiasing, ERMFit, bounds, debias, fit_erm
from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.functional.least_squares import LeastSquares
from lightning_crc.functional.logistic import LogisticOffsets
from lightning_crc.functional.newton import ConvexRisk, merge_copies
from tests import reference

CPU = torch.device("cpu")
NAMES = ["a", "b", "c", "male", "female"]


def squared(theta, x, y):
    return (x @ theta - y) ** 2 / 2


def logistic(theta, x, y):
    return -torch.nn.functional.logsigmoid((2 * y - 1) * (x @ theta))


def people(n, seed=0):
    """Two partitions of the same people, so the five groups overlap and are collinear."""
    rng = np.random.default_rng(seed)
    groups = np.hstack([np.eye(3)[rng.integers(3, size=n)], np.eye(2)[rng.integers(2, size=n)]])
    preds = rng.uniform(0.2, 0.6, n)
    return preds, (rng.random(n) < preds + groups @ [0.2, 0, -0.1, 0.1, 0]).astype(float), groups


def loop_gaps(x, y, bootstrap, fit, measure):
    rows = list(zip(x, y, strict=True))
    samples = [[rows[i] for i in draws] for draws in next(bootstrap.draws(len(rows), CPU)).tolist()]
    return np.array(
        [
            reference.leave_one_out_gap(one, lambda s: fit(*map(np.array, zip(*s, strict=True))), measure)
            for one in samples
        ]
    )


def batched_gaps(problem, bootstrap):
    return problem.gaps(next(bootstrap.weights(problem.shape[0], CPU))).numpy()


@given(st.integers(2, 9), st.sampled_from([0.0, 0.3]), st.integers(0, 10**6))
def test_least_squares_leave_one_out_equals_refitting(n, ridge, seed):
    y, _, x = people(n, seed)  # So few people that most are the only member of a group.

    def fit(x, y):
        return np.linalg.lstsq(
            np.vstack([x, (len(x) * ridge) ** 0.5 * np.eye(5)]), np.append(y, np.zeros(5)), rcond=1e-9
        )[0]

    def measure(row, theta):
        return np.append((row[0] @ theta - row[1]) ** 2 / 2, row[0] * (row[0] @ theta - row[1]))

    data, bootstrap = (torch.tensor(x), torch.tensor(y)), Bootstrap(2, seed)
    expected = loop_gaps(x, y, bootstrap, fit, measure)
    assert batched_gaps(LeastSquares(*data, ridge), bootstrap) == pytest.approx(expected, abs=1e-9)
    if seed % 4 == 0:
        newton = ConvexRisk(squared, *merge_copies(data, torch.column_stack(data)), 5, ridge)
        assert batched_gaps(newton, bootstrap) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("n", "ridge"), [(12, 0.01), (60, 0.0)])
def test_newton_leave_one_out_equals_scipy_refits(n, ridge):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 3))
    y = (rng.random(n) < expit(x[:, 0])).astype(float)

    def fit(x, y):
        def objective(theta):
            z = x @ theta
            value = np.mean(np.logaddexp(0, z) - y * z) + ridge / 2 * theta @ theta
            return value, x.T @ (expit(z) - y) / len(y) + ridge * theta

        return minimize(objective, np.zeros(3), jac=True, method="BFGS", options={"gtol": 1e-11}).x

    def measure(row, theta):
        z = row[0] @ theta
        return np.append(np.logaddexp(0, z) - row[1] * z, row[0] * (expit(z) - row[1]))

    data, bootstrap = (torch.tensor(x), torch.tensor(y)), Bootstrap(3, 0)
    gaps = batched_gaps(ConvexRisk(logistic, data, torch.arange(n), 3, ridge), bootstrap)
    assert gaps == pytest.approx(loop_gaps(x, y, bootstrap, fit, measure), abs=1e-7)


@pytest.mark.parametrize(("n", "ridge"), [(12, 0.02), (60, 0.001), (300, 0.0)])
def test_the_logistic_series_gives_the_gaps_of_the_general_solver(n, ridge):
    _, target, members = map(torch.tensor, people(n))
    data, bootstrap = (members, torch.randn(n, dtype=torch.float64) * 2, target), Bootstrap(3, 0)

    def loss(theta, x, logit, y):
        return -torch.nn.functional.logsigmoid((2 * y - 1) * (logit + x @ theta))

    expected = batched_gaps(ConvexRisk(loss, data, torch.arange(n), 5, ridge), bootstrap)
    assert batched_gaps(LogisticOffsets(*data, torch.arange(n), ridge), bootstrap) == pytest.approx(expected, abs=1e-10)


def test_fit_and_bounds_for_a_users_loss():
    x = torch.nn.functional.normalize(torch.randn(200, 3, dtype=torch.float64))
    y = (torch.rand(200) < (3 * x[:, 0]).sigmoid()).double()
    with torch.inference_mode():
        fit = fit_erm(logistic, (x.clone(), y.clone()), 3, ridge=0.05, lipschitz=1.0, smoothness=0.25, n_bootstrap=10)
    sklearn = LogisticRegression(C=1 / (0.05 * 200), fit_intercept=False, tol=1e-12).fit(x, y)
    assert fit.theta == pytest.approx(sklearn.coef_[0], abs=1e-6)
    assert 0 < fit.beta < fit.beta_bound == pytest.approx(2 / (0.05 * 201))
    assert all(beta < bound for beta, bound in zip(fit.gradient_beta, fit.gradient_beta_bound, strict=True))
    assert ERMFit.from_json(fit.to_json()) == fit
    guarantees = [
        fit_erm(logistic, (x, y), 3, ridge=0.05, beta="bound", lipschitz=rho).guarantee
        for rho in (1.0, lambda x, y: x.norm(dim=1), None)
    ]
    assert (fit.guarantee, *guarantees) == ("estimated", "proved", "estimated", "estimated")
    with pytest.raises(ValueError, match="`lipschitz` is too small"):
        fit_erm(logistic, (x, y), 3, ridge=0.05, lipschitz=0.1)


def test_gamma_is_the_papers_and_moves_the_fit():
    y = torch.randn(50, dtype=torch.float64)
    fit = fit_erm(lambda theta, y: (theta[0] - y) ** 2 / 2, y, 1, conservative=True, beta="bound")
    assert fit.theta[0] == pytest.approx(float(y.mean()) - fit.gamma)
    left_out = (y.sum() - y) / 49 - fit.gamma - y
    assert fit.gamma == pytest.approx(float(left_out.abs().mean() + fit.gamma) / 51 / (1 - 2 / 51), rel=1e-5)
    assert fit.gradient_bound[0] < 0


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda theta, x: -torch.nn.functional.logsigmoid(theta[0] * x), "did not converge"),
        (lambda theta, x: theta[0] * x, "did not converge"),
        (lambda theta, x: -((theta[0] - x) ** 2), "curves downward"),
        (lambda theta, x: (theta[0] - x).abs(), "did not converge|no curvature"),
        (lambda theta, x: (theta - x) ** 2, "scalar tensor"),
    ],
)
def test_a_fit_that_cannot_converge_says_so(loss, message):
    with pytest.raises(ValueError, match=message):
        fit_erm(loss, torch.rand(11) + 1, 1, n_bootstrap=2)


@pytest.mark.parametrize("link", ["identity", "logistic"])
def test_every_group_is_unbiased_after_debiasing(link):
    preds, target, groups = people(400)
    result = debias(preds, target, groups, group_names=NAMES, link=link, n_bootstrap=5)
    assert max(map(abs, result.bias_before)) > 0.1
    assert (result.predict(preds, groups).numpy() - target) @ groups == pytest.approx(np.zeros(5), abs=1e-8)
    assert np.dot(result.offsets, [1, 1, 1, -1, -1]) == pytest.approx(0, abs=1e-9)
    order, frame = np.random.default_rng(0).permutation(400), pd.DataFrame(groups, columns=NAMES)
    assert debias(preds[order], target[order], frame.iloc[order], link=link, n_bootstrap=5) == result
    restored = Debiasing.from_json(result.to_json())
    assert torch.equal(restored.predict(preds, frame[NAMES[::-1]]), result.predict(preds, groups))
    logits = debias(np.log(preds / (1 - preds)), target, groups, link=link, from_logits=True, beta="bound")
    assert logits.offsets == pytest.approx(result.offsets)


def test_a_users_loss_through_debias():
    data = people(200)
    closed_form = debias(*data, ridge=0.01, n_bootstrap=4)
    own = debias(*data, ridge=0.01, n_bootstrap=4, loss=lambda pred, target: (pred - target) ** 2 / 2)
    assert (*own.offsets, 2 * own.beta, *own.bias_bound) == pytest.approx(
        (*closed_form.offsets, closed_form.beta, *closed_form.bias_bound)
    )


def test_bias_bounds_hold_and_the_conservative_fit_errs_on_one_side():
    population, biases = people(200_000), {False: [], True: []}
    preds, target, groups = population
    gram, raw, sizes = groups.T @ groups, (preds - target) @ groups, groups.sum(0)
    for start in range(0, 60_000, 600):
        sample = [part[start : start + 600] for part in population]
        for conservative, found in biases.items():
            result = debias(*sample, conservative=conservative, beta="bound")
            found.append((raw + gram @ result.offsets) / sizes)
    assert result.direction == pytest.approx((1, 1, 1, 1.5, 1.5))
    assert np.array(result.bias_after) * result.group_sizes / 600 == pytest.approx(
        -result.gamma * np.array(result.direction)
    )
    plain, lowered = (np.array(found) for found in biases.values())
    assert (lowered.mean(0) + 3 * lowered.std(0) / 10 < 0).all()
    assert not (plain.mean(0) + 3 * plain.std(0) / 10 < 0).all()
    last = debias(*sample, beta="bound")
    assert (np.abs(plain.mean(0)) < last.bias_bound).all()
    eigenvalue = np.linalg.eigvalsh(sample[2].T @ sample[2] / 600)[1]
    residual = np.abs(last.predict(sample[0], sample[2]).numpy() - sample[1]).mean()
    share = sample[2][:, 0].mean()
    loose = bounds.group_bias_bound(600, num_groups=5, mean_abs_residual=residual, eigenvalue=eigenvalue, share=share)
    assert last.bias_bound[0] == pytest.approx(loose * 2**1.5 / 5**1.5, rel=0.02)


def test_bad_groups_are_named():
    preds, target, groups = people(200)
    named = dict(zip(NAMES, groups.T, strict=True))
    result = debias(preds, target, named)
    cases = [
        (lambda: debias(preds, target, {**named, "rare": np.zeros(200)}), r"No calibration example is in.*'rare'"),
        (lambda: result.predict(preds, {**named, "new": np.ones(200)}), r"'new'.*not among those calibrated"),
        (lambda: result.predict(preds, {"a": named["a"]}), "lacks"),
        (lambda: result.predict([0.5], [[0, 0, 0, 1, 0]]), r"unseen group"),
        (lambda: result.predict([0.5], [[0, 0, 0, 0, 0]]), "no group at all"),
        (lambda: result.predict([np.nan], groups[:1]), "1 values that are NaN"),
        (lambda: debias(preds, target, groups.argmax(1)), "one_hot"),
        (lambda: debias(preds, target, groups * 2), "only 0 and 1"),
        (lambda: debias(preds * 9, target, groups, link="logistic"), "from_logits"),
        (lambda: debias(preds, target * 2, groups, link="logistic"), r"in \[0, 1\]"),
        (lambda: debias(preds, groups[:, 0], groups, link="logistic"), r"did not converge.*`ridge`"),
        (lambda: debias(preds[:12], target[:12], groups[:12], conservative=True), "sample is too small"),
    ]
    for call, message in cases:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(CalibrationWarning, match="fewer than 30"):
        debias(preds[:40], target[:40], groups[:40])
    with pytest.warns(CalibrationWarning) as caught:
        debias(preds, target, {**named, "rare": np.arange(200) < 2})
    assert any("says nothing" in str(one.message) for one in caught)
    with pytest.warns(CalibrationWarning, match="from_logits=True"):
        debias(preds * 20 - 8, target, groups)
