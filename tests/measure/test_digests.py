"""Over many seeded draws, the digests find small leaks, and find none in data that repeats by chance."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from lightning_crc.assumptions.base import ExampleEvidence
from lightning_crc.assumptions.comparison import compare
from lightning_crc.assumptions.registry import check_examples
from lightning_crc.calibration.checks import verdicts
from lightning_crc.measure.digests import DigestSet, mixed, sampled_input
from lightning_crc.measure.examples import ExampleLog
from lightning_crc.measure.history import History
from lightning_crc.measure.sharded import gather_alone


def binary_columns(n, width):
    return (torch.rand(n, width) < 0.2).float()


def one_hot_pairs(n):
    columns = binary_columns(n, 6)
    return (torch.stack([columns, 1 - columns], 2).flatten(1) - 0.37) / 0.41


def census(n):
    age = torch.randint(18, 80, (n, 1)).float()
    return torch.cat([age, age**2, torch.randint(4, (n, 3)), binary_columns(n, 5)], 1)


def tiles(n):
    shades = torch.tensor([0.1, 0.5, 0.9])[:, None, None] * torch.randint(6, (n, 1, 1, 1))
    return torch.where(torch.rand(n, 1, 1, 1) < 0.3, shades, torch.rand(n, 3, 20, 20))


def sentences(n, shortest=1):
    words = torch.multinomial(1 / torch.arange(1.0, 2000), n * 24, replacement=True).view(n, 24) + 2
    attention = (torch.arange(24) < torch.randint(shortest, 25, (n, 1))).long()
    return {"input_ids": torch.where(attention > 0, words, 1), "attention_mask": attention}


def with_missing_rows(n):
    return torch.where(torch.rand(n, 1) < 0.04, torch.linspace(3, 90, 10), torch.randn(n, 10))


CORRECT = {
    "3 binary columns": lambda n: binary_columns(n, 3),
    "20 binary columns": lambda n: binary_columns(n, 20),
    "one-hot pairs": one_hot_pairs,
    "census": census,
    "rounded scores": lambda n: torch.rand(n).round(decimals=3),
    "imputed rows": with_missing_rows,
    "blank tiles": tiles,
    "sentences": sentences,
}
RICH = {
    "table": lambda n: torch.randn(n, 8),
    "fingerprints": lambda n: binary_columns(n, 512),
    "images": tiles,
    "tokens": lambda n: sentences(n, shortest=10),
}


def as_batch(inputs):
    return inputs if isinstance(inputs, dict) else {"image": inputs}


def trained_on(*batches, unit=None):
    history = History(nn.Identity())
    history.is_unaugmented = True
    for batch in batches:
        history.add_training_batch(batch, unit)
    return history


def checks_of(batch, history, units=None):
    rows = len(next(iter(batch.values())))
    log = ExampleLog()
    log.add(batch, rows, torch.zeros(rows), units, padding=None)
    examples = log.result()
    comparison = compare(examples, history, None if units is None else "patient", gather_alone)
    return verdicts(check_examples(ExampleEvidence(examples=examples, comparison=comparison), []))


@pytest.mark.parametrize("kind", CORRECT)
def test_correct_splits_never_fail(kind):
    for seed in range(25):
        torch.manual_seed(seed)
        train, held = (as_batch(CORRECT[kind](n)) for n in (2000, 300))
        assert "failed" not in checks_of(held, trained_on(train)).values(), seed


@pytest.mark.parametrize("kind", RICH)
def test_a_leak_of_one_example_in_twenty_is_found(kind):
    found = 0
    for seed in range(25):
        torch.manual_seed(seed)
        train, held = (as_batch(RICH[kind](n)) for n in (500, 200))
        history = trained_on(train)
        assert checks_of(held, history)["unseen"] == "passed"
        leaky = {key: torch.cat([held[key][10:], train[key][:10]]) for key in held}
        found += checks_of(leaky, history)["unseen"] == "failed"
    assert found >= 24


def test_leaks_are_found_among_a_million_training_examples():
    x, patients = torch.randn(10**6, 8), torch.arange(10**6)
    parts = zip(x.split(2**16), patients.split(2**16), strict=True)
    history = trained_on(*({"x": rows, "patient": ids} for rows, ids in parts), unit="patient")
    new_patients = torch.arange(200) + 10**6
    for _ in range(100):
        leaked = torch.randint(10**6, (10,))
        assert checks_of({"x": torch.cat([torch.randn(190, 8), x[leaked]])}, history)["unseen"] == "failed"
        units = torch.cat([new_patients[:19], leaked[:1]]).repeat(10)
        assert checks_of({"x": torch.randn(200, 8)}, history, units)["unseen"] == "failed"
    assert checks_of({"x": torch.randn(200, 8)}, history, new_patients)["unseen"] == "passed"


@given(st.lists(st.lists(st.integers(-50, 50), max_size=12), max_size=8))
def test_a_full_set_keeps_exactly_the_smallest_digests(additions):
    digests = DigestSet()
    digests.CAPACITY = 10
    for numbers in additions:
        digests.add(torch.tensor(numbers, dtype=torch.long))
        digests.bring_to_host()
    added = torch.tensor(sorted({number for numbers in additions for number in numbers}), dtype=torch.long)
    everything = mixed(torch.arange(-50, 51).cpu().numpy())
    assert sorted(everything[digests.contains(everything)].tolist()) == sorted(mixed(added.cpu().numpy()).tolist())[:10]


def test_padding_and_memory_format_do_not_change_a_digest():
    short = sentences(5)
    padded = {"input_ids": nn.functional.pad(short["input_ids"], (0, 9), value=1)}
    padded["attention_mask"] = nn.functional.pad(short["attention_mask"], (0, 9))
    assert torch.equal(sampled_input(short).digests(), sampled_input(padded).digests())
    images = torch.rand(2, 3, 40, 40)
    reordered = images.contiguous(memory_format=torch.channels_last)
    assert torch.equal(sampled_input([images]).digests(), sampled_input([reordered]).digests())
