"""Known values on public model outputs. A risk is a mean over draws, so it is allowed 0.003."""

import numpy as np
import pytest
import torch

from benchmarks import data
from benchmarks.validity import mask_tasks, selective_task, study
from lightning_crc import IoULoss, MiscoverageLoss, calibrate, debias

pytestmark = pytest.mark.usefixtures("data_dir", "quiet")


@pytest.mark.parametrize(
    ("n", "beta", "crc", "corrected"),
    [(200, 0.0055, (0.105, 0.744), (0.097, 0.721)), (1000, 0.0011, (0.101, 0.740), (0.099, 0.736))],
)
def test_imagenet(n, beta, crc, corrected):
    task = selective_task("ImageNet", data.imagenet())
    for method, (risk, acceptance) in {"crc": crc, "crc-c": corrected}.items():
        result = study(task, method, n, 600)
        assert result.risk == pytest.approx(risk, abs=0.003)
        assert result.usefulness == pytest.approx(acceptance, abs=0.01)
    assert result.beta == pytest.approx(beta, rel=0.15)


def test_imagenet_learn_then_test_keeps_most_predictions():
    result = study(selective_task("ImageNet", data.imagenet()), "ltt", 1000, 400)
    assert result.usefulness >= 0.66
    assert result.misses <= 0.1


def test_pranet():
    task = mask_tasks("PraNet", data.pranet(), 0.2, thresholds=1001, from_logits=False)[0]
    results = {method: study(task, method, 500, 300, 100) for method in ("crc", "crc-c", "certified", "ltt")}
    risks = {method: result.risk for method, result in results.items()}
    assert risks == pytest.approx({"crc": 0.201, "crc-c": 0.201, "certified": 0.185, "ltt": 0.167}, abs=0.003)
    assert results["crc-c"].beta == pytest.approx(0.00004, abs=0.00002)


def test_unet():
    task = mask_tasks("U-Net", data.unet(), 0.1, thresholds=1001)[0]
    expected = {"crc": (0.100, 0.77), "crc-c": (0.100, 0.77), "certified": (0.088, 0.74), "ltt": (0.074, 0.71)}
    results = {method: study(task, method, 500, 100) for method in expected}
    for method, (risk, recall) in expected.items():
        assert results[method].risk == pytest.approx(risk, abs=0.003)
        assert results[method].usefulness == pytest.approx(recall, abs=0.01)
    assert results["crc-c"].beta == pytest.approx(0.0002, abs=0.0001)


def test_the_proofs_cost_almost_nothing():
    task = mask_tasks("U-Net", data.unet(), 0.1)[0]
    # 0.097 is about 0.0005 from the expected risk, so the standard error must be well below that.
    assert 0.097 <= study(task, "proved", 500, 1500).risk <= 0.1
    proved, plain, gaffke = (study(task, method, 500, 300) for method in ("proved", "crc", "gaffke"))
    assert proved.usefulness >= plain.usefulness - 0.005
    assert gaffke.risk == pytest.approx(0.089, abs=0.003)
    assert gaffke.usefulness >= 0.74
    accepting = study(selective_task("ImageNet", data.imagenet()), "proved", 200, 1000)
    assert accepting.risk == pytest.approx(0.097, abs=0.003)
    assert accepting.usefulness >= 0.72


def test_unet_least_iou_loss():
    curves, rng = IoULoss(thresholds=1001)(*data.unet()), np.random.default_rng(0)
    assert 1 - curves.losses.mean(0).min() == pytest.approx(0.712, abs=0.001)
    results = [calibrate(curves.select(rng.integers(700, size=500)), n_bootstrap=200) for _ in range(12)]
    assert 0.0003 <= np.mean([result.beta for result in results]) <= 0.0006


def test_the_default_grid_resolves_an_overconfident_model():
    logits, masks = data.unet()

    def recall(scale, **settings):
        return study(mask_tasks("U-Net", (logits * scale, masks), 0.1, **settings)[0], "crc-c", 500, 40).usefulness

    assert abs(recall(4) - recall(1)) < 0.015
    assert recall(4, thresholds=1001) < 0.6


def test_label_sets_on_cifar_equal_split_conformal_prediction(data_dir):
    with np.load(data_dir / "cifar10_probs.npz") as file:
        probabilities, labels = (
            torch.from_numpy(file["probs"][:2000]).float(),
            torch.from_numpy(file["labels"][:2000]).long(),
        )
    rule = calibrate(MiscoverageLoss(from_logits=False)(probabilities, labels), 0.03)
    quantile = probabilities[range(2000), labels].sort().values[int(0.03 * 2001) - 1]
    assert 0 < quantile.logit() - torch.tensor(rule.threshold).logit() <= 1 / 32


def test_compas():
    scores, outcomes, groups = data.compas()
    assert len(scores) == 6787
    whole = debias(scores, outcomes, groups, beta="bound")
    assert whole.bias_before == pytest.approx((-0.112, -0.123, -0.081, -0.122, -0.076), abs=0.0006)
    first = debias(scores[:1000], outcomes[:1000], groups[:1000], n_bootstrap=1000)
    assert first.beta == pytest.approx(0.00185, abs=0.00003)
    assert max(first.gradient_beta) < 1e-4
    rng, biases = np.random.default_rng(0), []
    for _ in range(1000):
        chosen = rng.integers(6787, size=1000)
        fit = debias(scores[chosen], outcomes[chosen], groups[chosen], beta="bound")
        biases.append((fit.predict(scores, groups).numpy() - outcomes) @ groups / groups.sum(0))
    assert np.abs(np.mean(biases, 0)).max() < 0.003
