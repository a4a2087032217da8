"""An image's findings may lie in several masks, and a palette mask may hold the background alone."""

import numpy as np
import pytest
from PIL import Image

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.masks import read_mask
from tests.experiments.conftest import save
from tests.experiments.folder_tools import advice, read, save_volume, scan, square, write, write_volumes
from tests.experiments.test_picture_layouts import assert_same, segment


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return segment(write(tmp_path_factory.mktemp("whole"), "images/{:02}.png", "masks/{:02}.png"))


def with_two_masks_for_some(root, image, first, second):
    write(root, image, first)
    for number in (2, 5):
        left = square(number) * (np.arange(24) < 7)
        save(root / first.format(number), (255 * left).astype(np.uint8))
        save(root / second.format(number), (255 * (square(number) - left)).astype(np.uint8))
    return root


@pytest.mark.parametrize(
    "names",
    [
        ("{:02}.png", "{:02}_mask_1.png", "{:02}_mask_2.png"),
        ("images/{:02}.png", "masks/{:02}-Seg0.png", "masks/{:02}-Seg1.png"),
        ("{:02}.png", "{:02}_mask.png", "{:02}_mask (2).png"),
        ("{:02}.png", "{:02}_gt.png", "{:02}_gt_b.png"),
        ("{:02}/image.png", "{:02}/mask_1.png", "{:02}/mask_2.png"),
    ],
    ids=lambda names: names[-1],
)
def test_masks_are_joined_however_they_are_numbered(tmp_path, whole, names):
    data = segment(with_two_masks_for_some(tmp_path, *names))
    assert_same(data, whole)
    assert data.info.facts["Joined masks"].startswith("For 2 of the images")


@pytest.mark.parametrize("endings", [("", "_1"), ("_lesion1", "_lesion2"), ("_manual1", "_manual2")])
def test_masks_that_may_be_something_else_are_joined_by_the_warnings_setting(tmp_path, whole, endings):
    with_two_masks_for_some(tmp_path, "images/{:02}.png", *(f"masks/{{:02}}{ending}.png" for ending in endings))
    [note] = segment(tmp_path).info.notes
    assert "count as background" in note
    assert_same(segment(tmp_path, *advice(note)), whole)


def test_a_number_that_names_the_image_joins_nothing(tmp_path, whole):
    write(tmp_path, "images/img_{:02}.png", "masks/mask_{:02}.png")
    save(tmp_path / "masks/mask_13.png", 255 * square(13))
    assert_same(segment(tmp_path), whole)


def volumes_with_a_second_mask(root, affine=None):
    write_volumes(root, mask="labels/{}_seg.nii.gz")
    _, mask = scan(3)
    save_volume(root / "labels/3_seg.nii.gz", mask * (mask == 1))
    save_volume(root / "labels/3_seg_2.nii.gz", mask * (mask == 2), affine)
    return root


def test_masks_of_a_volume_are_joined(tmp_path):
    assert_same(read(volumes_with_a_second_mask(tmp_path / "two")), read(write_volumes(tmp_path / "one")))


def test_a_second_mask_that_lies_elsewhere_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"further mask .* mm apart"):
        read(volumes_with_a_second_mask(tmp_path, np.eye(4)))


@pytest.mark.parametrize(
    ("palette", "num_classes", "index", "label"),
    [
        ([255, 255, 255, 255, 0, 0], None, 0, 0),
        ([255, 0, 0, 0, 0, 0], None, 1, 0),
        ([0, 0, 0, 120, 120, 120, 180, 120, 120], 150, 1, 1),
    ],
    ids=["white background", "black background second", "grey class"],
)
def test_a_mask_with_one_grey_of_a_coloured_palette_keeps_its_class(tmp_path, palette, num_classes, index, label):
    image = Image.new("P", (4, 4), index)
    image.putpalette(palette)
    image.save(tmp_path / "a.png")
    assert (read_mask(tmp_path / "a.png", num_classes) == label).all()
