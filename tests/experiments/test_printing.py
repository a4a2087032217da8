"""The command's output where it is not UTF-8."""

import io
import sys

from lightning_crc.experiments import cli
from lightning_crc.experiments.reports.report import Section


def test_a_table_is_readable_and_aligned_in_ascii(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "ascii", newline="\n", write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        patch.setattr(sys, "stderr", stream)
        cli._spell_out_unprintable_text()
        print(Section("At δ ≤ 1", [{"α": 0.1, "β": None}, {"α": 0.2, "β": 3}]).to_text())
    assert stream.buffer.getvalue() == b"At delta <= 1\n  alpha  beta\n  0.1    -\n  0.2    3\n"
