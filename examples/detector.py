"""Train a torchvision detector, and choose the confidence above which 10% of an image's boxes are false on average.

    python examples/detector.py

The model is a small Faster R-CNN, and the images are drawn here, so nothing is downloaded. A model such as
`fasterrcnn_resnet50_fpn` takes its place in the same way. It needs `pip install torchvision`.
"""

import argparse

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader, random_split
from torchvision.models.detection import FasterRCNN
from torchvision.models.detection.anchor_utils import AnchorGenerator
from torchvision.models.detection.faster_rcnn import FastRCNNPredictor, TwoMLPHead
from torchvision.ops import Conv2dNormActivation, MultiScaleRoIAlign

from lightning_crc import ConformalRiskControl, FDRLoss, FNRLoss, load_calibration

SQUARE = 1  # The label 0 is the background.
DISC = 2


def draw_scene():
    """Give a noisy image with one to three shapes, some of them faint, and their boxes."""
    height, width = torch.randint(48, 65, (2,)).tolist()
    image = 0.3 + 0.15 * torch.randn(3, height, width)
    labels = torch.randint(SQUARE, DISC + 1, (int(torch.randint(1, 4, ())),))
    boxes = []
    for label in labels:
        size = int(torch.randint(12, 22, ()))
        left = int(torch.randint(width - size, ()))
        top = int(torch.randint(height - size, ()))
        shape = torch.ones(size, size)
        if label == DISC:
            squares = torch.linspace(-1, 1, size) ** 2
            shape = (squares[:, None] + squares <= 1).float()
        image[:, top : top + size, left : left + size] += shape * (0.05 + 0.4 * torch.rand(()))
        boxes.append([left, top, left + size, top + size])
    return image, {"boxes": torch.tensor(boxes, dtype=torch.float32), "labels": labels}


def collate(scenes):
    """Images of different sizes cannot be stacked, so a batch is a tuple of images and a tuple of targets."""
    return tuple(zip(*scenes, strict=True))


class Detector(L.LightningModule):
    def __init__(self):
        super().__init__()
        backbone = nn.Sequential(
            Conv2dNormActivation(3, 16, stride=2),
            Conv2dNormActivation(16, 32, stride=2),
            Conv2dNormActivation(32, 32),
        )
        backbone.out_channels = 32
        self.model = FasterRCNN(
            backbone,
            min_size=64,
            max_size=64,
            rpn_anchor_generator=AnchorGenerator(((16,),), ((1.0,),)),
            rpn_post_nms_top_n_train=24,
            rpn_post_nms_top_n_test=12,
            box_roi_pool=MultiScaleRoIAlign(["0"], output_size=5, sampling_ratio=1),
            box_head=TwoMLPHead(32 * 5 * 5, 64),
            box_predictor=FastRCNNPredictor(64, num_classes=3),
            box_score_thresh=0.0,  # The calibrated threshold takes its place.
        )

    def forward(self, images):
        return self.model(images)

    def training_step(self, batch, batch_idx):
        images, targets = batch
        return sum(self.model(images, targets).values())

    def validation_step(self, batch, batch_idx):
        images, _ = batch
        self(images)  # The callback watches this call, and takes the targets from the batch.

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=0.003)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--split", type=int, nargs=3, default=[2000, 500, 1000], metavar=("TRAIN", "VAL", "TEST"))
    parser.add_argument("--epochs", type=int, default=6)
    parser.add_argument("--alpha", type=float, default=0.1)
    args = parser.parse_args()

    L.seed_everything(0, verbose=False)
    train, val, test = random_split([draw_scene() for _ in range(sum(args.split))], args.split)

    # The validation set steers nothing here, so it is fit to calibrate on.
    control = ConformalRiskControl(FDRLoss(task="detection"), alpha=args.alpha)
    trainer = L.Trainer(max_epochs=args.epochs, devices=1, callbacks=[control], enable_model_summary=False)
    train_loader = DataLoader(train, 8, shuffle=True, collate_fn=collate)
    trainer.fit(Detector(), train_loader, DataLoader(val, 32, collate_fn=collate))

    path = trainer.checkpoint_callback.best_model_path
    calibration = load_calibration(path)
    model = Detector.load_from_checkpoint(path, map_location="cpu").eval()
    false_boxes = FDRLoss(task="detection")
    misses = FNRLoss(task="detection")
    with torch.no_grad():
        for images, targets in DataLoader(test, 32, collate_fn=collate):
            found = model(images)
            false_boxes.update(found, targets)
            misses.update(found, targets)
        [kept] = calibration.wrap(model)([test[0][0]])

    held_out = calibration.evaluate(false_boxes)
    print(calibration)
    print(f"Held-out FDR: {held_out.risk:.4f} (standard error {held_out.stderr:.4f}) on {held_out.n} images")
    print(f"Held-out FNR: {calibration.evaluate(misses).risk:.4f}")
    print(f"Boxes kept in the first image: {kept['boxes'].round().int().tolist()}")


if __name__ == "__main__":
    main()
