"""Train a digit classifier that abstains when unsure, so that 5% of its answers are wrong on average."""

import lightning as L
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

from lightning_crc import ConformalRiskControl, SelectiveLoss, load_calibration


class Classifier(L.LightningModule):
    def __init__(self, hidden: int = 64):
        super().__init__()
        self.save_hyperparameters()
        self.network = nn.Sequential(nn.Linear(64, hidden), nn.ReLU(), nn.Linear(hidden, 10))

    def forward(self, pixels):
        return self.network(pixels)

    def training_step(self, batch, batch_idx):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        return self(batch[0]), batch[1]

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


class Digits(L.LightningDataModule):
    def __init__(self):
        super().__init__()
        pixels, labels = load_digits(return_X_y=True)
        data = TensorDataset(torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(labels))
        self.train, self.val, self.test = random_split(data, [80, 900, 817], torch.Generator().manual_seed(0))

    def train_dataloader(self):
        return DataLoader(self.train, 16, shuffle=True)

    def val_dataloader(self):
        return DataLoader(self.val, 256)

    def test_dataloader(self):
        return DataLoader(self.test, 256)


if __name__ == "__main__":
    L.seed_everything(0)
    data = Digits()
    # The validation set steers nothing here, so it is fit to calibrate on.
    control = ConformalRiskControl(SelectiveLoss(), alpha=0.05)
    # Every checkpoint is calibrated. After one epoch no threshold meets α yet, and that would be a warning.
    trainer = L.Trainer(max_epochs=15, check_val_every_n_epoch=5, devices=1, callbacks=[control])
    trainer.fit(Classifier(), datamodule=data)

    path = trainer.checkpoint_callback.best_model_path
    model, calibration = Classifier.load_from_checkpoint(path, map_location="cpu").eval(), load_calibration(path)
    pixels, labels = data.test[:]
    answers = calibration.predict(model(pixels))
    answered = answers != -1
    print(calibration)
    print(f"Held-out acceptance: {answered.float().mean():.4f}")
    print(f"Held-out error: {(answers != labels)[answered].float().mean():.4f}")
