"""What can be known about the CUDA path on a CPU."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lightning_crc import LossCurves, SelectiveOutcomes, calibrate, debias
from lightning_crc.functional import limits
from tests.calibration.test_erm import people
from tests.losses.cases import CASES, probabilities, values

pytestmark = pytest.mark.usefixtures("quiet")

ON_DEVICE = [name for name in CASES if name != "lesion"]  # Lesions are found on the host.
# Operations whose result, or its shape, is read back by the host.
READS = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "bincount",
    "_unique2",
    "unique_consecutive",
    "equal",
    "allclose",
}
# Those that `torch.use_deterministic_algorithms` lists as raising on CUDA and that code like ours might use.
NOT_DETERMINISTIC = {"put_", "put", "histc", "bincount", "median", "scatter_reduce", "scatter_reduce_"}


def fake_cuda_works():
    try:
        with FakeTensorMode():
            return torch.empty(2, device="cuda")[:1].is_cuda
    except RuntimeError:
        return False


needs_fake_cuda = pytest.mark.skipif(
    not fake_cuda_works(), reason="this PyTorch cannot slice fake CUDA tensors without a driver"
)


def tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


class Watch(TorchDispatchMode):
    """Record each operation's name, inputs and outputs."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        describe = [[(one.device.type, one.dtype) for one in tensors(tree)] for tree in ((args, kwargs), result)]
        self.calls.append((func.overloadpacket.__name__, *describe))
        return result

    def copies_to_host(self):
        return [
            name
            for name, inputs, outputs in self.calls
            if any(device != "cpu" for device, _ in inputs) and any(device == "cpu" for device, _ in outputs)
        ]

    def reads(self):
        masks = [
            name
            for name, inputs, _ in self.calls
            if "index" in name and torch.bool in [dtype for _, dtype in inputs[1:]]
        ]
        return masks + [name for name, _, _ in self.calls if name in READS]


def fake_update(name, device, from_logits=True, label_type=torch.long):
    preds, target = CASES[name][1](6)
    loss = CASES[name][0](from_logits=from_logits)
    with FakeTensorMode():
        preds = torch.empty(preds.shape, device=device, dtype=torch.float16)
        target = torch.empty(target.shape, device=device, dtype=label_type)
        loss.update(preds, target)
        with Watch() as watch:
            loss.update(preds, target)
    return loss, watch


@pytest.mark.parametrize("name", ON_DEVICE)
@pytest.mark.parametrize(
    ("from_logits", "label_type"), [(True, torch.long), (False, torch.float32), (True, torch.bool)]
)
@needs_fake_cuda
def test_update_stays_on_a_fake_cuda_device(name, from_logits, label_type):
    loss, watch = fake_update(name, "cuda", from_logits, label_type)
    assert {rows.device.type for rows in loss.rows} == {"cuda"}
    assert watch.copies_to_host() == watch.reads() == []


@needs_fake_cuda
def test_the_watch_catches_what_fake_tensors_let_pass():
    with FakeTensorMode(), Watch() as watch:
        torch.empty(3, device="cuda").cpu()
    assert watch.copies_to_host() == ["_to_copy"]
    with Watch() as watch:
        torch.ones(3)[torch.ones(3) > 0].sum().item()
    assert len(watch.reads()) == 2


def sources(n):
    confidence = torch.rand(n) / 2 + 0.5
    losses = (torch.rand(n, 200) * torch.linspace(1, 0, 200)).double()
    return {
        "root": lambda **kw: calibrate(LossCurves(torch.linspace(0, 1, 200), losses), 0.2, **kw),
        "erm": lambda **kw: calibrate(LossCurves(torch.linspace(0, 1, 200), losses), method="erm", **kw),
        "selective": lambda **kw: calibrate(SelectiveOutcomes(confidence, torch.arange(n) % 7 > 0), 0.1, **kw),
        "least squares": lambda **kw: debias(*people(n), **kw),
    }


def proofs(n):
    curves = LossCurves(torch.linspace(0, 1, 200), (torch.rand(n, 200) * torch.linspace(1, 0, 200)).double())
    outcomes = SelectiveOutcomes(torch.rand(n) / 2 + 0.5, torch.arange(n) % 20 > 0)
    build, make = CASES["precision-multiclass"]
    points = build()(*make(n))
    return {
        "staircase": lambda: calibrate(curves, 0.2, method="proved"),
        "gaffke": lambda: calibrate(curves, 0.2, method="ltt", p_value="gaffke"),
        "plus-one": lambda: calibrate(outcomes, 0.1, method="proved"),
        "operating point": lambda: calibrate(points, 0.2),
    }


def host_reads(work, monkeypatch):
    """Count reads by operation, and those that skip the dispatcher on a CPU."""
    direct = []
    with monkeypatch.context() as patch, Watch() as watch:
        for name in ("tolist", "cpu"):
            real = getattr(torch.Tensor, name)
            patch.setattr(torch.Tensor, name, lambda self, real=real: direct.append(1) or real(self))
        work()
    return len(direct) + len(watch.reads())


@pytest.mark.parametrize("name", ["root", "erm", "selective", "least squares"])
def test_the_bootstrap_reads_a_few_times_a_chunk_and_never_for_a_set_or_example(name, monkeypatch):
    monkeypatch.setattr(limits, "CPU_CHUNK", 2**22)
    counts = [
        host_reads(lambda n=n, sets=sets: sources(n)[name](n_bootstrap=sets), monkeypatch)
        for n, sets in [(50, 5), (50, 400), (900, 400)]
    ]
    assert counts[0] == counts[1] == counts[2] < 70
    monkeypatch.setattr(limits, "CPU_CHUNK", 40 * (4500 if name == "least squares" else 901))
    assert host_reads(lambda: sources(900)[name](n_bootstrap=400), monkeypatch) <= counts[2] + 4 * 9


@pytest.mark.parametrize("name", ["gaffke", "plus-one", "operating point"])
def test_a_proof_never_reads_for_an_example_or_a_threshold(name, monkeypatch):
    assert max(host_reads(proofs(n)[name], monkeypatch) for n in (50, 900)) < 70


def test_the_staircase_reads_at_most_twice_a_threshold_and_never_for_an_example(monkeypatch):
    assert max(host_reads(proofs(n)["staircase"], monkeypatch) for n in (50, 900)) < 70 + 2 * 200


def test_no_operation_is_refused_in_deterministic_mode_or_weakened_by_tf32():
    with Watch() as watch:
        for build, make in CASES.values():
            build()(*make(5))
        for work in sources(60).values():
            work(n_bootstrap=5)
        for work in proofs(60).values():
            work()
        debias(*people(200), link="logistic", n_bootstrap=2)
    names = {name for name, _, _ in watch.calls}
    assert {"scatter_add_", "cumsum", "mm"} <= names
    assert not names & NOT_DETERMINISTIC
    for name, _, outputs in watch.calls:
        if name == "cumsum":
            assert not outputs[0][1].is_floating_point
        if name in ("mm", "bmm", "mv", "addmm", "dot"):
            assert outputs[0][1] == torch.float64


@pytest.mark.parametrize("name", CASES)
def test_autocast_and_deterministic_mode_change_nothing(name):
    preds, target = CASES[name][1](40)

    def results():
        outcomes = (
            CASES[name][0]()(preds, target),
            CASES[name][0](from_logits=False)(probabilities(name, preds), target),
        )
        rule = calibrate(outcomes[0], 0.2, n_bootstrap=20)
        return rule, rule.predict(preds).tolist(), [values(outcome).tolist() for outcome in outcomes]

    expected = results()
    torch.use_deterministic_algorithms(True)
    try:
        with torch.autocast("cpu", dtype=torch.bfloat16):
            assert results() == expected
    finally:
        torch.use_deterministic_algorithms(False)
