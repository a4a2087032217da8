"""Tiny modules in each library's usual manner, whose steps only log, and their loaders."""

import monai
import segmentation_models_pytorch as smp
import torch
import transformers
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader
from torchgeo.datamodules import NonGeoDataModule
from torchgeo.datasets import NonGeoDataset
from torchvision.models.segmentation.deeplabv3 import DeepLabHead, DeepLabV3
from torchvision.models.segmentation.fcn import FCNHead

from tests.libraries.common import BATCH_SIZE, LoggingModule, loader_of, scenes, sentences

WINDOW = (8, 8, 8)


def smp_loader(split):
    examples = [{"image": 255 * image, "mask": mask[None].float()} for image, mask in scenes(split, 3, 2, (16, 16))]
    return loader_of(examples, split)


def torchvision_loader(split):
    return loader_of(scenes(split, 3, 3, (16, 16)), split)


def token_loader(split):
    examples = [{"input_ids": ids, "attention_mask": real, "labels": tags} for ids, real, tags in sentences(split)]
    return loader_of(examples, split)


def segformer_loader(split):
    return loader_of([{"pixel_values": image, "labels": mask} for image, mask in scenes(split, 3, 3, (16, 16))], split)


def monai_loader(split):
    examples = [
        {"image": image.numpy(), "label": mask[None].numpy()} for image, mask in scenes(split, 1, 2, (8, 8, 12))
    ]
    transform = monai.transforms.Compose(
        [monai.transforms.EnsureTyped(["image", "label"]), monai.transforms.NormalizeIntensityd("image")]
    )
    dataset = monai.data.CacheDataset(examples, transform, progress=False)
    return monai.data.DataLoader(dataset, batch_size=BATCH_SIZE, shuffle=split == "train")


class Tiles(NonGeoDataset):
    """Four bands of raw reflectances."""

    def __init__(self, split):
        self.tiles = scenes(split, 4, 3, (16, 16))

    def __len__(self):
        return len(self.tiles)

    def __getitem__(self, index):
        image, mask = self.tiles[index]
        return {"image": 2000 + 500 * image, "mask": mask}


class TileData(NonGeoDataModule):
    mean, std = torch.tensor(2500.0), torch.tensor(500.0)

    def __init__(self):
        super().__init__(Tiles, BATCH_SIZE)

    def calibration_dataloader(self):
        return tile_loader("calibration")


def tile_loader(split):
    return DataLoader(Tiles(split), BATCH_SIZE)


class SmpUnet(LoggingModule):
    """It normalises in ``forward``, calls that by name, and gets a mask and a label from it."""

    def __init__(self):
        super().__init__()
        self.model = smp.Unet(
            "mobilenet_v2", encoder_weights=None, encoder_depth=2, decoder_channels=(8, 8), aux_params={"classes": 1}
        )
        self.dice = smp.losses.DiceLoss("binary")
        self.register_buffer("mean", torch.full((3, 1, 1), 128.0))

    def forward(self, image):
        return self.model((image - self.mean) / 128)

    def batch_loss(self, batch):
        logits, label = self.forward(batch["image"])
        mostly = (batch["mask"].mean((2, 3)) > 0.5).float()
        return self.dice(logits, batch["mask"]) + functional.binary_cross_entropy_with_logits(label, mostly)


class Backbone(nn.Sequential):
    def forward(self, images):
        features = super().forward(images)
        return {"out": features, "aux": features}


class DeepLab(LoggingModule):
    """Both of its outputs have the mask's shape."""

    def __init__(self):
        super().__init__()
        backbone = Backbone(nn.Conv2d(3, 8, 4, stride=4), nn.ReLU())
        self.model = DeepLabV3(backbone, DeepLabHead(8, 3), FCNHead(8, 3))

    def forward(self, images):
        return self.model(images)

    def batch_loss(self, batch):
        images, masks = batch
        outputs = self(images)
        return functional.cross_entropy(outputs["out"], masks) + 0.5 * functional.cross_entropy(outputs["aux"], masks)


class SequenceClassifier(LoggingModule):
    head = transformers.AutoModelForSequenceClassification

    def __init__(self):
        super().__init__()
        self.model = self.head.from_config(self.config())

    def config(self):
        return transformers.BertConfig(
            vocab_size=10,
            hidden_size=16,
            num_hidden_layers=1,
            num_attention_heads=2,
            intermediate_size=16,
            num_labels=3,
        )

    def forward(self, **inputs):
        return self.model(**inputs)

    def batch_loss(self, batch):
        return self(**batch).loss


class TokenClassifier(SequenceClassifier):
    head = transformers.AutoModelForTokenClassification


class Segformer(SequenceClassifier):
    """Its logits have a quarter of the mask's height and width."""

    head = transformers.AutoModelForSemanticSegmentation

    def config(self):
        stage = {"depths": [1], "sr_ratios": [1], "hidden_sizes": [8], "patch_sizes": [7], "strides": [4]}
        stage |= {"num_attention_heads": [1], "mlp_ratios": [1]}
        return transformers.SegformerConfig(num_encoder_blocks=1, decoder_hidden_size=8, num_labels=3, **stage)


class MonaiUnet(LoggingModule):
    def __init__(self):
        super().__init__()
        self.model = monai.networks.nets.UNet(3, 1, 1, channels=(4, 8), strides=(2,), num_res_units=1)
        self.dice = monai.losses.DiceLoss(sigmoid=True)

    def forward(self, volumes):
        return self.model(volumes)

    def batch_loss(self, batch):
        return self.dice(self.forward(batch["image"]), batch["label"])


class MonaiWindows(MonaiUnet):
    def batch_loss(self, batch):
        if self.training:
            return super().batch_loss(batch)
        logits = monai.inferers.sliding_window_inference(batch["image"], WINDOW, 16, self.forward)
        return self.dice(logits, batch["label"])
