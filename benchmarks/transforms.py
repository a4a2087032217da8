"""What subtracting a share of each image's highest logit does to the false flags, at a fixed FNR.

Run ``python -m benchmarks.transforms`` with LIGHTNING_CRC_DATA set. It prints the table of docs/transforms.md.
"""

import torch

from benchmarks.data import unet
from lightning_crc import FDRLoss, FNRLoss, calibrate

ALPHA = 0.05
SPLITS = 40
SHARES = (0.0, 0.5)


def measure(scores: torch.Tensor, masks: torch.Tensor) -> torch.Tensor:
    """The test FNR and FDR of each random split into halves, with the shape (SPLITS, 2)."""
    misses = FNRLoss()(scores, masks)
    false_flags = FDRLoss()(scores, masks)
    generator = torch.Generator().manual_seed(0)
    risks = []
    for _ in range(SPLITS):
        held, test = torch.randperm(len(scores), generator=generator).chunk(2)
        calibration = calibrate(misses.select(held), ALPHA, method="proved")
        risks.append([calibration.evaluate(curves.select(test)).risk for curves in (misses, false_flags)])
    return torch.tensor(risks)


def main() -> None:
    logits, masks = unet()
    highest = logits.amax(dim=(-2, -1), keepdim=True)
    print("| Share subtracted | Test FNR | Test FDR |\n|---|---|---|")
    for share in SHARES:
        risks = measure(logits - share * highest, masks)
        cells = [f"{risk.mean():.3f} ± {risk.std():.3f}" for risk in risks.T]
        print(f"| {share} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
