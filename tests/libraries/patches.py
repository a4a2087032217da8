"""TorchIO: several patches of each subject's volume, from a queue or a grid."""

from collections import defaultdict

import torch
import torchio as tio
from torch import nn
from torch.nn import functional
from torch.utils.data import ConcatDataset

from lightning_crc import FNRLoss, calibrate
from tests.libraries.common import ALPHA, BATCH_SIZE, LoggingModule, scenes

SUBJECTS = 24
PATCH = (8, 8, 4)


def subjects(split):
    return [
        tio.Subject(
            image=tio.ScalarImage(tensor=image), label=tio.LabelMap(tensor=mask[None]), subject_id=f"{split}-{index}"
        )
        for index, (image, mask) in enumerate(scenes(split, 1, 2, (8, 8, 8))[:SUBJECTS])
    ]


def queue_loader(split):
    """Give two patches of each subject, drawn anew in each epoch."""
    queue = tio.Queue(tio.SubjectsDataset(subjects(split)), 16, 2, tio.UniformSampler(PATCH))
    return tio.SubjectsLoader(queue, batch_size=BATCH_SIZE)


def grid_loader(split):
    """Give the queue for training, and otherwise the two patches that tile each subject."""
    if split == "train":
        return queue_loader(split)
    grids = [tio.GridSampler(subject, PATCH) for subject in subjects(split)]
    return tio.SubjectsLoader(ConcatDataset(grids), batch_size=BATCH_SIZE)


class PatchSegmenter(LoggingModule):
    """It keeps the last validation's batches, since a queue does not give them again."""

    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Conv3d(1, 4, 3, padding=1), nn.ReLU(), nn.Conv3d(4, 1, 1))
        self.validated = []

    def forward(self, patches):
        return self.network(patches)

    def batch_loss(self, batch):
        logits = self(batch["image"][tio.DATA])
        return functional.binary_cross_entropy_with_logits(logits, batch["label"][tio.DATA].float())

    def on_validation_start(self):
        self.validated = []

    def on_validation_batch_end(self, outputs, batch, batch_idx):
        self.validated.append(batch)


@torch.no_grad()
def by_hand(model):
    """Join each subject's patches into one example."""
    logits = defaultdict(list)
    labels = defaultdict(list)
    for batch in model.validated:
        output = model.eval()(batch["image"][tio.DATA])
        for row, subject in enumerate(batch["subject_id"]):
            logits[subject].append(output[row])
            labels[subject].append(batch["label"][tio.DATA][row])
    loss = FNRLoss()
    for subject in logits:
        loss.update(torch.cat(logits[subject], -1)[None], torch.cat(labels[subject], -1)[None])
    return calibrate(loss, ALPHA)
