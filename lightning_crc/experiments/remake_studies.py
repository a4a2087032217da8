"""Run every study, and rewrite the tables and figures of the docs. ``make studies`` runs this module."""

import argparse
import os
import re
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import matplotlib
import torch
from hydra import compose, initialize_config_module

from lightning_crc.experiments.cli import CONFIGS, short_errors
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.reports.report import Report, Section
from lightning_crc.experiments.run import run


class PageTable(NamedTuple):
    """One table of ``studies.md``: the file of its figure, if it has one, and the command's arguments."""

    image: str | None
    arguments: list[str]


STUDIES = {
    "selective": PageTable("selective.png", ["experiment=study_selective"]),
    "selective-200": PageTable(None, ["experiment=study_selective", "study.n=200"]),
    "fdr": PageTable("fdr.png", ["experiment=study_fdr"]),
    "fdr-unet": PageTable(
        "risk.png",
        ["experiment=study_fdr", "alpha=0.1", "data.path=${oc.env:LIGHTNING_CRC_DATA}/unet_polyp_logits.npz"],
    ),
    "iou": PageTable("iou.png", ["experiment=study_iou"]),
    "compas": PageTable("compas.png", ["experiment=study_compas"]),
}


def with_table(page: str, name: str, report: Report, seconds: float) -> str:
    """Replace what stands between a study's two markers."""
    header, *rows = Section("", report.rows).cells()
    table = "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
    timing = f"{report.statement} It took {seconds:.0f} s with {torch.get_num_threads()} of {os.cpu_count()} CPU cores."
    body = "\n\n".join([table, timing, *(f"Warning: {text}" for text in report.warnings)])
    pattern = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page, count = pattern.subn(lambda match: f"{match[1]}{body}\n{match[2]}", page)
    if count != 1:
        raise InputError(f"The page needs one pair of the markers <!-- {name} --> and <!-- end -->.")
    return page


def remake(docs: Path, overrides: list[str]) -> None:
    """Write nothing until every study has run, so that tables and figures always belong together."""
    page = (docs / "studies.md").read_text("utf-8")
    images = {}
    for name, table in STUDIES.items():
        start = time.perf_counter()
        with initialize_config_module(CONFIGS, version_base="1.3"), tempfile.TemporaryDirectory() as folder:
            report = run(compose("config", [*table.arguments, *overrides]), Path(folder))
        assert report is not None
        print(f"{report.to_text()}\n", flush=True)
        page = with_table(page, name, report, time.perf_counter() - start)
        if table.image is not None:
            images[table.image] = report.figures["study"].png
    (docs / "images").mkdir(exist_ok=True)
    for image, png in images.items():
        (docs / "images" / image).write_bytes(png)
    (docs / "studies.md").write_text(page, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("docs", type=Path, help="the folder that holds studies.md")
    docs = parser.parse_args().docs
    if "LIGHTNING_CRC_DATA" not in os.environ:
        sys.exit("Set LIGHTNING_CRC_DATA to the folder of the studies' data. docs/studies.md lists the files.")
    matplotlib.use("agg")
    with short_errors():
        remake(docs, [])


if __name__ == "__main__":
    main()
