"""Train an smp U-Net on a folder of images and masks, and control its false discovery rate.

    python examples/segment_folder.py kvasir_seg --size 128 --split 300 500 200

The folder holds images/ and masks/, with the same names in both. Masks are black and white.
"""

import argparse
from pathlib import Path

import lightning as L
import segmentation_models_pytorch as smp
import torch
from PIL import Image, ImageOps
from torch.utils.data import DataLoader, TensorDataset, random_split
from torchvision.transforms.functional import pil_to_tensor

from lightning_crc import ConformalRiskControl, FDRLoss, load_calibration


class Segmenter(L.LightningModule):
    def __init__(self, pretrained=False):
        super().__init__()
        self.network = smp.Unet("tu-resnet18.a1_in1k", encoder_weights=True if pretrained else None)

    def forward(self, images):
        return self.network((images - 0.45) / 0.225)

    def training_step(self, batch, batch_idx):
        axes = [axis for axis in (-1, -2) if torch.rand(()) < 0.5]
        images, masks = (part.flip(axes) for part in batch)
        return torch.nn.functional.binary_cross_entropy_with_logits(self(images), masks.float())

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-3, self.trainer.estimated_stepping_batches)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def read_folder(folder, size):
    def by_name(part):
        return {path.stem: path for path in sorted((folder / part).glob("[!.]*"))}

    def read(path, mode):
        with Image.open(path) as image:
            return pil_to_tensor(ImageOps.exif_transpose(image).convert(mode).resize((size, size), Image.BILINEAR))

    images, masks = by_name("images"), by_name("masks")
    if not images or images.keys() - masks.keys():
        raise SystemExit(f"{folder} needs images/, and masks/ with a mask for each: {images.keys() - masks.keys()}")
    targets = torch.stack([read(masks[name], "L") for name in images]) > 127
    if not targets.any():
        raise SystemExit("No mask has any white. For other kinds of mask, use the lightning-crc command.")
    return TensorDataset(torch.stack([read(path, "RGB") for path in images.values()]) / 255, targets)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--split", type=int, nargs=3, default=[300, 500, 200], metavar=("TRAIN", "CALIBRATE", "TEST"))
    parser.add_argument("--epochs", type=int, default=12)
    parser.add_argument("--alpha", type=float, default=0.1)
    parser.add_argument("--from-scratch", action="store_true", help="download no encoder weights")
    args = parser.parse_args()

    L.seed_everything(0, verbose=False)
    data = read_folder(args.folder, args.size)
    if sum(args.split) > len(data):
        parser.error(f"--split asks for {sum(args.split)} images, but there are {len(data)}")
    train, calibrate, test, _ = random_split(data, [*args.split, len(data) - sum(args.split)])

    control = ConformalRiskControl(FDRLoss(), alpha=args.alpha, dataloader=DataLoader(calibrate, 16))
    trainer = L.Trainer(max_epochs=args.epochs, devices=1, callbacks=[control], enable_model_summary=False)
    trainer.fit(Segmenter(pretrained=not args.from_scratch), DataLoader(train, 16, shuffle=True))

    path = trainer.checkpoint_callback.best_model_path
    model, calibration = Segmenter.load_from_checkpoint(path, map_location="cpu").eval(), load_calibration(path)
    loss, recalls = FDRLoss(), []
    with torch.no_grad():
        for images, masks in DataLoader(test, 16):
            logits = model(images)
            loss.update(logits, masks)
            recalls.append((calibration.predict(logits) & masks).sum((1, 2, 3)) / masks.sum((1, 2, 3)))
    met = calibration.evaluate(loss)
    print(calibration)
    print(f"Held-out FDR: {met.risk:.4f} (standard error {met.stderr:.4f}) on {met.n} images")
    print(f"Held-out recall: {torch.cat(recalls).nanmean():.4f}")


if __name__ == "__main__":
    main()
