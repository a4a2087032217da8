"""Output that is redirected on Windows is in cp1252, and some is in ASCII."""

import contextlib
import dataclasses
import io

import pytest
import torch

from lightning_crc import CalibrationWarning, FDRLoss, FNRLoss, Triage, calibrate, fit_erm
from lightning_crc.exceptions import warn
from lightning_crc.printing import SPELL_OUT
from tests.losses.cases import CASES, masks

QUICK = {"n_bootstrap": 5, "progress": False}


def printed(value, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with contextlib.redirect_stdout(stream):
        print(value)
    return stream.buffer.getvalue().decode(encoding)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("n", [3, 40])
def test_a_new_record_and_its_evaluation_are_in_ascii(name, n):
    build, make = CASES[name]
    outcome = build()(*make(n))
    record = calibrate(outcome, 0.1, **QUICK)
    assert f"{record.statement} {record.warnings} {record.evaluate(outcome)}".isascii()


def test_the_statement_of_a_fit_is_in_ascii():
    fit = fit_erm(lambda theta, y: (theta[0] - y) ** 2, torch.arange(5.0), 1, **QUICK)
    assert "beta as estimated" in printed(fit.statement, "ascii")


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(
    ("encoding", "shown"),
    [("utf-8", "région: β ≤ 1 − α"), ("cp1252", "région: beta <= 1 - alpha"), ("ascii", "region: beta <= 1 - alpha")],
)
def test_stored_text_is_spelled_out_only_where_the_output_lacks_it(encoding, shown):
    data = masks(40)
    stored = dataclasses.replace(calibrate(FDRLoss()(*data), 0.3, **QUICK), statement="région: β ≤ 1 − α")
    triage = Triage(rule_out=calibrate(FNRLoss()(*data), 0.3), rule_in=stored)
    assert shown in printed(stored, encoding)
    assert shown in printed(triage, encoding)


def test_a_warning_is_spelled_out_where_the_output_lacks_it():
    stream = io.TextIOWrapper(io.BytesIO(), "ascii")
    with contextlib.redirect_stderr(stream), pytest.warns(CalibrationWarning, match=r"alpha = 0.1 \+/- 0.2"):
        warn("α = 0.1 ± 0.2")


def test_a_character_without_a_spelling_is_escaped():
    assert "肺 ≠ δ".encode("ascii", SPELL_OUT) == rb"\u80ba \u2260 delta"
