import builtins
import errno
import multiprocessing
import os
import pickle
import shutil
from pathlib import Path

import pytest
import torch
from torch import nn

from lightning_crc import (
    Calibration,
    CheckpointError,
    Debiasing,
    SelectiveLoss,
    calibrate,
    calibrate_model,
    load_calibration,
    save_calibration,
)
from lightning_crc.calibration.fingerprint import fingerprint
from lightning_crc.storage import archive
from tests.losses.cases import labels

KEY = "conformal_risk_control"
FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = pytest.mark.usefixtures("quiet")


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.makedirs, (self.path, 0o777, True)


@pytest.fixture
def model():
    return nn.Linear(3, 3)


@pytest.fixture
def path(model, tmp_path):
    torch.save(
        {"state_dict": model.state_dict(), "epoch": 4, "extra": [torch.arange(3), ("a", None)]}, tmp_path / "m.ckpt"
    )
    return tmp_path / "m.ckpt"


@pytest.fixture
def calibration(model):
    return calibrate_model(model, [labels(50)], SelectiveLoss(), 0.4)


def edit(path, change):
    checkpoint = torch.load(path, weights_only=True)
    change(checkpoint)
    torch.save(checkpoint, path)


def test_saving_keeps_everything_else(path, calibration):
    before = torch.load(path, weights_only=True)
    path.chmod(0o640)
    link = path.with_name("last.ckpt")
    link.symlink_to(path.name)
    save_calibration(calibration, link)
    assert load_calibration(path) == calibration
    save_calibration(calibration, path, name="second")
    after = torch.load(path, weights_only=True)
    assert list(after.pop(KEY)["calibrations"]) == ["selective", "second"]
    assert repr(after) == repr(before)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o640
    assert sorted(os.listdir(path.parent)) == ["last.ckpt", "m.ckpt"]
    with pytest.raises(CheckpointError, match=r"several.*`name=`"):
        load_calibration(path)
    with pytest.raises(CheckpointError, match="no calibration named 'third'"):
        load_calibration(path, name="third")


def test_a_calibration_goes_only_beside_its_own_weights(path, model, calibration):
    bare, before = calibrate(SelectiveLoss()(*labels(50)), 0.4), path.read_bytes()
    with pytest.raises(ValueError, match="`model=`"):
        save_calibration(bare, path)
    with pytest.raises(CheckpointError, match="holds other weights"):
        save_calibration(bare, path, model=nn.Linear(3, 3))
    with pytest.raises(ValueError, match="`model` has other weights"):
        save_calibration(calibration, path, model=nn.Linear(3, 3))
    assert path.read_bytes() == before
    save_calibration(bare, path, model=model, name="old")
    with torch.no_grad():
        model.bias += 1
    edit(path, lambda checkpoint: checkpoint.update(state_dict=model.state_dict()))
    save_calibration(bare, path, model=model, name="new")
    assert load_calibration(path).name == "new"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:900]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_text("epoch,loss"), "not a PyTorch checkpoint"),
        (lambda path: path.write_text("{}"), "from_json"),
        (lambda path: torch.save({"weight": torch.ones(1)}, path), "not a Lightning checkpoint"),
        (lambda path: edit(path, lambda c: c.pop(KEY)), "never calibrated"),
        (lambda path: edit(path, lambda c: c[KEY].update(version=4)), "format version 4.*Upgrade"),
        (lambda path: edit(path, lambda c: c["state_dict"]["bias"].add_(1e-6)), "changed after calibration"),
        (lambda path: edit(path, lambda c: c[KEY].update(calibrations=[])), "damaged"),
        (lambda path: edit(path, lambda c: c[KEY]["calibrations"]["selective"].pop("cut")), "damaged.*'cut'"),
        (
            lambda path: edit(path, lambda c: c[KEY]["calibrations"]["selective"].update(fingerprint="0")),
            "other weights",
        ),
    ],
)
def test_each_kind_of_bad_file_has_its_own_error(path, calibration, damage, message):
    save_calibration(calibration, path)
    damage(path)
    with pytest.raises(CheckpointError, match=message):
        load_calibration(path)


def test_pickled_objects_need_no_opt_in_and_never_run(path, calibration, tmp_path):
    edit(path, lambda checkpoint: checkpoint.update(config=MakesFolder(tmp_path / "ran")))
    save_calibration(calibration, path)
    assert load_calibration(path) == calibration
    assert not (tmp_path / "ran").exists()
    save_calibration(calibration, path, weights_only=False)
    assert load_calibration(path, weights_only=False) == calibration


def interrupt_step(patch, step, stop):
    """Make one step of a rewrite call `stop` in place of, or just after, its work."""
    real_write, real_open, real_replace = archive.write_zip, builtins.open, os.replace

    def half_written(pieces, file):
        file.write(pickle.dumps("half"))
        file.flush()
        stop()

    replacements = {
        "open": (
            builtins,
            "open",
            lambda file, mode="r", *a, **k: stop() if "w" in mode else real_open(file, mode, *a, **k),
        ),
        "write": (archive, "write_zip", half_written),
        "written": (archive, "write_zip", lambda *args: (real_write(*args), stop())),
        "sync": (os, "fsync", lambda _: stop()),
        "mode": (shutil, "copymode", lambda *_: stop()),
        "rename": (os, "replace", lambda *_: stop()),
        "renamed": (os, "replace", lambda *args: (real_replace(*args), stop())),
    }
    patch(*replacements[step])


@pytest.mark.parametrize("step", ["open", "write", "written", "sync", "mode", "rename", "renamed"])
@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "full"), PermissionError(), KeyboardInterrupt(), "kill"])
def test_an_interrupted_rewrite_leaves_a_whole_file(path, calibration, step, failure, monkeypatch):
    before = path.read_bytes()

    def fail():
        raise failure

    def killed():
        interrupt_step(setattr, step, lambda: os._exit(9))
        save_calibration(calibration, path)

    if failure == "kill":
        child = multiprocessing.get_context("fork").Process(target=killed)
        child.start()
        child.join(60)
        assert child.exitcode == 9
    else:
        with monkeypatch.context() as context:
            interrupt_step(context.setattr, step, fail)
            with pytest.raises(type(failure)):
                save_calibration(calibration, path)
        assert os.listdir(path.parent) == ["m.ckpt"]
    assert load_calibration(path) == calibration if step == "renamed" else path.read_bytes() == before


def test_the_fingerprint_follows_values_and_not_layout():
    weight = torch.randn(2, 3, 4, 4).bfloat16()
    state = {"a.w": weight, "count": torch.tensor(3), "none": torch.ones(0), "extra": {"k": [1, "x"]}}
    same = {**dict(reversed(state.items())), "_orig_mod.a.w": weight.contiguous(memory_format=torch.channels_last)}
    del same["a.w"]
    assert fingerprint(same) == fingerprint(state)
    changes = [
        {"a.w": weight.float()},
        {"a.w": weight.flatten()},
        {"a.w": -weight},
        {"extra": {"k": [2, "x"]}},
        {"b": None},
    ]
    assert len({fingerprint(state | change) for change in [{}, *changes]}) == 6


def test_format_1_opens_whole():
    path = FIXTURES / "format_1.ckpt"
    stored = torch.load(path, weights_only=True)[KEY]["calibrations"]
    records = {name: load_calibration(path, name=name) for name in stored}
    plain = {name: record._to_plain() | {"version": 1} for name, record in records.items()}
    assert {name: {key: plain[name][key] for key in fields} for name, fields in stored.items()} == stored
    assert records["fdr"].predict(torch.tensor([[[0.0], [9.0]]])).flatten().tolist() == [False, True]
    assert records["selective"].predict(torch.tensor([[0.0, 0.1], [0.0, 9.0]])).tolist() == [-1, 1]
    assert records["multigroup"].predict([0.5], {"a": [1], "b": [0]}).item() == pytest.approx(0.6)
    assert records["erm"].theta == pytest.approx((2.0,))
    assert Calibration.from_json((FIXTURES / "format_1.json").read_bytes()) == records["fdr"]
    assert isinstance(records["multigroup"], Debiasing)
    with pytest.raises(CheckpointError, match="Reason: Calibration failed"):
        load_calibration(path, name="failed")
