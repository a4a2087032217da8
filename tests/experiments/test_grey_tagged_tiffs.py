"""TIFFs whose three samples are tagged as grey are read as colour, and Pillow stays as it was."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from PIL import Image, TiffImagePlugin, UnidentifiedImageError
from torch.utils.data import DataLoader

from lightning_crc.experiments.imaging.images import is_turned, read_image
from tests.experiments.conftest import save

PIXELS = np.random.default_rng(0).integers(256, size=(9, 12, 3), dtype=np.uint8)
EXPECTED = PIXELS.transpose(2, 0, 1).astype(np.float32) / 255
PHOTOMETRIC_ENTRY = bytes([6, 1, 3, 0, 1, 0, 0, 0])


def save_tagged_grey(path, **options):
    content = save(path, PIXELS, **options).read_bytes()
    assert PHOTOMETRIC_ENTRY + b"\2" in content
    path.write_bytes(content.replace(PHOTOMETRIC_ENTRY + b"\2", PHOTOMETRIC_ENTRY + b"\1", 1))
    return path


def test_importing_leaves_pillow_s_table_alone():
    code = (
        "from PIL.TiffImagePlugin import OPEN_INFO\n"
        "before = dict(OPEN_INFO)\n"
        "import lightning_crc.experiments.imaging.images\n"
        "assert OPEN_INFO == before\n"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_reading_leaves_pillow_s_table_alone(tmp_path):
    path = save_tagged_grey(tmp_path / "a.tif")
    before = dict(TiffImagePlugin.OPEN_INFO)
    read_image(path)
    assert before == TiffImagePlugin.OPEN_INFO
    with pytest.raises(UnidentifiedImageError):
        Image.open(path)


def test_two_samples_tagged_as_extra_are_colours_too(tmp_path):
    path = save_tagged_grey(tmp_path / "a.tif", tiffinfo={TiffImagePlugin.EXTRASAMPLES: (0, 0)})
    assert np.array_equal(read_image(path), EXPECTED)


def test_the_orientation_tag_is_followed(tmp_path):
    path = save_tagged_grey(tmp_path / "a.tif", tiffinfo={0x0112: 3})
    assert is_turned(path)
    assert np.array_equal(read_image(path), EXPECTED[:, ::-1, ::-1])


def test_threads_read_the_same_pixels(tmp_path):
    path = save_tagged_grey(tmp_path / "a.tif", compression="tiff_lzw")
    with ThreadPoolExecutor(4) as threads:
        images = list(threads.map(read_image, [path] * 64))
    assert all(np.array_equal(image, EXPECTED) for image in images)


def test_loader_workers_read_the_same_pixels(tmp_path):
    path = save_tagged_grey(tmp_path / "a.tif")
    images = list(DataLoader([path] * 4, batch_size=None, collate_fn=read_image, num_workers=1))
    assert np.array_equal(images, [EXPECTED] * 4)
