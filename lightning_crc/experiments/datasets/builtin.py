"""``data=digits`` and ``data=scenes``: two data sets that need no download, for the demos."""

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor
from torch.utils.data import TensorDataset

from lightning_crc.experiments.imaging.facts import class_counts
from lightning_crc.experiments.inputs.module import DataInfo, SplitData, digest
from lightning_crc.experiments.inputs.splits import Sizes, random_splits


def digits(*, split: Sizes, batch_size: int, seed: int) -> SplitData:
    """The 1,797 handwritten digits that come with scikit-learn."""
    pixels, labels = load_digits(return_X_y=True)
    images = torch.tensor(pixels / 16, dtype=torch.float32).view(-1, 1, 8, 8)
    info = DataInfo("Handwritten digits bundled with scikit-learn", "classification", 10, shape=(1, 8, 8), columns=10)
    info.facts["Images"] = f"{len(images):,}, of 8 x 8 pixels"
    info.facts["Classes"] = class_counts(labels.tolist(), range(10))
    return _in_memory(images, torch.tensor(labels), info, split, batch_size, seed)


def scenes(*, count: int, size: int, split: Sizes, batch_size: int, seed: int) -> SplitData:
    """Generated scenes: find the reddish ellipses among other ellipses, under noise."""
    random = np.random.default_rng(seed)
    images, masks = zip(*(_scene(size, random) for _ in range(count)), strict=True)
    info = DataInfo("Synthetic scenes of ellipses", "binary", shape=(3, size, size))
    info.notes.append("The data is synthetic. These figures say nothing about real images.")
    info.facts["Images"] = f"{count:,}, of {size} x {size} pixels"
    info.facts["Foreground"] = f"{np.mean(masks):.1%} of pixels"
    return _in_memory(torch.tensor(np.stack(images)), torch.tensor(np.stack(masks)), info, split, batch_size, seed)


def _scene(size: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw an image of shape (3, size, size), and its mask."""
    rows, columns = np.mgrid[:size, :size] / size
    image = np.zeros((3, size, size))
    mask = np.zeros((size, size), dtype=np.int64)
    # The last ellipse is always a target. The tints overlap, so that no model can be sure of every one.
    for is_target in (0, random.integers(2), 0, 1):
        row, column = random.uniform(0.15, 0.85, 2)
        height, width = random.uniform(0.08, 0.22, 2)
        inside = ((rows - row) / height) ** 2 + ((columns - column) / width) ** 2 < 1
        mean_redness = 0.4 if is_target else -0.4
        tint = random.normal(mean_redness, 0.4)
        image[:, inside] = np.array([[0.6 + tint], [0.6], [0.6 - tint]])
        mask[inside] = is_target
    return (image + random.normal(0, 0.25, image.shape)).astype(np.float32), mask


def _in_memory(images: Tensor, targets: Tensor, info: DataInfo, split: Sizes, batch_size: int, seed: int) -> SplitData:
    splits = random_splits(len(images), split, seed, info.notes)
    digests = [digest(image.numpy().tobytes()) for image in images]
    return SplitData(TensorDataset(images, targets), splits, info, batch_size=batch_size, seed=seed, digests=digests)
