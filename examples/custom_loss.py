"""Control a loss of your own: the chance that a case gets more than one false alarm. The data is synthetic."""

import torch

from lightning_crc import CustomLoss, calibrate


def several_false_alarms(preds, target, thresholds):
    """From (N, findings) scores and labels, and (m,) thresholds, to (N, m) losses."""
    false_alarms = (preds[:, :, None] > thresholds) & (target[:, :, None] == 0)
    return (false_alarms.sum(1) > 1).float()


def cases(n):
    target = (torch.rand(n, 20) < 0.2).long()
    return 3 * target - 2 + 1.5 * torch.randn(n, 20), target


if __name__ == "__main__":
    torch.manual_seed(0)
    # At the last threshold nothing is flagged, so the loss is zero there for every case.
    loss = CustomLoss(several_false_alarms, safe_end="last")
    loss.update(*cases(1000))
    calibration = calibrate(loss, alpha=0.1, method="proved")

    logits, target = cases(5000)
    false_alarms = (calibration.predict(logits) & (target == 0)).sum(1)
    print(calibration)
    print(f"Held-out risk: {(false_alarms > 1).float().mean():.4f}")
