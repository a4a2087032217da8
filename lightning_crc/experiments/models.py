"""The LightningModules that the command trains, which ``configs/model/`` names. None knows about calibration.

Users load a run's ``model.ckpt`` with these classes, so they keep their module, names and arguments.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.nn import functional as F

from lightning_crc.experiments.errors import InputError

_NO_LABEL = -100  # Cross-entropy's default `ignore_index`, which no mask holds.


class Supervised(LightningModule):
    """Trains ``network`` with AdamW on a one-cycle schedule. ``forward`` gives logits."""

    network: nn.Module

    def forward(self, images: Tensor) -> Tensor:
        logits = self.network(images)
        # While training, Inception networks add the logits of their side heads.
        if isinstance(logits, tuple):
            return logits[0]
        return logits

    def criterion(self, logits: Tensor, target: Tensor) -> Tensor:
        """Give the loss that training minimises."""
        return F.cross_entropy(logits, target)

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        loss = self.criterion(self(batch[0]), batch[1])
        self.log("train_loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> dict[str, Tensor]:
        logits = self(batch[0])
        self.log("val_loss", self.criterion(logits, batch[1]), prog_bar=True, sync_dist=True)
        return {"preds": logits, "target": batch[1]}

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.AdamW(self.parameters(), lr=self.hparams["lr"])
        steps = max(int(self.trainer.estimated_stepping_batches), 10)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, self.hparams["lr"], total_steps=steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class MLP(Supervised):
    """A small classifier, with one hidden layer over the flattened pixels: ``model=mlp``.

    It maps images of shape ``(N, *shape)`` to logits of shape ``(N, num_classes)``, and trains on cross-entropy.
    Load a run's model with ``MLP.load_from_checkpoint("model.ckpt")``.

    Args:
        shape: The shape of one image, channels first.
        num_classes: The number of classes.
        hidden: The width of the hidden layer.
        lr: The highest learning rate of AdamW's one-cycle schedule.

    Examples:
        >>> model = MLP(shape=(1, 8, 8), num_classes=10, hidden=16, lr=0.01)
        >>> model(torch.zeros(4, 1, 8, 8)).shape
        torch.Size([4, 10])
    """

    def __init__(self, *, shape: Sequence[int], num_classes: int, hidden: int, lr: float) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.network = nn.Sequential(
            nn.Flatten(),
            nn.Linear(math.prod(shape), hidden),
            nn.ReLU(),
            nn.Linear(hidden, num_classes),
        )


class Classifier(Supervised):
    """A torchvision classifier: ``model=resnet18``.

    It maps images of shape ``(N, 3, H, W)``, or grey ones of shape ``(N, 1, H, W)``, to logits of shape
    ``(N, num_classes)``, and trains on cross-entropy. Load a run's model with
    ``Classifier.load_from_checkpoint("model.ckpt")``, and resize and standardise images as that run did.

    Args:
        arch: The name of any torchvision classifier.
        num_classes: The number of classes.
        lr: The highest learning rate of AdamW's one-cycle schedule.
        pretrained: Whether to start from torchvision's default weights, in all but the head. It is not stored, so
            loading a checkpoint downloads nothing.

    Examples:
        >>> model = Classifier(arch="squeezenet1_1", num_classes=2, lr=0.001).eval()
        >>> model(torch.zeros(4, 1, 32, 32)).shape
        torch.Size([4, 2])
    """

    def __init__(self, *, arch: str, num_classes: int, lr: float, pretrained: bool = False) -> None:
        from torchvision import models

        super().__init__()
        self.save_hyperparameters(ignore="pretrained")
        names = models.list_models(models)
        if arch not in names:
            raise InputError(f"model.arch={arch} is no torchvision classifier. Choose from {', '.join(names)}.")
        self.network = models.get_model(arch, num_classes=num_classes)
        if pretrained:
            with _downloading(arch):
                weights = models.get_model(arch, weights="DEFAULT").state_dict()
            self._load_all_but_head(weights)

    def _load_all_but_head(self, pretrained: dict[str, Tensor]) -> None:
        state = self.network.state_dict()
        # Only the head differs in shape, wherever the architecture keeps it.
        fitting = {name: weight for name, weight in pretrained.items() if state[name].shape == weight.shape}
        self.network.load_state_dict(state | fitting)

    def forward(self, images: Tensor) -> Tensor:
        return super().forward(images.expand(-1, 3, -1, -1))


class Segmenter(Supervised):
    """A network of segmentation_models_pytorch (smp): ``model=unet``.

    It maps images of shape ``(N, channels, H, W)`` to logits of shape ``(N, 1, H, W)`` for binary masks, or
    ``(N, num_classes, H, W)``, and trains on the mean cross-entropy of the labelled pixels. Load a run's model with
    ``Segmenter.load_from_checkpoint("model.ckpt")``, and resize and standardise images as that run did.

    Args:
        arch: The name of any smp architecture.
        encoder: The name of an smp encoder. Those of timm start with ``tu-``.
        shape: The shape of one image, channels first. Only the number of channels is used.
        lr: The highest learning rate of AdamW's one-cycle schedule.
        num_classes: The number of classes with the background, or None for binary masks.
        ignore_index: The label of pixels that do not count in training.
        pretrained: Whether to start from the encoder's ImageNet weights. It is not stored, so loading a checkpoint
            downloads nothing.

    Examples:
        >>> model = Segmenter(arch="unet", encoder="resnet18", shape=(3, 32, 32), lr=0.001).eval()
        >>> model(torch.zeros(2, 3, 32, 32)).shape
        torch.Size([2, 1, 32, 32])
    """

    def __init__(
        self,
        *,
        arch: str,
        encoder: str,
        shape: Sequence[int],
        lr: float,
        num_classes: int | None = None,
        ignore_index: int | None = None,
        pretrained: bool = False,
    ) -> None:
        import segmentation_models_pytorch as smp

        super().__init__()
        self.save_hyperparameters(ignore="pretrained")
        weights = _pretrained_weights(encoder) if pretrained else None
        try:
            with _downloading(encoder):
                self.network = smp.create_model(arch, encoder, weights, in_channels=shape[0], classes=num_classes or 1)
        except KeyError as error:
            raise InputError(f"Check model.arch and model.encoder. {error.args[0]}") from error

    def criterion(self, logits: Tensor, target: Tensor) -> Tensor:
        ignored = self.hparams["ignore_index"]
        if ignored is None:
            ignored = _NO_LABEL
        kept = target != ignored
        if self.hparams["num_classes"] is None:
            losses = F.binary_cross_entropy_with_logits(logits[:, 0], (target == 1).float(), reduction="none")
        else:
            losses = F.cross_entropy(logits, target, ignore_index=ignored, reduction="none")
        return (losses * kept).sum() / kept.sum().clamp(min=1)


def _pretrained_weights(encoder: str) -> str | bool:
    """Give smp's ``encoder_weights``. The name of a timm encoder already says which weights."""
    if encoder.startswith("tu-"):
        return True
    return "imagenet"


@contextmanager
def _downloading(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"The weights of {name} could not be fetched ({error}). Go online, or set model.pretrained=false."
        ) from error
