"""The plots, checked by the data that they draw."""

import sys

import numpy as np
import pytest
import torch

from lightning_crc import FDRLoss, FNRLoss, LossCurves, SelectiveOutcomes, calibrate, debias, plots


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


@pytest.fixture(scope="module")
def curves():
    torch.manual_seed(0)
    target = (torch.rand(200, 30) < 0.4).long()
    preds = 2 * target - 1 + torch.randn(200, 30)
    return FDRLoss()(preds, target), FNRLoss()(preds, target), preds, target


def test_loss_curves_draw_each_class_s_mean_over_its_labelled_examples():
    losses = [[[1.0, 0], [0.5, 0]], [[0.0, 0], [1.0, 0]]]
    _, ax = plots.loss_curves(LossCurves([0.5, 1.0], losses, labelled=[[1, 1], [1, 0]]))
    assert [data.tolist() for data in lines(ax).values()] == [[[0.5, 0.5], [1, 0]]] * 2


def test_selective_curves_never_split_ties():
    outcomes = SelectiveOutcomes([0.9, 0.7, 0.7, 0.6], [1, 0, 1, 0])
    np.testing.assert_allclose(plots.tradeoff(outcomes)[1].lines[0].get_xydata(), [[0.25, 0], [0.75, 1 / 3], [1, 0.5]])
    np.testing.assert_allclose(plots.loss_curves(outcomes)[1].lines[0].get_xdata(), [0.7, 0.6, 0])


def test_risk_curve_marks_alpha_and_every_threshold(curves):
    calibrations = [calibrate(curves[0], 0.1, method=method, n_bootstrap=20) for method in ("crc", "ltt")]
    drawn = lines(plots.risk_curve(calibrations)[1])
    assert drawn["α = 0.1"][:, 1].tolist() == [0.1, 0.1]
    for each in calibrations:
        assert drawn[f"{each.method}: threshold {each.threshold:.4g}"].tolist() == [
            [each.threshold, each.empirical_risk]
        ]


@pytest.mark.parametrize("threshold", [1e-9, 1 - 1e-9])
def test_a_threshold_in_a_tail_is_inside_the_axes(threshold):
    calibration = calibrate(LossCurves([0, threshold, 1], [[1.0, 0.01, 0]] * 100), 0.1, method="certified")
    fig, ax = plots.risk_curve(calibration)
    fig.canvas.draw()
    assert 0.05 < (ax.transScale + ax.transLimits).transform((threshold, 0))[0] < 0.96


def test_tradeoff_marks_the_recall_of_the_rule(curves):
    fdr, fnr, preds, target = curves
    calibration = calibrate(fdr, 0.1, method="certified")
    recall = ((calibration.predict(preds) * target).sum(1) / target.sum(1)).mean()
    drawn = lines(plots.tradeoff(fdr, calibration, misses=fnr)[1])
    np.testing.assert_allclose(drawn["certified"], [[recall, calibration.empirical_risk]], rtol=1e-5)
    with pytest.raises(ValueError, match="same `thresholds`"):
        plots.tradeoff(fdr, misses=FNRLoss(thresholds=5)(preds, target))


def test_gaps_hold_every_bootstrap_set(curves):
    _, ax = plots.bootstrap_gaps(calibrate(curves[0], 0.1, n_bootstrap=37))
    assert ax.patches[0].get_data().values.sum() == 37
    with pytest.raises(ValueError, match="no bootstrap"):
        plots.bootstrap_gaps(calibrate(curves[0], 0.1, method="ltt"))


def test_overlays_colour_each_kind_of_pixel_as_the_legend_says():
    fig, [ax] = plots.mask_overlays([[[1, 1, 0, 0, 1]]], [[[1, 0, 1, 0, 255]]], ignore_index=255)
    [layer] = ax.images[1].get_array()
    assert [text.get_text() for text in fig.legends[0].texts] == ["found", "false discovery", "missed"]
    np.testing.assert_allclose(layer[:3, :3], [key.get_facecolor()[:3] for key in fig.legends[0].legend_handles])
    assert layer[3:, 3].tolist() == [0, 0]
    with pytest.raises(ValueError, match="must hold 0 and 1"):
        plots.mask_overlays([[[0.7]]], [[[1]]])


def test_group_bias_draws_the_bias_before():
    young = np.arange(100) < 50
    _, ax = debias(np.full(100, 0.5), young * 0.2 + 0.4, {"young": young, "old": ~young}).plot()
    np.testing.assert_allclose(lines(ax)["before"][:, 0], [-0.1, 0.1], atol=1e-6)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["young", "old"]


def test_without_matplotlib_the_error_says_how_to_install_it(monkeypatch, curves):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        with pytest.raises(ModuleNotFoundError, match="pip install matplotlib"):
            curves[0].plot()
