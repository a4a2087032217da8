"""Train a transformers classifier whose sets of labels miss the true one 5% of the time on average.

    python examples/transformers_classifier.py

The model is a small ViT made from a config, and the data is scikit-learn's digits, so nothing is downloaded. A model
from `from_pretrained` takes its place in the same way. It needs `pip install transformers scikit-learn`.
"""

import argparse

import lightning as L
import torch
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, StackDataset, random_split
from transformers import ViTConfig, ViTForImageClassification

from lightning_crc import ConformalRiskControl, MiscoverageLoss, load_calibration


class Classifier(L.LightningModule):
    def __init__(self):
        super().__init__()
        sizes = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 2, "num_attention_heads": 4}
        config = ViTConfig(image_size=8, patch_size=4, num_channels=1, num_labels=10, initializer_range=0.2, **sizes)
        self.network = ViTForImageClassification(config)

    def forward(self, **inputs):
        return self.network(**inputs)

    def training_step(self, batch, batch_idx):
        return self(**batch).loss

    def validation_step(self, batch, batch_idx):
        # The callback watches this call, and takes the `logits` of its result.
        self.log("val_loss", self(**batch).loss, prog_bar=True)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=0.003)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--epochs", type=int, default=15)
    parser.add_argument("--alpha", type=float, default=0.05)
    args = parser.parse_args()

    L.seed_everything(0, verbose=False)
    digits = load_digits()
    pixels = torch.tensor(digits.images[:, None] / 8 - 1, dtype=torch.float32)
    data = StackDataset(pixel_values=pixels, labels=torch.tensor(digits.target))
    train, val, test = random_split(data, [500, 700, 597])

    # The validation set steers nothing here, so it is fit to calibrate on.
    control = ConformalRiskControl(MiscoverageLoss(), alpha=args.alpha)
    trainer = L.Trainer(max_epochs=args.epochs, devices=1, callbacks=[control], enable_model_summary=False)
    trainer.fit(Classifier(), DataLoader(train, 32, shuffle=True), DataLoader(val, 256))

    path = trainer.checkpoint_callback.best_model_path
    calibration = load_calibration(path)
    classify = calibration.wrap(Classifier.load_from_checkpoint(path, map_location="cpu"))
    batch = data[test.indices]
    with torch.no_grad():
        sets = classify(pixel_values=batch["pixel_values"])
    missed = ~sets.gather(1, batch["labels"][:, None])
    print(calibration)
    print(f"Held-out miscoverage: {missed.float().mean():.4f} on {len(missed)} images")
    print(f"Held-out set size: {sets.sum(1).float().mean():.4f}")


if __name__ == "__main__":
    main()
