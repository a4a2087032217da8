"""What a rewrite keeps of a checkpoint, what it erases, and the memory that it takes."""

import collections
import io
import pickle
import tracemalloc
import weakref
import zipfile
from pathlib import Path

import pytest
import torch
from torch.utils.serialization import config

from lightning_crc.storage import files
from lightning_crc.storage.files import read_inertly, set_entry
from lightning_crc.storage.pickles import with_entry


@pytest.fixture
def path(tmp_path):
    return tmp_path / "modèle.ckpt"


def weights():
    return {"a": torch.arange(3.0), "b": torch.arange(70), "empty": torch.ones(0), "c": torch.ones(5).half()}


def locations(path):
    found = []
    torch.load(path, weights_only=False, map_location=lambda storage, location: found.append(location) or storage)
    return found


@pytest.mark.parametrize(("extra", "is_zip"), [(1, True), (Path("data"), True), (1, False)])
def test_tensors_keep_devices_that_are_absent(path, extra, is_zip, monkeypatch):
    devices = {12: "cuda:3", 560: "cpu", 0: "cpu", 10: "mps:0"}
    with monkeypatch.context() as patch:
        patch.setattr(torch.serialization, "location_tag", lambda storage: devices[storage.nbytes()])
        torch.save({"state_dict": weights(), "extra": extra}, path, _use_new_zipfile_serialization=is_zip)
    set_entry(path, "note", 1)
    assert locations(path) == list(devices.values())
    torch.testing.assert_close(read_inertly(path)["state_dict"], weights())


@pytest.mark.parametrize("has_checksums", [True, False])
def test_a_rewritten_file_is_mapped_safely_and_aligned(path, has_checksums):
    with config.patch("save.compute_crc32", has_checksums):
        torch.save({"note": 0, "state_dict": weights()}, path)
    set_entry(path, "note", {"a": [1.5, 2**70, None, "é"]})
    with config.patch("load.calculate_storage_offsets", True):
        loaded = torch.load(path, weights_only=True, mmap=True)
    assert loaded["note"] == {"a": [1.5, 2**70, None, "é"]}
    torch.testing.assert_close(loaded["state_dict"], weights())
    assert {tensor.data_ptr() % 64 for tensor in loaded["state_dict"].values()} == {0}
    with zipfile.ZipFile(path) as archive:
        assert archive.testzip() is None


@pytest.mark.parametrize("protocol", [2, 4])
@pytest.mark.parametrize("container", [dict, collections.OrderedDict])
@pytest.mark.parametrize("before", [0, 1, 1000])
def test_a_replaced_value_is_erased_and_what_it_shares_stays(protocol, container, before):
    shared = [Path("data")]
    content = container({str(index): ["note"] for index in range(before)})
    content["note"] = {"patient": "secret", "site": ["north"]}
    content["later"] = {"note": "north", "site": shared, "again": shared}
    pickled = with_entry(pickle.dumps(content, protocol), "note", "new")
    loaded = pickle.loads(pickled)
    assert b"secret" not in pickled
    assert dict(loaded) == {**content, "note": "new"}
    assert loaded["later"]["site"] is loaded["later"]["again"]
    assert with_entry(pickled, "note", "new") == pickled


def test_a_value_that_another_key_holds_too_stays_there():
    record = {"a": [1]}
    pickled = with_entry(pickle.dumps({"note": record, "copy": record}, 2), "note", 2)
    assert pickle.loads(pickled) == {"note": 2, "copy": record}


def test_an_entry_that_a_release_appended_is_erased():
    pickled = pickle.dumps({"note": "first", "epoch": 1}, 2)[:-1]
    appended = pickle.MARK + pickle.dumps("note", 2)[:-1] + pickle.dumps(["second"] * 2, 2)[2:-1] + pickle.SETITEMS
    rewritten = with_entry(pickled + appended + pickle.STOP, "note", 3)
    assert torch._weights_only_unpickler.load(io.BytesIO(rewritten)) == {"note": 3, "epoch": 1}
    assert b"first" not in rewritten
    assert b"second" not in rewritten


def test_the_tensors_of_a_refused_load_are_freed_before_the_next(path, monkeypatch):
    torch.save({"state_dict": weights(), "extra": Path("data")}, path)
    storages, alive = [], []
    restore, load = torch.serialization.default_restore_location, files.load_with_stand_ins

    def noting_restore(storage, location):
        storages.append(weakref.ref(storage))
        return restore(storage, location)

    def noting_load(file):
        alive.extend(storage() is not None for storage in storages)
        return load(file)

    monkeypatch.setattr(torch.serialization, "default_restore_location", noting_restore)
    monkeypatch.setattr(files, "load_with_stand_ins", noting_load)
    read_inertly(path)
    assert alive == [False] * 4


def test_a_rewrite_holds_no_whole_tensor(path):
    checkpoint = {"state_dict": {"w": torch.zeros(2**26, dtype=torch.uint8)}, "extra": Path("data")}
    torch.save(checkpoint, path)
    tracemalloc.start()
    try:
        set_entry(path, "note", 1, checkpoint=checkpoint)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2**25
