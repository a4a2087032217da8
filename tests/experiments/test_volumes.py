import gzip

import nibabel
import numpy as np
import pytest
import torch
from nibabel.orientations import axcodes2ornt

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging import volume_datasets as volumes
from lightning_crc.experiments.imaging.volumes import read_volume, write_volume
from tests.experiments.folder_tools import advice, read, save_volume, scan, write_volumes


def reorient(path, codes):
    nibabel.save(nibabel.load(path, mmap=False).as_reoriented(axcodes2ornt(codes)), path)


def everything(data):
    return [data.dataset[index] for index in range(len(data.dataset))]


@pytest.mark.parametrize("codes", ["RAS", "LPS", "PIR", "SLA"])
def test_every_orientation_gives_the_same_slices_and_is_written_back_as_it_was(tmp_path, codes):
    _, mask = scan(0)
    reorient(path := save_volume(tmp_path / "a.nii.gz", mask.astype(np.int16)), codes)
    [slices] = read_volume(path)
    assert np.array_equal(slices, mask[:, ::-1].T)
    write_volume(tmp_path / "b.nii.gz", slices, path)
    source, written = nibabel.load(path), nibabel.load(tmp_path / "b.nii.gz")
    assert np.array_equal(written.dataobj, source.dataobj)
    assert np.array_equal(written.affine, source.affine)
    assert written.header.get_zooms() == source.header.get_zooms()


def test_volumes_are_split_whole_and_their_classes_are_found(tmp_path):
    data = read(write_volumes(tmp_path, "imagesTr/s_{}_0000.nii.gz", "labelsTr/s_{}.nii"))
    info = data.info
    assert (info.num_classes, info.unit_name, info.shape, info.notes, info.doubts) == (3, "volume", (3, 32, 32), [], {})
    assert "data.num_classes=3" in info.facts["Labels"]
    assert sum(len({info.units[index] for index in part}) for part in data.splits.values()) == 8
    assert (len(data.dataset), info.names[5]) == (36, "s_1_0000.nii.gz, slice 1")
    for image, mask in (data.dataset[1], data.dataset[32]):
        assert image[0][mask == 2].mean() > image[0][mask == 1].mean() > image[0][mask == 0].mean()


def test_storage_scale_and_the_cache_do_not_change_the_slices(tmp_path, monkeypatch):
    before = everything(read(write_volumes(tmp_path)))
    reorient(save_volume(tmp_path / "images/0.nii.gz", scan(0)[0].astype(np.float64)[..., None] * 7 - 900), "PIR")
    reorient(save_volume(tmp_path / "labels/0.nii.gz", scan(0)[1].astype(np.float32)), "LAS")
    monkeypatch.setattr(volumes, "CACHE_BYTES", 100_000)
    torch.testing.assert_close(everything(read(tmp_path)), before, atol=1e-4, rtol=0)


def test_channels_and_patients_of_volumes(tmp_path):
    for number in range(16):
        values, mask = scan(number)
        save_volume(tmp_path / f"images/patient{number // 2}_{number}.nii", np.stack([values, -values], -1))
        save_volume(tmp_path / f"masks/patient{number // 2}_{number}.nii", np.uint8(mask == 1))
    [fix] = read(tmp_path).info.doubts.values()
    data = read(tmp_path, advice(fix)[0])
    assert (data.info.task, data.info.unit_name, len(set(data.info.units))) == ("binary", "patient", 8)
    assert data.dataset[0][0].shape == data.info.shape == (2, 32, 32)


def test_labels_with_a_gap_are_not_guessed(tmp_path):
    save_volume(write_volumes(tmp_path) / "labels/3.nii.gz", scan(3)[1] * 2)
    with pytest.raises(InputError, match="0, 1, 2, 4") as error:
        read(tmp_path)
    assert read(tmp_path, *advice(error.value)).info.num_classes == 5


def huge(path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((2000, 2000, 2000))
    path.write_bytes(gzip.compress(header.binaryblock + bytes(4)))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: save_volume(path, scan(0)[0][1:]), "has the shape 13 x 18 x 4"),
        (lambda path: save_volume(path, scan(0)[0], np.diag([-1.0, 2, 3, 1])), "affines"),
        (lambda path: save_volume(path, scan(0)[0] * np.nan), "NaN"),
        (lambda path: save_volume(path, scan(0)[0].astype(np.complex64)), "real numbers"),
        (lambda path: save_volume(path, np.stack([scan(0)[0]] * 2, -1)), "channel"),
        (lambda path: path.write_bytes(path.read_bytes()[:2000]), "cannot be read"),
        (lambda path: path.write_bytes(b"text"), "cannot be read"),
        (huge, "8,000,000,000 voxels"),
    ],
)
def test_a_bad_volume_is_named(tmp_path, damage, cause):
    damage(write_volumes(tmp_path) / "images/0.nii.gz")
    with pytest.raises(InputError, match=cause) as error:
        read(tmp_path)
    assert "0.nii.gz" in str(error.value)


def test_a_score_volume_is_one_example_with_its_classes_last(tmp_path):
    for number in range(6):
        mask = scan(number)[1]
        noise = np.random.default_rng(number).random((*mask.shape, 3))
        reorient(save_volume(tmp_path / f"maps/{number}.nii.gz", np.float32(np.eye(3)[mask] + noise) / 2), "LPI")
        save_volume(tmp_path / f"truth/{number}_seg.nii.gz", mask)
    data = read(tmp_path / "maps", f"data.masks={tmp_path}/truth", experiment="predictions")
    batches = [batch for part in ("calibration", "test") for batch in data.batches(part)]
    assert (len(batches), data.info.num_classes, data.info.notes, data.info.doubts) == (6, 3, [], {})
    assert all(scores.ndim == 5 and torch.equal(scores.argmax(1), mask) for scores, mask, *_ in batches)
