"""anomalib: PatchCore, which cannot score until it has seen all its training images."""

import lightning.pytorch as pl
import torch
from anomalib.data import ImageBatch, ImageItem
from anomalib.engine import Engine
from anomalib.models import Patchcore
from torch.utils.data import DataLoader, Dataset

from lightning_crc import SensitivityLoss, calibrate
from tests.libraries.common import ALPHA, BATCH_SIZE, EXAMPLES, generator_of

SIZE = (32, 32)


class Parts(Dataset):
    """Grey images. Outside of training, every other one has a bright defect."""

    name = "parts"
    category = "grey"

    def __init__(self, split):
        generator = generator_of(split)
        count = BATCH_SIZE if split == "train" else EXAMPLES
        self.masks = torch.zeros(count, *SIZE, dtype=torch.bool)
        self.masks[::2, 8:16, 8:16] = split != "train"
        brightness = 0.5 * torch.rand(count, 1, 1, 1, generator=generator)
        self.images = 0.5 * torch.rand(count, 3, *SIZE, generator=generator) + brightness * self.masks[:, None]

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        return ImageItem(image=self.images[index], gt_mask=self.masks[index], gt_label=self.masks[index].any())


def loader(split):
    return DataLoader(Parts(split), BATCH_SIZE, collate_fn=ImageBatch.collate)


def patchcore(post_processor):
    return Patchcore(
        backbone="test_resnet",
        pre_trained=False,
        coreset_sampling_ratio=0.25,
        pre_processor=Patchcore.configure_pre_processor(SIZE),
        post_processor=post_processor,
        visualizer=False,
    )


def fit(folder, callbacks, post_processor=False):
    """Fit a new model from a fixed seed, and give the engine's Trainer."""
    pl.seed_everything(0, verbose=False)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    engine = Engine(callbacks=callbacks, default_root_dir=folder, accelerator="cpu", **quiet)
    engine.fit(patchcore(post_processor), loader("train"), loader("val"))
    return engine.trainer


@torch.no_grad()
def by_hand(model, split):
    loss = SensitivityLoss(scale="raw")
    for batch in loader(split):
        loss.update(model.eval()(batch.image).pred_score, batch.gt_label)
    return calibrate(loss, ALPHA)
