"""From a file to a model's input. Training, calibration and ``experiment=apply`` all go through here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import InterpolationMode, v2

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.images import read_image_files

PERCENTILES = (0.5, 99.5)
_LARGEST_SIDE = 8192


@dataclass(frozen=True)
class Preparation:
    """Resize to ``size``, which is height and width, and standardise each channel."""

    size: list[int]
    mean: list[float]
    std: list[float]

    @classmethod
    def checked(cls, size: object, mean: object, std: object) -> "Preparation":
        """Take the settings as the user gave them, or refuse them."""
        sides = _height_and_width(size)
        if isinstance(mean, Sequence) and isinstance(std, Sequence) and (len(mean), len(std)) in ((1, 1), (3, 3)):
            return cls(sides, list(mean), list(std))
        raise InputError("data.mean and data.std must be lists of three numbers for colour, or of one for grey.")

    @property
    def shape(self) -> tuple[int, ...]:
        """The channels, height and width of a model's input."""
        return len(self.mean), *self.size

    def __str__(self) -> str:
        return f"{self.size[1]} x {self.size[0]}"

    def for_channels(self, channels: int) -> "Preparation":
        """Standardise all channels alike where the settings are for another number of them."""
        if channels in (1, len(self.mean)):
            return self
        mean = float(np.mean(self.mean))
        std = float(np.mean(self.std))
        return replace(self, mean=[mean] * channels, std=[std] * channels)

    def image(self, files: Sequence[Path]) -> Tensor:
        """Give a model's input for the files of an image."""
        return self.standardised(self.resized(read_image_files(files, len(self.mean))))

    def slices(self, volume: np.ndarray, path: Path) -> Tensor:
        """Give resized slices, shape ``(slices, channels, H, W)``, with each channel's ``PERCENTILES`` at 0 and 1."""
        if not np.isfinite(volume).all():
            raise InputError(f"{path} holds NaN or infinite values. Replace them, for example with the background's.")
        scaled = volume.astype(np.float32)
        for channel in scaled:
            channel[:] = _scaled_by_percentiles(channel)
        return self.resized(scaled.swapaxes(0, 1))

    def resized(self, pixels: np.ndarray) -> Tensor:
        return v2.functional.resize(torch.from_numpy(pixels), self.size)

    def standardised(self, pixels: Tensor) -> Tensor:
        """One channel is repeated for a model that takes three."""
        return v2.functional.normalize(pixels.expand(*pixels.shape[:-3], *self.shape), self.mean, self.std)


def resize_labels(labels: Tensor, size: Sequence[int]) -> Tensor:
    """Resize the last two axes of class numbers or decisions."""
    # Plain "nearest" shifts a mask by half a pixel against its image.
    return v2.functional.resize(labels[None].float(), list(size), InterpolationMode.NEAREST_EXACT)[0].to(labels.dtype)


def mirrored_at_random(image: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    image, mask = v2.RandomHorizontalFlip()(image, tv_tensors.Mask(mask))
    return image, mask.as_subclass(Tensor)


def _height_and_width(size: object) -> list[int]:
    if _is_side(size):
        return [size, size]
    if isinstance(size, Sequence) and len(size) == 2 and all(map(_is_side, size)):
        return list(size)
    raise InputError(
        f"data.size must be a side or [height,width], from 1 to {_LARGEST_SIDE} pixels, but it is {size!r}."
    )


def _is_side(side: object) -> TypeGuard[int]:
    return isinstance(side, int) and 0 < side <= _LARGEST_SIDE


def _scaled_by_percentiles(channel: np.ndarray) -> np.ndarray:
    low, high = np.percentile(channel, PERCENTILES)
    if low == high:
        # Nearly all of it is background, so only the extremes give a scale.
        low = channel.min()
        high = channel.max()
    width = (high - low) or 1
    return (channel.clip(low, high) - low) / width
