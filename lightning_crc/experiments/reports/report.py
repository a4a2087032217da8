"""A run's report, and its three forms."""

import base64
import csv
import io
import math
import textwrap
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from lightning_crc.plots.canvas import pyplot

REPORT, RESULTS = "report.html", "results.csv"


@dataclass
class Report:
    """Everything in it is plain text or numbers, and is escaped where it is written.

    Attributes:
        statement: The guarantee, or for a study what was done.
        rows: The results, one row for each class, group or method.
        explanations: How to read them.
        figures: Captions and PNG files by name.
    """

    title: str
    subject: str
    statement: str
    rows: list[dict[str, Any]]
    warnings: list[str] = field(default_factory=list)
    explanations: list[str] = field(default_factory=list)
    figures: dict[str, tuple[str, bytes]] = field(default_factory=dict)

    def add_figure(self, name: str, figure: Any, caption: str) -> None:
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
        pyplot().close(figure)
        self.figures[name] = caption, buffer.getvalue()

    def cells(self) -> list[list[str]]:
        """Give the header and the rows as text."""
        return [list(self.rows[0]), *([show(value) for value in row.values()] for row in self.rows)]

    def to_text(self) -> str:
        cells = self.cells()
        cells = [list(pair) for pair in zip(*cells, strict=True)] if len(self.rows) == 1 else cells
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        table = [
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in cells
        ]
        texts = [self.statement, *(f"Warning: {warning}" for warning in self.warnings)]
        paragraphs = [textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False) for text in texts]
        return "\n\n".join([f"{self.title}\n{self.subject}", "\n".join(table), *paragraphs])

    def write(self, folder: Path, config: str) -> None:
        with (folder / RESULTS).open("w", newline="", encoding="utf-8-sig", errors="replace") as file:
            csv.writer(file).writerows([list(self.rows[0]), *(map(_as_cell, row.values()) for row in self.rows)])
        source = resources.files("lightning_crc.experiments.reports").joinpath("report.html.jinja").read_text("utf-8")
        template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
        figures = [(name, caption, base64.b64encode(png).decode()) for name, (caption, png) in self.figures.items()]
        page = template.render(report=self, figures=figures, config=config)
        (folder / REPORT).write_text(page, encoding="utf-8", errors="replace")


def show(value: Any) -> str:
    """Write a number for a reader. A threshold just below 1 is never rounded up to it.

    >>> show(0.123456), show(0.9999912), show(1200), show(None)
    ('0.1235', '0.9999912', '1,200', '–')
    """
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, float):
        digits = min(17, 1 - math.floor(math.log10(1 - value))) if 0.99 < value < 1 else 4
        return f"{value:.{max(digits, 4)}g}" if abs(value) >= 0.01 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _as_cell(value: Any) -> Any:
    """Keep a spreadsheet from running a user's text as a formula."""
    is_formula = isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r"))
    return f"'{value}" if is_formula else value
