"""Tiny detectors of torchvision and transformers, their data, and the ways in which people write a step for one."""

import lightning.pytorch as pl
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.models import detection
from torchvision.models.detection.anchor_utils import AnchorGenerator
from torchvision.ops import MultiScaleRoIAlign, box_convert

from lightning_crc import FDRLoss, calibrate
from tests.libraries.common import generator_of

ALPHA = 0.6
WIDTH = 32  # The heads of FCOS need as many channels.
SIZES = {"min_size": 24, "max_size": 32}

# What `calibrate` rightly says of a detector that is hardly trained. A warning with any other line is still an error.
_OF_A_WEAK_DETECTOR = "only because they are empty|keeps nothing|has any loss|at the lowest score seen"
hardly_trained = pytest.mark.filterwarnings(f"ignore:(.*({_OF_A_WEAK_DETECTOR}).*\\n?)+$")


def new_loss():
    """An untrained detector has right boxes only at a low IoU."""
    return FDRLoss("detection", iou_threshold=0.1)


def scenes(split, count=9):
    """Give images of differing sizes with a bright box. Every fourth has no object."""
    generator = generator_of(split)
    examples = []
    for index in range(count):
        height, width, left, top = (int(torch.randint(low, low + 8, (), generator=generator)) for low in (24, 24, 0, 0))
        image = 0.3 * torch.rand(3, height, width, generator=generator)
        boxes = torch.tensor([[left, top, left + 14.0, top + 14]])[: index % 4]
        masks = torch.zeros(len(boxes), height, width, dtype=torch.uint8)
        masks[:, top : top + 14, left : left + 14] = 1
        target = {"boxes": boxes, "labels": torch.ones(len(boxes), dtype=torch.long), "masks": masks}
        examples.append(
            (image + 0.7 * masks.sum(0), target | {"owner": f"{split} {index // 2}", "share": 1 / (1 + index // 2 % 3)})
        )
    return examples


def as_tv_tensors(image, target):
    boxes = tv_tensors.BoundingBoxes(target["boxes"], format="XYXY", canvas_size=image.shape[-2:])
    return tv_tensors.Image(image), target | {"boxes": boxes, "masks": tv_tensors.Mask(target["masks"])}


def in_tuples(examples):
    return tuple(zip(*examples, strict=True))


def in_lists(examples):
    return [list(part) for part in in_tuples(examples)]


def loader(split, count=9, batch_size=3):
    """A batch has as many images as an image has channels, so that no length tells them apart."""
    return DataLoader(scenes(split, count), batch_size, collate_fn=in_tuples)


def backbone(norm=nn.Identity):
    network = nn.Sequential(nn.Conv2d(3, WIDTH, 8, stride=8), norm(WIDTH), nn.ReLU())
    network.out_channels = WIDTH
    return network


def anchors():
    return AnchorGenerator(((14,),), ((1.0,),))


def two_stages():
    return SIZES | {
        "rpn_anchor_generator": anchors(),
        "box_roi_pool": MultiScaleRoIAlign(["0"], 2, 1),
        "box_head": detection.faster_rcnn.TwoMLPHead(4 * WIDTH, 16),
        "box_predictor": detection.faster_rcnn.FastRCNNPredictor(16, 2),
    }


def faster_rcnn(norm=nn.Identity):
    return detection.FasterRCNN(backbone(norm), **two_stages())


def mask_rcnn():
    return detection.MaskRCNN(
        backbone(),
        mask_roi_pool=MultiScaleRoIAlign(["0"], 2, 1),
        mask_head=nn.Identity(),
        mask_predictor=detection.mask_rcnn.MaskRCNNPredictor(WIDTH, 4, 2),
        **two_stages(),
    )


def retinanet():
    return detection.RetinaNet(backbone(), 2, anchor_generator=anchors(), score_thresh=0.0, **SIZES)


def fcos():
    network = detection.FCOS(backbone(), 2, anchor_generator=anchors(), score_thresh=0.0, **SIZES)
    nn.init.constant_(network.head.regression_head.bbox_reg.bias, 0.5)  # Its boxes would start as points.
    return network


def ssdlite():
    head = detection.ssdlite.SSDLiteHead([WIDTH], [4], 2, nn.BatchNorm2d)
    boxes = detection.anchor_utils.DefaultBoxGenerator([[2]], scales=[0.4, 0.6])
    return detection.ssd.SSD(backbone(), boxes, (32, 32), 2, head=head)


NETWORKS = [faster_rcnn, mask_rcnn, retinanet, fcos, ssdlite]


def losses(module, images, targets):
    module.model.train()
    values = module.model(images, targets)
    module.model.eval()
    return values


def only_predicts(module, images, targets):
    module.model(images)


def predicts_with_targets(module, images, targets):
    module.model(images, targets)


def returns_pair(module, images, targets):
    return module.model(images), targets


def returns_dict(module, images, targets):
    return {"preds": module.model(images), "target": targets}


def returns_boxes(module, images, targets):
    return module.model(images)


def loss_before(module, images, targets):
    return losses(module, images, targets), module.model(images)


def loss_after(module, images, targets):
    module.model(images)
    return losses(module, images, targets)


def loss_instead(module, images, targets):
    module.train()  # And it stays so.
    return sum(module.model(images, targets).values())


def does_nothing(module, images, targets):
    pass


def calls_itself(module, images, targets):
    module.train()
    module(images, targets)
    module.eval()
    return module(images), targets


def calls_itself_for_a_loss(module, images, targets):
    module.train()
    return module(images, targets=targets)


STEPS = [
    only_predicts,
    predicts_with_targets,
    returns_pair,
    returns_dict,
    returns_boxes,
    loss_before,
    loss_after,
    loss_instead,
    does_nothing,
]


class WithoutForward(pl.LightningModule):
    def __init__(self, step=only_predicts, network=faster_rcnn):
        super().__init__()
        torch.manual_seed(0)
        self.model = network()
        self.step = step

    def training_step(self, batch, batch_idx):
        return sum(self.model(*batch).values())

    def validation_step(self, batch, batch_idx):
        return self.step(self, *batch)

    def test_step(self, batch, batch_idx):
        return self.step(self, *batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)


class Detector(WithoutForward):
    def forward(self, images, targets=None):
        return self.model(images, targets)


@torch.no_grad()
def filled(network, batches, **columns):
    """Fill a loss in a plain loop. ``columns`` names the targets' keys that hold the unit and the weight."""
    loss = new_loss()
    network.eval()
    device = next(network.parameters()).device
    for images, targets in batches:
        keywords = {name: [target[key] for target in targets] for name, key in columns.items()}
        loss.update(network([image.to(device) for image in images]), targets, **keywords)
    return loss


def by_hand(network, batches, **columns):
    return calibrate(filled(network, batches, **columns), ALPHA)


@torch.no_grad()
def yolos_boxes(model, batch):
    """Post-process without the library's help. There is one class, beside that for no object."""
    output = model.eval()(batch["pixel_values"].to(model.device))
    found = zip(box_convert(output.pred_boxes, "cxcywh", "xyxy"), output.logits.softmax(2)[..., 0], strict=True)
    return [{"boxes": boxes, "scores": scores, "labels": torch.zeros_like(scores).long()} for boxes, scores in found]


def yolos_by_hand(model):
    loss = FDRLoss("detection")
    for batch in yolos_loader("val"):
        corners = [box_convert(image["boxes"], "cxcywh", "xyxy") for image in batch["labels"]]
        objects = [{"boxes": boxes, "labels": torch.zeros(len(boxes))} for boxes in corners]
        loss.update(yolos_boxes(model, batch), objects)
    return calibrate(loss, 0.2)


class Yolos(pl.LightningModule):
    def __init__(self):
        from transformers import YolosConfig, YolosForObjectDetection

        super().__init__()
        torch.manual_seed(0)
        sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
        config = YolosConfig(image_size=[24, 24], patch_size=8, num_detection_tokens=2, num_labels=1, **sizes)
        config.initializer_range = 0.2
        self.model = YolosForObjectDetection(config)

    def forward(self, pixel_values, labels=None):
        return self.model(pixel_values=pixel_values, labels=labels)

    def training_step(self, batch, batch_idx):
        return self(**batch).loss

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self(**batch).loss, batch_size=1)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.001)


def trained_yolos():
    """Give one that has some right boxes at an IoU of 0.5."""
    model = Yolos()
    optimizer = torch.optim.Adam(model.parameters(), 0.005)
    for batch in list(yolos_loader("train")) * 30:
        optimizer.zero_grad()
        model(**batch).loss.backward()
        optimizer.step()
    return model


def yolos_loader(split):
    """Give batches as an image processor does, with the boxes' centres and sizes as shares of the image's."""

    def collate(examples):
        labels = []
        for _, target in examples:
            boxes = torch.cat([target["boxes"][:, :2] + 7, torch.full((len(target["boxes"]), 2), 14)], 1)
            labels.append({"boxes": boxes / 24, "class_labels": target["labels"] - 1})
        return {"pixel_values": torch.stack([image[:, :24, :24] for image, _ in examples]), "labels": labels}

    return DataLoader(scenes(split, 24), 12, collate_fn=collate)
