"""Add label sets with 95% coverage to a checkpoint that was trained without the callback."""

import lightning as L
from classifier import Classifier, Digits

from lightning_crc import MiscoverageLoss, calibrate_model, load_calibration, save_calibration

if __name__ == "__main__":
    L.seed_everything(0)
    data = Digits()
    trainer = L.Trainer(max_epochs=15, devices=1)
    trainer.fit(Classifier(), data.train_dataloader())
    path = trainer.checkpoint_callback.best_model_path

    model = Classifier.load_from_checkpoint(path, map_location="cpu").eval()
    save_calibration(calibrate_model(model, data.val_dataloader(), MiscoverageLoss(), alpha=0.05), path)

    calibration = load_calibration(path)
    pixels, labels = data.test[:]
    sets = calibration.predict(model(pixels))
    print(calibration)
    print(f"Held-out miscoverage: {1 - sets.gather(1, labels[:, None]).float().mean():.4f}")
    print(f"Held-out set size: {sets.sum(1).float().mean():.2f}")
