"""Recording the calls of modules that are not plain Python."""

import pytest
import torch
from lightning import Fabric
from torch import nn

from lightning_crc.measure.watch import WHOLE_MODEL, CallRecorder, networks

INPUTS = torch.linspace(-1, 1, 12).view(3, 4)
FORMS = {
    "scripted": torch.jit.script,
    "traced": lambda model: torch.jit.trace(model, INPUTS),
    "exported": lambda model: torch.export.export(model, (INPUTS,)).module(),
    "fabric": lambda model: Fabric(accelerator="cpu", devices=1).setup(model),
}


class Layers(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList([nn.Linear(4, 4), nn.Linear(4, 1)])

    def forward(self, x):
        for layer in self.layers:
            x = layer(x)
        return x


@pytest.mark.parametrize("is_inside", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_a_call_is_recorded_only_within_the_block(form, is_inside):
    plain = Layers()
    model = FORMS[form](plain)
    if is_inside:
        model = nn.Sequential(model)
    recorder = CallRecorder(model, [WHOLE_MODEL, *networks(model)], thorough=True)
    with recorder.active():
        model(INPUTS)
    model(INPUTS)
    (call,) = recorder.calls
    assert torch.allclose(call.output, plain(INPUTS))
