"""Checkpoints that hold pickled objects, and those on other file systems."""

import argparse
import collections
import enum
import functools
import io
import itertools
import os
import sys
import uuid
import zipfile
from pathlib import Path

import fsspec
import numpy as np
import pytest
import torch
from fsspec.implementations.memory import MemoryFileSystem
from lightning.fabric.utilities.data import AttributeDict
from lightning.pytorch import LightningModule, Trainer
from omegaconf import OmegaConf
from torch import nn

from lightning_crc import CheckpointError
from lightning_crc.calibration.fingerprint import fingerprint
from lightning_crc.storage.files import StandIn, holds_stand_ins, read_checkpoint, read_inertly, set_entry
from tests.calibration.test_files import MakesFolder


class Stage(enum.Enum):
    FIT = 1


class Layers(list):
    class Nested:
        pass


class Configured(LightningModule):
    def __init__(self, config):
        super().__init__()
        self.save_hyperparameters()
        self.layer = nn.Linear(config.width, 1)


def parameter_with_attribute():
    parameter = nn.Parameter(torch.randn(2))
    parameter.stage = Stage.FIT
    return parameter


# These are rebuilt, those in NAMED are stand-ins with the same fingerprint, and those in OPAQUE have another.
REBUILT = {
    "plain": lambda: [b"", b"\xff", 2**70, {1}, torch.Size([2]), torch.float16, collections.Counter("aab")],
    "tensors": lambda: [torch.randn(3, 2).T[1:], torch.eye(2).to_sparse(), torch.ones(2, dtype=torch.uint16)],
    "quantized": lambda: torch.quantize_per_tensor(torch.randn(3), 0.1, 0, torch.qint8),
    "parameter": parameter_with_attribute,
    "defaultdict": lambda: [collections.defaultdict(list, a=[1]), collections.defaultdict(int)],
    "arrays": lambda: [np.arange(6.0).reshape(2, 3).T, np.arange(2, dtype=">i2"), np.array(["ab"]), np.ones((0, 2))],
    "scalars": lambda: [np.float32(0.1), np.bool_(True), np.int64(3), np.str_("a")],
    "monai": lambda: pytest.importorskip("monai.data").MetaTensor(torch.randn(2, 2), meta={"spacing": np.ones(2)}),
}
NAMED = {
    "ListConfig": lambda: OmegaConf.create([1, {"a": 2}]),
    "partial": lambda: functools.partial(torch.optim.Adam, lr=0.1),
    "module": lambda: nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)),
    "namespace": lambda: argparse.Namespace(lr=0.1),
    "path": lambda: Path("data"),
    "enum": lambda: [Stage.FIT, {Stage.FIT}],
    "class": lambda: nn.ReLU,
    "nested class": Layers.Nested,
    "list subclass": lambda: Layers([1, torch.ones(2)]),
    "deque": lambda: collections.deque([1]),
    "dict subclass": lambda: AttributeDict(lr=0.1, scale=torch.ones(2)),
    "transformers": lambda: pytest.importorskip("transformers").BertConfig(),
}
OPAQUE = {
    "DictConfig": lambda: OmegaConf.create({"a": {"b": [1, 2]}, "c": "${a.b}"}),
    "object array": lambda: np.array([1, None]),
}
KINDS = REBUILT | NAMED | OPAQUE


@pytest.fixture
def path(tmp_path):
    return tmp_path / "m.ckpt"


def saved(extra=Stage.FIT, **options):
    buffer = io.BytesIO()
    torch.save({"state_dict": {"w": torch.arange(5000.0)}, "extra": extra}, buffer, **options)
    return buffer.getvalue()


@pytest.mark.parametrize("kind", KINDS)
def test_objects_are_read_as_stand_ins_and_survive_a_rewrite(path, kind):
    state = {"w": torch.randn(3), "_extra_state": KINDS[kind]()}
    torch.save({"state_dict": state, "stage": Stage.FIT}, path)
    checkpoint = read_inertly(path)
    assert isinstance(checkpoint["stage"], StandIn)
    assert holds_stand_ins(checkpoint["state_dict"]) == (kind not in REBUILT)
    assert (fingerprint(checkpoint["state_dict"]) == fingerprint(state)) == (kind not in OPAQUE)
    set_entry(path, "note", {"a": [1.5, None]}, checkpoint=checkpoint)
    assert read_inertly(path)["note"] == {"a": [1.5, None]}
    for real in (read_inertly(path, weights_only=False), torch.load(path, weights_only=False, mmap=True)):
        assert (real["stage"], real["note"]) == (Stage.FIT, {"a": [1.5, None]})
        assert type(real["state_dict"]["_extra_state"]) is type(state["_extra_state"])
        assert fingerprint(real["state_dict"]) == fingerprint(state)


def test_an_object_that_leaves_no_stand_in_is_kept_too(path):
    path.write_bytes(saved(collections.defaultdict(list)))
    checkpoint = read_inertly(path)
    assert not holds_stand_ins(checkpoint)
    set_entry(path, "note", 1, checkpoint=checkpoint)
    assert torch.load(path, weights_only=False)["extra"].default_factory is list


def test_cycles_and_the_versions_of_modules_are_kept(path):
    state, loop = nn.BatchNorm1d(2).state_dict(), [Stage.FIT]
    loop.append(loop)
    torch.save({"state_dict": state, "loop": loop}, path)
    checkpoint = read_inertly(path)
    assert checkpoint["loop"][1] is checkpoint["loop"]
    assert holds_stand_ins(checkpoint)
    assert checkpoint["state_dict"]._metadata == state._metadata


def test_nothing_is_run_or_imported(path, tmp_path, monkeypatch):
    (tmp_path / "their_module.py").write_text("class Theirs: pass")
    monkeypatch.syspath_prepend(tmp_path)
    path.write_bytes(saved([__import__("their_module").Theirs(), MakesFolder(tmp_path / "ran")]))
    del sys.modules["their_module"]
    set_entry(path, "note", 1)
    assert [type(item).__name__ for item in read_inertly(path)["extra"]] == ["Theirs", "makedirs"]
    with pytest.raises(CheckpointError, match="weights_only=False"):
        read_checkpoint(path)
    assert "their_module" not in sys.modules
    assert not (tmp_path / "ran").exists()


def test_a_sparse_tensor_that_points_outside_itself_is_refused(path):
    path.write_bytes(saved([Stage.FIT, torch.sparse_coo_tensor([[9]], [1.0], (2,), check_invariants=False)]))
    with pytest.raises(CheckpointError):
        read_inertly(path)


@pytest.mark.parametrize("protocol", [2, 4])
def test_rewrites_change_only_the_pickle_and_do_not_pile_up(path, protocol):
    def records():
        with zipfile.ZipFile(path) as file:
            return {name: file.read(name) for name in file.namelist() if "/data/" in name}

    path.write_bytes(saved(pickle_protocol=protocol))
    before, sizes = records(), set()
    for turn in range(4):
        set_entry(path, "a", {"a": turn, "b": "(\x80\x02"})
        set_entry(path, "b", [turn])
        sizes.add(path.stat().st_size)
    checkpoint = torch.load(path, weights_only=False)
    assert (checkpoint["a"]["a"], checkpoint["b"], checkpoint["extra"]) == (3, [3], Stage.FIT)
    assert len(sizes) == 1
    assert records() == before != {}


def test_a_rewritten_file_still_loads_with_an_allowlist(path):
    path.write_bytes(saved(argparse.Namespace(lr=0.1)))
    set_entry(path, "note", {"a": 1})
    with torch.serialization.safe_globals([argparse.Namespace]):
        assert torch.load(path, weights_only=True)["note"] == {"a": 1}


def test_lightning_loads_a_rewritten_file(path):
    model = Configured(OmegaConf.create({"width": 3}))
    trainer = Trainer(accelerator="cpu", logger=False)
    trainer.strategy.connect(model)
    trainer.save_checkpoint(path)
    set_entry(path, "note", 1)
    loaded = Configured.load_from_checkpoint(path, weights_only=False)
    assert loaded.hparams == model.hparams
    assert torch.equal(loaded.layer.weight, model.layer.weight)


def test_the_old_format_needs_the_opt_in_only_for_objects(path):
    path.write_bytes(saved(1, _use_new_zipfile_serialization=False))
    set_entry(path, "note", 1)
    assert read_checkpoint(path)["note"] == 1
    path.write_bytes(before := saved(_use_new_zipfile_serialization=False))
    for call in (lambda: read_inertly(path), lambda: set_entry(path, "note", 1)):
        with pytest.raises(CheckpointError, match="weights_only=False"):
            call()
    assert path.read_bytes() == before
    set_entry(path, "note", 1, weights_only=False)
    assert read_inertly(path)["note"] == 1


@pytest.mark.parametrize("extra", [1, Stage.FIT])
def test_a_file_cut_anywhere_is_truncated(path, extra):
    whole = saved(extra)
    for length in range(0, len(whole), 499):
        path.write_bytes(whole[:length])
        for call in (lambda: read_inertly(path), lambda: set_entry(path, "note", 1)):
            with pytest.raises(CheckpointError, match="truncated"):
                call()
    assert os.listdir(path.parent) == ["m.ckpt"]


@pytest.fixture
def bucket():
    store, name = fsspec.filesystem("memory"), f"/{uuid.uuid4().hex}"
    yield name
    store.rm(name, recursive=True)


def files_in(bucket):
    return {name: file.getvalue() for name, file in MemoryFileSystem.store.items() if name.startswith(bucket)}


@pytest.mark.parametrize("extra", [1, Stage.FIT])
@pytest.mark.parametrize("name", ["widths=[8,8]/m.ckpt", "a*/m?.ckpt", "run/m[1].ckpt", "run/m.ckpt"])
def test_a_remote_path_is_not_a_pattern(bucket, name, extra, monkeypatch):
    def refuse(*_, **__):
        raise ConnectionError

    location = f"{bucket}/{name}"
    fsspec.filesystem("memory").pipe_file(location, saved(extra))
    set_entry(f"memory://{location}", "note", 1)
    assert read_inertly(f"memory://{location}")["note"] == 1
    before = files_in(bucket)
    assert list(before) == [location]
    monkeypatch.setattr(MemoryFileSystem, "cp_file", refuse)
    with pytest.raises(ConnectionError):
        set_entry(f"memory://{location}", "note", 2)
    assert files_in(bucket) == before


class Unreliable:
    """A file whose connection drops when ``countdown`` gives 0."""

    def __init__(self, file, countdown):
        self.file, self.countdown = file, countdown

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def __getattr__(self, name):
        if next(self.countdown) == 0:
            raise ConnectionResetError("dropped")
        return getattr(self.file, name)


@pytest.mark.parametrize("content", [{}, {"extra": 1}, {"extra": 1, "_use_new_zipfile_serialization": False}])
def test_a_connection_that_drops_at_any_point_is_not_damage(bucket, content, monkeypatch):
    location, whole, real_open = f"{bucket}/m.ckpt", saved(**content), MemoryFileSystem._open
    fsspec.filesystem("memory").pipe_file(location, whole)

    def unreliable_open(self, path, mode="rb", **options):
        file = real_open(self, path, mode, **options)
        return Unreliable(file, countdown) if mode == "rb" else file

    monkeypatch.setattr(MemoryFileSystem, "_open", unreliable_open)
    for calls in itertools.count():
        countdown = itertools.count(calls, -1)
        try:
            set_entry(f"memory://{location}", "note", 1)
        except ConnectionResetError:
            assert files_in(bucket) == {location: whole}
        else:
            break
    assert next(countdown) >= 0
    assert calls > 20
