"""The LightningModules that the command trains. None of them knows about calibration."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.nn import functional as F

from lightning_crc.experiments.errors import InputError


class Supervised(LightningModule):
    """Trains ``network`` with AdamW on a one-cycle schedule. ``forward`` gives logits."""

    network: nn.Module

    def forward(self, images: Tensor) -> Tensor:
        logits = self.network(images)
        # While training, Inception networks add the logits of their side heads.
        return logits[0] if isinstance(logits, tuple) else logits

    def criterion(self, logits: Tensor, target: Tensor) -> Tensor:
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
    """One hidden layer over the flattened pixels."""

    def __init__(self, *, shape: Sequence[int], num_classes: int, hidden: int, lr: float) -> None:
        super().__init__()
        self.save_hyperparameters()
        layers = nn.Flatten(), nn.Linear(math.prod(shape), hidden), nn.ReLU(), nn.Linear(hidden, num_classes)
        self.network = nn.Sequential(*layers)


class Classifier(Supervised):
    """A torchvision classifier. ``pretrained`` is not stored, so loading a checkpoint downloads nothing."""

    def __init__(self, *, arch: str, num_classes: int, lr: float, pretrained: bool = False) -> None:
        from torchvision import models

        super().__init__()
        self.save_hyperparameters(ignore="pretrained")
        if arch not in (names := models.list_models(models)):
            raise InputError(f"model.arch={arch} is no torchvision classifier. Choose from {', '.join(names)}.")
        self.network = models.get_model(arch, num_classes=num_classes)
        if pretrained:
            with _downloading(arch):
                weights = models.get_model(arch, weights="DEFAULT").state_dict()
            own = self.network.state_dict()
            # Only the head differs in shape, wherever the architecture keeps it.
            self.network.load_state_dict(own | {k: v for k, v in weights.items() if own[k].shape == v.shape})

    def forward(self, images: Tensor) -> Tensor:
        return super().forward(images.expand(-1, 3, -1, -1))


class Segmenter(Supervised):
    """An smp network with one output for binary masks, or one for each class."""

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
        weights = (True if encoder.startswith("tu-") else "imagenet") if pretrained else None
        try:
            with _downloading(encoder):
                self.network = smp.create_model(arch, encoder, weights, in_channels=shape[0], classes=num_classes or 1)
        except KeyError as error:
            raise InputError(f"Check model.arch and model.encoder. {error.args[0]}") from error

    def criterion(self, logits: Tensor, target: Tensor) -> Tensor:
        ignored = -100 if self.hparams["ignore_index"] is None else self.hparams["ignore_index"]
        kept = target != ignored
        if self.hparams["num_classes"] is None:
            losses = F.binary_cross_entropy_with_logits(logits[:, 0], (target == 1).float(), reduction="none")
        else:
            losses = F.cross_entropy(logits, target, ignore_index=ignored, reduction="none")
        return (losses * kept).sum() / kept.sum().clamp(min=1)


@contextmanager
def _downloading(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"The weights of {name} could not be fetched ({error}). Go online, or set model.pretrained=false."
        ) from error
