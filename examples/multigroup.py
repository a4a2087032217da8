"""Remove a regressor's bias in overlapping groups that it never sees. The data is synthetic."""

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_crc import MultigroupDebias, load_calibration

GROUPS = ["site A", "site B", "over 65"]


def patients(n):
    features, site, older = torch.randn(n, 4), torch.rand(n) < 0.5, torch.rand(n) < 0.3
    outcome = features.sum(1) + 0.8 * site - 0.6 * older + 0.3 * torch.randn(n)
    return TensorDataset(features, outcome, torch.stack([site, ~site, older], 1))


class Regressor(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(4, 1)

    def forward(self, features):
        return self.linear(features)[:, 0]

    def training_step(self, batch, batch_idx):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        features, outcome, groups = batch
        return self(features), outcome, groups

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.05)


if __name__ == "__main__":
    L.seed_everything(0)
    trainer = L.Trainer(max_epochs=3, devices=1, callbacks=[MultigroupDebias(group_names=GROUPS)])
    trainer.fit(Regressor(), DataLoader(patients(1000), 32, shuffle=True), DataLoader(patients(2000), 256))

    path = trainer.checkpoint_callback.best_model_path
    model, debiasing = Regressor.load_from_checkpoint(path, map_location="cpu").eval(), load_calibration(path)
    features, outcome, groups = patients(5000)[:]
    raw = model(features).detach()
    print(debiasing)
    for name, members in zip(GROUPS, groups.T, strict=True):
        before, after = ((preds - outcome)[members].mean() for preds in (raw, debiasing.predict(raw, groups)))
        print(f"Held-out bias of {name}: {after:+.4f} (before: {before:+.4f})")
