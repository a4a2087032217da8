"""A new file format is one class and one entry in the list: the command then reads it as it reads any other."""

import gzip

import nibabel
import numpy as np
import pytest

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging import formats
from lightning_crc.experiments.imaging.format_base import ImageFormat, VolumeFormat
from lightning_crc.experiments.imaging.images import read_image
from tests.experiments.conftest import save
from tests.experiments.folder_tools import photo, read, save_volume, scan, square


def save_toy(path, values):
    path.parent.mkdir(parents=True, exist_ok=True)
    with gzip.open(path, "wb") as file:
        np.save(file, values)
    return path


def load_toy(path):
    with gzip.open(path) as file:
        return np.load(file)


class ToyImages(ImageFormat):
    suffixes = (".toy",)

    def read(self, path):
        return load_toy(path)

    def read_image(self, path, channels):
        return np.stack([self.read(path).astype(np.float32) / 255] * channels)


class ToyVolumes(VolumeFormat):
    suffixes = (".vox.gz",)

    def read(self, path):
        return load_toy(path)[None]

    def shape(self, path):
        return self.read(path).shape

    def affine(self, path):
        return np.eye(4)

    def write(self, path, labels, like):
        save_toy(path, labels)


class ToyTiffs(ToyImages):
    suffixes = (".tif",)

    def recognises(self, path):
        return path.read_bytes().startswith(b"\x1f\x8b")


@pytest.fixture(autouse=True)
def _list_the_toy_formats(monkeypatch):
    monkeypatch.setattr(formats, "FORMATS", [ToyImages(), ToyVolumes(), ToyTiffs(), *formats.FORMATS])


def write_images(root, suffix, write):
    for number in range(40):
        write(root / f"images/{number}{suffix}", photo(number)[..., 0])
        write(root / f"masks/{number}_mask{suffix}", square(number) * 255)
    return root


def axial(values):
    """Turn an array that NIfTI stores towards the right, front and top into slices, rows and columns."""
    return values[:, ::-1].T


def write_score_volumes(root, suffix, write):
    for number in range(30):
        mask = np.uint8(scan(number)[1] > 0)
        scores = 0.3 * mask + 0.7 * np.random.default_rng(number).random(mask.shape)
        write(root / f"images/{number}{suffix}", scores.astype(np.float32))
        write(root / f"masks/{number}_mask{suffix}", mask)
    return root


def calibrate(command, root):
    arguments = [f"data.path={root}/images", f"data.masks={root}/masks", "loss=fnr", "alpha=0.3"]
    _, folder = command("experiment=predictions", *arguments)
    return folder


def record(folder):
    return (folder / "calibration.json").read_text()


def test_score_maps_in_a_new_format_give_the_same_record(tmp_path, command):
    known = calibrate(command, write_images(tmp_path / "known", ".png", save))
    toy = calibrate(command, write_images(tmp_path / "toy", ".toy", save_toy))
    assert record(toy) == record(known)


def test_photographs_in_a_new_format_give_a_model_the_same_examples(tmp_path):
    known = read(write_images(tmp_path / "known", ".png", save), "data.size=16")
    toy = read(write_images(tmp_path / "toy", ".toy", save_toy), "data.size=16")
    assert toy.splits == known.splits
    for index in range(40):
        assert all(map(np.array_equal, toy.dataset[index], known.dataset[index]))


def test_volumes_in_a_new_format_give_the_same_record_and_are_written_back(tmp_path, command):
    known = calibrate(command, write_score_volumes(tmp_path / "known", ".nii.gz", save_volume))
    toy_root = write_score_volumes(tmp_path / "toy", ".vox.gz", lambda path, values: save_toy(path, axial(values)))
    toy = calibrate(command, toy_root)
    assert record(toy) == record(known)

    _, known_output = command("experiment=apply", f"run={known}", f"data.path={tmp_path}/known/images")
    _, toy_output = command("experiment=apply", f"run={toy}", f"data.path={toy_root}/images")
    expected = axial(nibabel.load(known_output / "masks/3.nii.gz").get_fdata())
    assert 0 < expected.mean() < 1
    assert np.array_equal(load_toy(toy_output / "masks/3.vox.gz"), expected)


def test_a_new_format_may_take_some_files_of_a_known_suffix(tmp_path):
    grey = photo(0)[..., 0]
    assert np.array_equal(read_image(save_toy(tmp_path / "a.tif", grey)), read_image(save(tmp_path / "b.tif", grey)))


def test_messages_name_a_new_suffix(tmp_path):
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match=r"no file ending in .*\.toy"):
        read(tmp_path / "empty", experiment="classify")
