"""Small folders of images and volumes, and the command's reading of them."""

import re
import shlex

import nibabel
import numpy as np
from hydra import compose, initialize_config_module

from lightning_crc.experiments import settings
from lightning_crc.experiments.cli import CONFIGS, quoted
from tests.experiments.conftest import save


def read(root, *arguments, experiment="segment"):
    with initialize_config_module(CONFIGS, version_base="1.3"):
        overrides = [f"experiment={experiment}", f"data.path={root}", *arguments]
        return settings.factory(compose("config", list(map(quoted, overrides))).data)()


def advice(text):
    """Give the settings that a message prints, as a shell would pass them on."""
    return [shlex.split(one)[0] for one in re.findall(r"data\.\w+=(?:'[^']*'|\S+)", str(text))]


def square(number, shape=(24, 24)):
    mask = np.zeros(shape, dtype=np.uint8)
    mask[number % 7 + 2 : number % 7 + 12, number % 5 + 2 : number % 5 + 9] = 1
    return mask


def photo(number, shape=(24, 24)):
    noise = np.random.default_rng(number).integers(40, 140, (*shape, 3))
    return (noise + 80 * square(number, shape)[..., None]).astype(np.uint8)


def write(root, image, *masks, numbers=range(1, 13)):
    """Write an image and its masks for each number, under names such as ``images/{}.png``."""
    for number in numbers:
        save(root / image.format(number), photo(number))
        for shift, mask in enumerate(masks):
            save(root / mask.format(number), square(number + shift) * 255)
    return root


def save_volume(path, values, affine=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(values, np.diag([1.0, 2.0, 3.0, 1.0]) if affine is None else affine), path)
    return path


def scan(number):
    """Give a volume that is bright in its mask, and that mask with the labels 0 to 2."""
    mask = np.zeros((14 + number % 3, 18, 4 + number % 2), dtype=np.uint8)
    mask[1 + number % 3 : 7, 2:8, 1:3], mask[8:12, 9:16, :2] = 1, 2
    return (np.random.default_rng(number).normal(100.0 * mask, 10) * (1 + number)).astype(np.float32), mask


def write_volumes(root, image="images/{}.nii.gz", mask="labels/{}.nii.gz", count=8):
    for number in range(count):
        for name, values in zip((image, mask), scan(number), strict=True):
            save_volume(root / name.format(number), values)
    return root
