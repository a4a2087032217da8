import numpy as np
import pytest
from PIL import Image, ImageFilter

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging import images
from lightning_crc.experiments.imaging.masks import read_mask
from tests.experiments.conftest import save

MASK = np.zeros((40, 48), dtype=np.uint8)
MASK[5:22, 9:30] = 1
CLASSES = MASK.copy()
CLASSES[28:, 20:] = 2


def palette(indices, colours):
    image = Image.fromarray(indices)
    image.putpalette([part for colour in colours for part in colour])
    return image


BINARY = {
    "ones.png": MASK,
    "white.PNG": MASK * 255,
    "one-bit.png": MASK.astype(bool),
    "sixteen.png": MASK.astype(np.uint16) * 65535,
    "sixteen-ones.tif": MASK.astype(np.uint16),
    "float.tif": MASK.astype(np.float32),
    "rgb.bmp": np.dstack([MASK * 255] * 3),
    "opaque.png": np.dstack([MASK * 255] * 3 + [MASK * 0 + 255]),
    "in-alpha.png": np.dstack([MASK * 0] * 3 + [MASK * 255]),
    "red-palette.png": palette(MASK, [(0, 0, 0), (128, 0, 0)]),
    "white-first-palette.png": palette(1 - MASK, [(255, 255, 255), (0, 0, 0)]),
    "red-first-palette.png": palette(1 - MASK, [(255, 0, 0), (0, 0, 0)]),
    "white.gif": MASK * 255,
    "grey.jpg": MASK * 255,
    "rgb.JPEG": np.dstack([MASK * 255] * 3),
}


@pytest.mark.parametrize("name", BINARY)
def test_every_kind_of_binary_mask_gives_the_same_labels(tmp_path, name):
    assert np.array_equal(read_mask(save(tmp_path / name, BINARY[name])), MASK)


def test_smoothed_edges_are_cut_in_the_middle(tmp_path):
    blurred = Image.fromarray(MASK * 255).filter(ImageFilter.GaussianBlur(1))
    assert np.array_equal(read_mask(save(tmp_path / "a.png", blurred)), np.asarray(blurred) > 127)


@pytest.mark.parametrize(
    "image",
    [
        CLASSES,
        CLASSES.astype(np.uint16),
        np.dstack([CLASSES] * 3),
        palette(CLASSES, [(0, 0, 0), (128, 0, 0), (0, 128, 0)]),
        palette(2 - CLASSES, [(2, 2, 2), (1, 1, 1), (0, 0, 0)]),
    ],
)
def test_class_numbers_survive(tmp_path, image):
    assert np.array_equal(read_mask(save(tmp_path / "a.png", image), 3), CLASSES)


def test_255_is_kept_where_it_means_unlabelled(tmp_path):
    labels = np.where(CLASSES == 2, 255, MASK).astype(np.uint8)
    assert np.array_equal(read_mask(save(tmp_path / "a.png", labels), None, 255), labels)


@pytest.mark.parametrize(
    ("name", "image", "classes", "cause"),
    [
        ("a.png", CLASSES, None, "data.num_classes"),
        ("a.png", np.array([0, 1, 255], dtype=np.uint8)[CLASSES], None, "data.ignore_index"),
        ("a.png", np.array([0, 128, 255], dtype=np.uint8)[CLASSES], None, "0, 128, 255"),
        ("a.jpg", np.array([0, 128, 255], dtype=np.uint8)[CLASSES], None, "not black and white"),
        ("a.jpg", MASK, None, "not black and white"),
        ("a.jpg", CLASSES, 3, "JPEG"),
        ("a.png", CLASSES, 2, "holds 2, outside"),
        ("a.png", np.dstack([MASK * 255, MASK, MASK]), None, "in colour"),
    ],
)
def test_an_ambiguous_mask_is_refused(tmp_path, name, image, classes, cause):
    with pytest.raises(InputError, match=cause):
        read_mask(save(tmp_path / name, image), classes)


@pytest.mark.parametrize("channels", [1, 3])
def test_grey_rgba_palette_and_16_bit_images_agree(tmp_path, channels):
    grey = np.arange(240, dtype=np.uint8).reshape(12, 20)
    kinds = [grey, np.dstack([grey] * 3), np.dstack([grey] * 4), grey * np.uint16(257)]
    for image in [*kinds, Image.fromarray(grey).convert("P")]:
        pixels = images.read_image(save(tmp_path / "a.png", image), channels)
        np.testing.assert_allclose(pixels, np.stack([grey / 255] * channels), atol=1e-6)


def test_exif_rotation_is_applied(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    path = save(tmp_path / "a.jpg", np.rot90(MASK * 255), exif=exif)
    assert np.array_equal(images.read_image(path)[0] > 0.5, MASK)
    assert np.array_equal(read_mask(path), MASK)


def test_huge_stacked_and_cut_images_are_refused(tmp_path):
    (tmp_path / "huge.pgm").write_bytes(b"P5 10000 10000 255 ")
    (tmp_path / "vast.pgm").write_bytes(b"P5 100000 100000 255 ")
    save(tmp_path / "stack.tif", MASK, save_all=True, append_images=[Image.fromarray(MASK)])
    (tmp_path / "cut.png").write_bytes(save(tmp_path / "whole.png", MASK).read_bytes()[:60])
    causes = {"huge.pgm": "80,000,000", "vast.pgm": "80,000,000", "stack.tif": "frames", "cut.png": "cannot be read"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            images.read_image(tmp_path / name)


@pytest.mark.parametrize("compression", [None, "tiff_lzw", "packbits"])
def test_three_samples_tagged_as_grey_are_read_as_colour(tmp_path, compression):
    pixels = np.random.default_rng(0).integers(256, size=(9, 12, 3), dtype=np.uint8)
    path, tag = save(tmp_path / "a.tif", pixels, compression=compression), bytes([6, 1, 3, 0, 1, 0, 0, 0])
    assert tag + b"\2" in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(tag + b"\2", tag + b"\1", 1))
    np.testing.assert_allclose(images.read_image(path), pixels.transpose(2, 0, 1) / 255, atol=1e-6)


@pytest.mark.parametrize("edge", [(23, 36, 41, 249), (0, 0, 100, 0), (64, 191, 191, 64)])
def test_a_small_smoothed_mask_is_cut_but_a_thin_class_is_not(tmp_path, edge):
    levels = np.zeros((32, 32), dtype=np.uint8)
    levels[10:14, 10:14], levels[9, 10:14] = 255, edge
    assert np.array_equal(read_mask(save(tmp_path / "a.png", levels)), levels > 127)
    levels[9, 9:15] = levels[14, 9:15] = 128
    with pytest.raises(InputError, match="128"):
        read_mask(save(tmp_path / "a.png", levels))
