"""For each library: what a user gives the callback, and the scores that the module deploys, written out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import lightning.pytorch as pl
import torch
from monai.inferers import sliding_window_inference
from torchgeo.trainers import SemanticSegmentationTask

from lightning_crc import ConformalRiskControl, FNRLoss, MiscoverageLoss, calibrate
from tests.callbacks.helpers import trainer
from tests.libraries import modules
from tests.libraries.common import ALPHA, Data, sequence_loader


@dataclass(frozen=True, kw_only=True)
class Case:
    """A module with its data.

    Attributes:
        inputs: Gives the positional and keyword arguments of deployment for a loader's batch.
        logits: Finds the scores in what the model returns.
        scores: The function for ``wrap``, where ``forward`` does not give the scores.
        options: The callback's arguments beside the loss and α.
    """

    module: Callable
    loader: Callable
    loss: Callable
    target: str | int
    inputs: Callable
    logits: Callable = lambda output: output
    scores: Callable | None = None
    options: dict = field(default_factory=dict)
    datamodule: Callable | None = None

    def data(self):
        return self.datamodule() if self.datamodule else Data(self.loader)

    def callback(self):
        return ConformalRiskControl(self.loss(), ALPHA, **self.options)

    def fit(self, folder, callbacks, **settings):
        pl.seed_everything(0, verbose=False)
        run = trainer(folder, callbacks, **settings)
        run.fit(self.module(), datamodule=self.data())
        return run

    def restored(self, path):
        return type(self.module()).load_from_checkpoint(path).eval()

    @torch.no_grad()
    def output(self, model, batch):
        args, kwargs = self.inputs(batch)
        return self.scores(model, *args, **kwargs) if self.scores else model(*args, **kwargs)

    def by_hand(self, model):
        loss = self.loss()
        for batch in self.loader("calibration" if "dataloader" in self.options else "val"):
            loss.update(plain(self.logits(self.output(model, batch))), plain(batch[self.target]))
        return calibrate(loss, ALPHA)


def plain(tensor):
    return torch.from_numpy(tensor.numpy())


def image(batch):
    return (batch["image"],), {}


def keywords(batch):
    return (), {key: value for key, value in batch.items() if key != "labels"}


def windows(model, volumes):
    return sliding_window_inference(volumes, modules.WINDOW, 16, model)


def upsampled(model, pixel_values):
    logits = model(pixel_values=pixel_values).logits
    return torch.nn.functional.interpolate(logits, size=pixel_values.shape[-2:], mode="bilinear")


three_classes = partial(FNRLoss, "multiclass", num_classes=3)

CASES = {
    "smp": Case(
        module=modules.SmpUnet,
        loader=modules.smp_loader,
        loss=FNRLoss,
        target="mask",
        inputs=image,
        logits=lambda output: output[0],
    ),
    "torchvision": Case(
        module=modules.DeepLab,
        loader=modules.torchvision_loader,
        loss=three_classes,
        target=1,
        inputs=lambda batch: ((batch[0],), {}),
        logits=lambda output: output["out"],
    ),
    "sequences": Case(
        module=modules.SequenceClassifier,
        loader=sequence_loader,
        loss=MiscoverageLoss,
        target="labels",
        inputs=keywords,
        logits=lambda output: output.logits,
    ),
    "tokens": Case(
        module=modules.TokenClassifier,
        loader=modules.token_loader,
        loss=partial(three_classes, class_dim=-1, ignore_index=-100),
        target="labels",
        inputs=keywords,
        logits=lambda output: output.logits,
    ),
    "segformer": Case(
        module=modules.Segformer,
        loader=modules.segformer_loader,
        loss=three_classes,
        target="labels",
        inputs=keywords,
        scores=upsampled,
        options={"extract": lambda module, batch, outputs: (upsampled(module, batch["pixel_values"]), batch["labels"])},
    ),
    # Its tasks steer the learning rate by validation, so only a split of its own gives a full guarantee.
    "torchgeo": Case(
        module=partial(SemanticSegmentationTask, "fcn", in_channels=4, num_classes=3, num_filters=8, lr=0.01),
        loader=modules.tile_loader,
        datamodule=modules.TileData,
        loss=three_classes,
        target="mask",
        inputs=lambda batch: (((batch["image"] - 2500) / 500,), {}),
        options={"dataloader": "calibration_dataloader"},
    ),
    "monai": Case(module=modules.MonaiUnet, loader=modules.monai_loader, loss=FNRLoss, target="label", inputs=image),
    "windows": Case(
        module=modules.MonaiWindows,
        loader=modules.monai_loader,
        loss=FNRLoss,
        target="label",
        inputs=image,
        scores=windows,
        options={"extract": lambda module, batch, outputs: (windows(module, batch["image"]), batch["label"])},
    ),
}
