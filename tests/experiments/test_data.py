import shutil
import unicodedata

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.examples import ReadingLog
from lightning_crc.experiments.imaging.folder_search import FolderPair
from lightning_crc.experiments.imaging.formats import image_suffixes
from lightning_crc.experiments.imaging.given_splits import listed_splits
from lightning_crc.experiments.imaging.image_datasets import class_folders, mask_folders
from lightning_crc.experiments.imaging.mask_layout import paired_examples
from lightning_crc.experiments.inputs.splits import random_splits
from tests.experiments.conftest import make_mask_folder, save

OPTIONS = {"size": 32, "mean": [0.0] * 3, "std": [1.0] * 3, "flip": True, "split_file": None, "seed": 0}
OPTIONS |= {"split": {"train": 0.5, "calibration": 0.5}, "batch_size": 4}
PIXELS = np.zeros((8, 8), dtype=np.uint8)


def load(root, **options):
    defaults = {"images": "images", "masks": "masks", "num_classes": None, "ignore_index": None}
    return mask_folders(path=root, **OPTIONS | defaults | options)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(n=st.integers(20, 300), weights=st.lists(st.integers(1, 4), min_size=4, max_size=4), seed=st.integers(0, 99))
def test_shares_deal_out_every_example_once(n, weights, seed):
    shares = dict(zip(("train", "val", "calibration", "test"), (w / sum(weights) for w in weights), strict=True))
    splits = random_splits(n, shares, seed, [])
    assert sorted(index for part in splits.values() for index in part) == list(range(n))
    assert all(abs(len(splits[part]) - share * n) <= 1 for part, share in shares.items())
    assert splits == random_splits(n, shares, seed, []) != random_splits(n, shares, seed + 1, [])


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [
        ({"calibration": 11}, "there are 10"),
        ({"train": 1.0}, "left for calibration"),
        ({"test": -1}, "data.split.test"),
    ],
)
def test_impossible_splits_are_refused(sizes, cause):
    with pytest.raises(InputError, match=cause):
        random_splits(10, sizes, 0, [])


def test_a_split_file_is_followed(tmp_path):
    path = tmp_path / "splits.csv"
    path.write_text("Name;Split\nA.jpg;Train\nb;validation\nc;test\nd;test\n")
    splits = listed_splits(list("abcde"), path, 0, notes := [])
    assert (splits["train"], splits["val"], sorted(splits["calibration"] + splits["test"])) == ([0], [1], [2, 3])
    assert "unused: e" in notes[0]
    path.write_text("name,split\na,train\na,calibration\n")
    with pytest.raises(InputError, match=r"line 3.*second split"):
        listed_splits(list("ab"), path, 0, [])


def test_an_untidy_folder_gives_the_clean_folder_s_examples(tmp_path):
    clean = make_mask_folder(tmp_path / "clean", 4)
    untidy = shutil.copytree(clean, tmp_path / "données brutes")
    (untidy / "images/00.png").rename(untidy / "images/00 é.PNG")
    (untidy / "masks/00.png").rename(untidy / unicodedata.normalize("NFD", "masks/00 É.png"))
    (untidy / "masks/01.png").rename(untidy / "masks/01_mask.tif")
    for stray in (".DS_Store", "._02.png", "Thumbs.db", "scan.dcm"):
        (untidy / "images" / stray).write_bytes(b"x")
    expected, found = load(clean), load(untidy)
    torch.testing.assert_close([found.dataset[i] for i in range(4)], [expected.dataset[i] for i in range(4)])
    assert [note.split(": ")[-1] for note in found.info.notes] == ["scan.dcm."]


def test_flips_and_resizing_keep_a_mask_on_its_image(tmp_path):
    mask = np.zeros((60, 90), dtype=np.uint8)
    mask[6:30, 9:39] = 255
    for name in ("images/a.png", "masks/a.png", "images/b.png", "masks/b.png"):
        save(tmp_path / name, mask)
    data = load(tmp_path, size=[20, 30])
    torch.manual_seed(0)
    drawn = [data.augmented[0] for _ in range(12)]
    assert all(torch.equal(image[0] > 0.5, labels == 1) for image, labels in drawn)
    assert {bool(labels[5, 5]) for _, labels in drawn} == {True, False}
    assert all(data.dataset[0][1][5, 5] for _ in range(12))
    assert "1 of the examples are exact copies" in data.info.notes[0]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda root: (root / "masks/02.png").unlink(), "no mask for 02.png"),
        (lambda root: (root / "masks/02.png").write_bytes(b""), r"masks/02.png cannot be read"),
        (lambda root: save(root / "masks/02.png", PIXELS), "02.png is 8 x 8"),
        (lambda root: save(root / "masks/02.bmp", PIXELS), "share a name"),
        (lambda root: shutil.rmtree(root / "masks"), "data.masks"),
    ],
)
def test_a_bad_mask_is_named_before_training(tmp_path, damage, cause):
    damage(make_mask_folder(tmp_path, 4))
    with pytest.raises(InputError, match=cause):
        load(tmp_path)


def test_an_image_that_is_turned_without_its_mask_is_pointed_out(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 3
    save(make_mask_folder(tmp_path, 4) / "images/01.png", np.zeros((32, 32), dtype=np.uint8), exif=exif)
    assert "turns 01.png, but not" in load(tmp_path).info.notes[0]


def test_ignoring_the_only_foreground_is_refused(tmp_path):
    with pytest.raises(InputError, match="No mask has any foreground"):
        load(make_mask_folder(tmp_path, 4), ignore_index=255)


def test_maps_are_paired_across_nested_test_sets(tmp_path):
    for name in ("maps/A/1.png", "maps/B/1.png", "sets/A/images/1.png", "sets/A/masks/1.png", "sets/B/masks/1.png"):
        save(tmp_path / name, PIXELS)
    folders = FolderPair(tmp_path / "maps", tmp_path / "sets")
    examples = paired_examples(tmp_path, [folders], None, image_suffixes(), ReadingLog())
    pairs = [(one.path, one.target) for one in examples]
    assert pairs == [(tmp_path / f"maps/{s}/1.png", tmp_path / f"sets/{s}/masks/1.png") for s in "AB"]


def test_classes_are_numbered_as_torchvision_numbers_them(tmp_path):
    from torchvision.datasets import ImageFolder

    for index, name in enumerate(["b/1.png", "Z/1.png", "a/deep/2.JPG", "a/1.png"]):
        save(tmp_path / name, PIXELS + index)
    found = {(str(path), label) for path, label in class_folders(path=tmp_path, **OPTIONS).dataset.examples}
    assert found == set(ImageFolder(tmp_path).samples)
