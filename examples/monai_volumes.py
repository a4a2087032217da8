"""Train a MONAI 3-D U-Net that misses 10% of a hippocampus on average, with sliding windows.

    python examples/monai_volumes.py Task04_Hippocampus

The folder is task 4 of the Medical Segmentation Decathlon, or any with images/ and labels/ of NIfTI files. Each volume
counts as one example, so the guarantee needs them to be of different people. It needs `pip install monai nibabel`.
"""

import argparse
from pathlib import Path

import lightning as L
import torch
from monai import transforms
from monai.data import DataLoader, Dataset
from monai.inferers import sliding_window_inference
from monai.losses import DiceCELoss
from monai.networks.nets import UNet

from lightning_crc import ConformalRiskControl, FNRLoss, load_calibration

KEYS = ("image", "label")
WINDOW = (32, 32, 32)


def in_windows(model, volumes):
    return sliding_window_inference(volumes, WINDOW, sw_batch_size=4, predictor=model)


class Segmenter(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = UNet(3, in_channels=1, out_channels=1, channels=(8, 16, 32), strides=(2, 2), num_res_units=1)
        self.criterion = DiceCELoss(sigmoid=True)

    def forward(self, windows):
        return self.network(windows)

    def training_step(self, batch, batch_idx):
        return self.criterion(self(batch["image"]), batch["label"])

    def validation_step(self, batch, batch_idx):
        logits = in_windows(self, batch["image"])
        self.log("val_loss", self.criterion(logits, batch["label"]), batch_size=1, prog_bar=True)
        # These are not the scores of one call of `forward`, so the step hands them to the callback.
        return {"preds": logits, "target": batch["label"]}

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


class Volumes(L.LightningDataModule):
    def __init__(self, files, sizes):
        super().__init__()
        read = transforms.Compose(
            [
                transforms.LoadImaged(KEYS, ensure_channel_first=True),
                transforms.NormalizeIntensityd("image"),
                transforms.Lambdad("label", lambda label: (label > 0).float()),  # The head and the body as one.
            ]
        )
        chosen = torch.randperm(len(files))[: sum(sizes)].split(sizes)
        self.train, self.val, self.calibration, self.test = ([read(files[i]) for i in part] for part in chosen)

    def train_dataloader(self):
        crop = transforms.Compose([transforms.SpatialPadd(KEYS, WINDOW), transforms.RandSpatialCropd(KEYS, WINDOW)])
        return DataLoader(Dataset(self.train, crop), batch_size=4, shuffle=True)

    # Whole volumes differ in size, so these give one at a time.
    def val_dataloader(self):
        return DataLoader(Dataset(self.val))

    def calibration_dataloader(self):
        return DataLoader(Dataset(self.calibration))

    def test_dataloader(self):
        return DataLoader(Dataset(self.test))


def find_files(folder):
    ending = "Tr" if (folder / "labelsTr").is_dir() else ""
    labels = sorted((folder / f"labels{ending}").glob("[!.]*.nii*"))
    return [{"image": folder / f"images{ending}" / label.name, "label": label} for label in labels]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parts = ("TRAIN", "VALIDATE", "CALIBRATE", "TEST")
    parser.add_argument("--split", type=int, nargs=4, default=[90, 10, 100, 60], metavar=parts)
    parser.add_argument("--epochs", type=int, default=12)
    parser.add_argument("--alpha", type=float, default=0.1)
    args = parser.parse_args()

    L.seed_everything(0, verbose=False)
    files = find_files(args.folder)
    if sum(args.split) > len(files):
        parser.error(f"--split asks for {sum(args.split)} volumes, but {args.folder} has labels for {len(files)}")
    data = Volumes(files, args.split)

    control = ConformalRiskControl(FNRLoss(), alpha=args.alpha, dataloader="calibration_dataloader")
    trainer = L.Trainer(max_epochs=args.epochs, devices=1, callbacks=[control], enable_model_summary=False)
    trainer.fit(Segmenter(), datamodule=data)

    path = trainer.checkpoint_callback.best_model_path
    calibration = load_calibration(path)
    segment = calibration.wrap(Segmenter.load_from_checkpoint(path, map_location="cpu"), scores=in_windows)
    missed, precision = [], []
    with torch.no_grad():
        for batch in data.test_dataloader():
            flagged, truth = segment(batch["image"]), batch["label"].as_tensor().bool()
            missed.append((truth & ~flagged).sum() / truth.sum().clamp(min=1))
            precision.append((truth & flagged).sum() / flagged.sum().clamp(min=1))
    missed, precision = torch.stack(missed), torch.stack(precision)
    stderr = missed.std() / len(missed) ** 0.5
    print(calibration)
    print(f"Held-out FNR: {missed.mean():.4f} (standard error {stderr:.4f}) on {len(missed)} volumes")
    print(f"Held-out precision: {precision.mean():.4f}")


if __name__ == "__main__":
    main()
