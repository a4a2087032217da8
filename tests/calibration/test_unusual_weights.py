"""Fingerprints of tensor subclasses, and of sparse, nested, lazy and meta tensors."""

import dataclasses
import enum
import hashlib

import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_map_only

from lightning_crc import CheckpointError, SelectiveLoss, calibrate, load_calibration, save_calibration
from lightning_crc.calibration import tensor_bytes
from lightning_crc.calibration.fingerprint import fingerprint, fingerprint_of
from tests.losses.cases import labels

pytestmark = pytest.mark.usefixtures("quiet")


class Packing(str, enum.Enum):
    PLAIN = "plain"


@dataclasses.dataclass
class Scaling:
    scale: object
    packing: Packing = Packing.PLAIN
    rounding: object = torch.round


class Wrapper(torch.Tensor):
    def __new__(cls, held):
        self = torch.Tensor._make_wrapper_subclass(cls, (2, 2), dtype=torch.float32)
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        if op is torch.ops.aten.detach.default:
            return cls(args[0].held)
        raise NotImplementedError(op)


class Slotted(Wrapper):
    __slots__ = ("held",)


class SelfPickling(Wrapper):
    def __reduce_ex__(self, protocol):
        return SelfPickling, (self.held,)


class Unwrapping(Wrapper):
    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return op(*tree_map_only(cls, lambda tensor: tensor.held, args), **(kwargs or {}))


class WithOwnData(Wrapper):
    def __new__(cls, held):
        self = torch.Tensor._make_subclass(cls, torch.ones(2, 2))
        self.held = held
        return self


def full(number):
    return torch.full((2, 2), float(number))


READABLE = {
    "wrapper": lambda number: Wrapper(full(number)),
    "wrapper in a wrapper": lambda number: Wrapper([Wrapper(full(number)), torch.int8]),
    "slots": lambda number: Slotted(full(number)),
    "number": lambda number: Wrapper({"steps": full(1), "scale": number}),
    "object": lambda number: Wrapper(Scaling(full(number))),
    "nested": lambda number: torch.nested.nested_tensor([torch.ones(3), full(number)[0]]),
    "meta": lambda number: torch.empty(number, device="meta"),
    "conjugate": lambda number: (full(number) * 1j).conj(),
    "huge": lambda number: torch.sparse_coo_tensor([[5], [number]], [1.0], (10**7, 10**7), check_invariants=True),
}
NEEDING_CODE = {
    "own pickling": lambda number: SelfPickling(full(number)),
    "own data": lambda number: WithOwnData(full(number)),
}
KINDS = READABLE | NEEDING_CODE
LAYOUTS = {
    "coo": lambda dense: dense.to_sparse(),
    "hybrid coo": lambda dense: dense.to_sparse(1),
    "csr": lambda dense: dense.to_sparse_csr(),
    "hybrid csr": lambda dense: dense.to_sparse_csr(dense_dim=1),
    "csc": lambda dense: dense.to_sparse_csc(),
    "bsr": lambda dense: dense.to_sparse_bsr((2, 2)),
    "bsc": lambda dense: dense.to_sparse_bsc((2, 3)),
}


def holding(tensor):
    model = nn.Module()
    model.register_buffer("w", tensor)
    return model


def hash_of_dense(tensor):
    return hashlib.sha256(f"<w>{tensor.dtype}{tuple(tensor.shape)}".encode() + tensor.numpy().tobytes()).hexdigest()


def saved(model, folder):
    torch.save({"state_dict": model.state_dict()}, folder / "m.ckpt")
    return folder / "m.ckpt"


@pytest.fixture
def calibration():
    return calibrate(SelectiveLoss()(*labels(50)), 0.4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_fingerprint_follows_the_values(kind):
    first, again, other = (fingerprint_of(holding(KINDS[kind](number))) for number in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("kind", [*READABLE, "lazy"])
def test_a_file_has_the_fingerprint_of_its_model(kind, calibration, tmp_path):
    model = nn.LazyBatchNorm1d() if kind == "lazy" else holding(READABLE[kind](1))
    path = saved(model, tmp_path)
    save_calibration(calibration, path, model=model)
    assert load_calibration(path).fingerprint == fingerprint_of(model)
    assert load_calibration(path, weights_only=False).fingerprint == fingerprint_of(model)


@pytest.mark.parametrize("kind", NEEDING_CODE)
def test_a_subclass_that_needs_its_code_says_what_to_pass(kind, calibration, tmp_path):
    model = holding(NEEDING_CODE[kind](1))
    path = saved(model, tmp_path)
    with pytest.raises(CheckpointError, match="`weights_only=False`"):
        save_calibration(calibration, path, model=model)
    save_calibration(calibration, path, model=model, weights_only=False)
    assert load_calibration(path, weights_only=False).fingerprint == fingerprint_of(model)


@pytest.mark.parametrize("make", [Wrapper, Unwrapping])
def test_inference_mode_does_not_change_the_fingerprint(make):
    model = holding(make(full(1)))
    with torch.inference_mode():
        inside = fingerprint_of(model)
        made_inside = holding(make(full(1)))
    assert inside == fingerprint_of(made_inside) == fingerprint_of(model)


def test_a_wrapper_is_the_same_as_a_parameter():
    wrapper = Wrapper(full(1))
    assert fingerprint({"w": nn.Parameter(wrapper, requires_grad=False)}) == fingerprint({"w": wrapper})


def test_a_subclass_that_gives_plain_values_is_hashed_by_them():
    assert fingerprint({"w": Unwrapping(full(3))}) == hash_of_dense(full(3))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.int8, torch.bool])
def test_a_sparse_tensor_is_hashed_as_its_dense_form_in_pieces(layout, dtype, monkeypatch):
    monkeypatch.setattr(tensor_bytes, "_PIECE_BYTES", 20)
    dense = (torch.arange(1, 49).view(2, 4, 6) * torch.eye(4, 6)).to(dtype)
    sparse = LAYOUTS[layout](dense)
    assert fingerprint({"w": sparse}) == hash_of_dense(dense)
    assert max(len(piece) for piece in tensor_bytes.sparse_bytes(sparse)) <= 20


def test_duplicate_entries_are_rounded_as_in_the_dense_form():
    sparse = torch.sparse_coo_tensor(torch.randint(5, (2, 500)), torch.randn(500), (5, 5), check_invariants=True)
    assert fingerprint({"w": sparse}) == hash_of_dense(sparse.to_dense())


def test_a_huge_sparse_tensor_is_the_same_in_every_layout(monkeypatch):
    monkeypatch.setattr(tensor_bytes, "_MOST_DENSE_BYTES", 0)
    dense = torch.arange(1, 49).view(2, 4, 6) * torch.eye(4, 6)
    assert len({fingerprint({"w": convert(dense)}) for convert in LAYOUTS.values()}) == 1
