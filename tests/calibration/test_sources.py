"""Checkpoints in buffers, at unusual paths, and from Fabric."""

import io
import zipfile

import fsspec
import pytest
import torch
from lightning import Fabric
from torch import nn

from lightning_crc import CheckpointError, SensitivityLoss, calibrate, load_calibration, save_calibration

RULE = calibrate(SensitivityLoss()(torch.linspace(-2, 4, 99), torch.ones(99)), 0.1)


def write_calibrated(path):
    model = nn.Linear(2, 1)
    with fsspec.filesystem("memory" if str(path).startswith("memory:") else "file").open(str(path), "wb") as file:
        torch.save({"state_dict": model.state_dict()}, file)
    save_calibration(RULE, path, model=model)
    return path


@pytest.mark.parametrize("whence", [io.SEEK_SET, io.SEEK_END])
def test_a_buffer_is_read_and_left_where_it_stood(whence, tmp_path):
    buffer = io.BytesIO(write_calibrated(tmp_path / "a.ckpt").read_bytes())
    position = buffer.seek(0, whence)
    assert load_calibration(buffer).cut == RULE.cut
    assert buffer.tell() == position


def test_an_open_file_is_read(tmp_path):
    with write_calibrated(tmp_path / "a.ckpt").open("rb") as file:
        assert load_calibration(file).cut == RULE.cut


def test_a_file_open_as_text_is_refused(tmp_path):
    with write_calibrated(tmp_path / "a.ckpt").open() as file, pytest.raises(CheckpointError, match="mode 'rb'"):
        load_calibration(file)


def test_saving_to_a_buffer_is_refused_with_the_reason():
    with pytest.raises(CheckpointError, match=r"cannot be replaced in one step.*memory://"):
        save_calibration(RULE, io.BytesIO())


@pytest.mark.parametrize("protocol", ["", "memory://"])
def test_two_colons_may_be_part_of_a_name(protocol, tmp_path):
    (tmp_path / "run::1").mkdir()
    assert load_calibration(write_calibrated(f"{protocol}{tmp_path}/run::1/a::b.ckpt")).cut == RULE.cut


def test_two_colons_still_join_file_systems(tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.write(write_calibrated(tmp_path / "a.ckpt"), "a.ckpt")
    assert load_calibration(f"zip://a.ckpt::{tmp_path}/all.zip").cut == RULE.cut


def fabric_file(path, key):
    model, other = nn.Linear(2, 1), nn.Linear(2, 1)
    state = {"other": other, key: model, "optimizer": torch.optim.Adam(model.parameters()), "step": 3}
    Fabric(accelerator="cpu", devices=1).save(path, state)
    save_calibration(RULE, path, model=model)
    return other


@pytest.mark.parametrize("key", ["state_dict", "model", "generator"])
def test_a_fabric_file_takes_a_calibration_under_any_key(key, tmp_path):
    fabric_file(tmp_path / "a.ckpt", key)
    assert load_calibration(tmp_path / "a.ckpt").cut == RULE.cut


def test_changed_weights_in_a_fabric_file_are_noticed(tmp_path):
    fabric_file(tmp_path / "a.ckpt", "model")
    content = torch.load(tmp_path / "a.ckpt")
    content["model"]["bias"] += 1
    torch.save(content, tmp_path / "a.ckpt")
    with pytest.raises(CheckpointError, match="changed after calibration"):
        load_calibration(tmp_path / "a.ckpt")


def test_a_second_model_does_not_displace_the_calibration_of_the_first(tmp_path):
    other = fabric_file(tmp_path / "a.ckpt", "model")
    with pytest.raises(CheckpointError, match="a file of its own"):
        save_calibration(RULE, tmp_path / "a.ckpt", model=other)
