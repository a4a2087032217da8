"""The fields of a batch of any make, and the inputs that a model is given from it."""

from collections import namedtuple
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from lightning_crc.measure.batches import BatchReader, fields_of

Pair = namedtuple("Pair", "x y")


@dataclass(slots=True)
class Record:
    x: object
    y: object


class Graph:
    """Keeps its attributes in an inner store, beside a private dict with the same keys, as PyTorch Geometric does."""

    def __init__(self, **attributes):
        self._store = attributes
        self._slices = dict.fromkeys(attributes, "a slice")

    def __getattr__(self, name):
        if name not in vars(self).get("_store", ()):
            raise AttributeError(name)
        return self._store[name]


@pytest.mark.parametrize("make", [dict, Pair, Record, Graph, SimpleNamespace])
def test_nested_fields_get_dotted_names(make):
    assert fields_of(make(x=1, y=make(x=2, y=["Ann"]))) == {"x": 1, "y.x": 2, "y.y": ["Ann"]}


@pytest.mark.parametrize("batch", [None, 3, "text", torch.ones(2), (1, 2), [{"x": 1}]])
def test_other_batches_have_no_fields(batch):
    assert fields_of(batch) == {}


def test_a_batch_that_raises_has_no_fields():
    class Closed(dict):
        def items(self):
            raise OSError

    assert fields_of(Closed(x=1)) == {}


def test_a_batch_that_holds_itself_is_walked_to_an_end():
    batch = {"x": 1}
    batch["again"] = batch
    assert fields_of(batch)["again.x"] == 1


class TwoInputs(nn.Module):
    def forward(self, left, right):
        return left - right


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("form", ["script", "trace"])
@pytest.mark.parametrize("keyed", [False, True])
def test_a_torchscript_model_is_given_its_inputs(form, keyed):
    left, right, labels = torch.randn(3, 5)
    model = torch.jit.script(TwoInputs()) if form == "script" else torch.jit.trace(TwoInputs(), (left, right))
    batch = {"right": right, "left": left, "y": labels} if keyed else (left, right, labels)
    args, kwargs = BatchReader(("preds", "target"), target="y" if keyed else 2).inputs(model, batch)
    assert torch.equal(model(*args, **kwargs), left - right)
