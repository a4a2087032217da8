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
class Section:
    """A table under a heading, with a note on how to read it."""

    title: str
    rows: list[dict[str, Any]]
    note: str = ""

    def cells(self) -> list[list[str]]:
        """Give the header and the rows as text."""
        return [list(self.rows[0]), *([show(value) for value in row.values()] for row in self.rows)]

    def to_text(self) -> str:
        cells = self.cells()
        cells = [list(pair) for pair in zip(*cells, strict=True)] if len(self.rows) == 1 else cells
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in cells)
        return "\n".join([self.title, *(f"  {line.rstrip()}" for line in lines)])


@dataclass
class Report:
    """Everything in it is plain text or numbers, and is escaped where it is written.

    Attributes:
        statement: The guarantee, or for a study what was done.
        rows: The results in full, one row for each class, group or method.
        opening: The promise in plain words, and what it costs. By default the statement's first line.
        facts: What was read.
        sections: The tables for a reader, the first of which is also printed. By default ``rows``.
        method: The table that comes last.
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
    opening: list[str] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)
    method: Section | None = None

    def add_figure(self, name: str, figure: Any, caption: str) -> None:
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
        pyplot().close(figure)
        self.figures[name] = caption, buffer.getvalue()

    def _opening(self) -> list[str]:
        return self.opening or [self.statement.partition("\n")[0]]

    def _sections(self) -> list[Section]:
        return self.sections or [Section("Results", self.rows)]

    def to_text(self) -> str:
        tables = [one.to_text() for one in (self._sections()[0], self.method) if one is not None]
        last = [self.statement] * ("\n" in self.statement) + [f"Warning: {warning}" for warning in self.warnings]
        return "\n\n".join([self.title, "\n".join(map(_wrapped, self._opening())), *tables, *map(_wrapped, last)])

    def write(self, folder: Path, config: str) -> None:
        with (folder / RESULTS).open("w", newline="", encoding="utf-8-sig", errors="replace") as file:
            csv.writer(file).writerows([list(self.rows[0]), *(map(as_cell, row.values()) for row in self.rows)])
        source = resources.files("lightning_crc.experiments.reports").joinpath("report.html.jinja").read_text("utf-8")
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        environment.filters["heading"] = lambda name: name[:1].upper() + name[1:] if name[:1].isascii() else name
        template = environment.from_string(source)
        figures = [(name, caption, base64.b64encode(png).decode()) for name, (caption, png) in self.figures.items()]
        page = template.render(
            report=self, opening=self._opening(), sections=self._sections(), figures=figures, config=config
        )
        (folder / REPORT).write_text(page, encoding="utf-8", errors="replace")


def facts_as_text(facts: dict[str, str]) -> str:
    return "\n".join(_wrapped(f"{heading}: {text}", "  ") for heading, text in facts.items())


def _wrapped(text: str, indent: str = "") -> str:
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(text, 100, initial_indent=indent, subsequent_indent=2 * indent, **options)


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


def as_cell(value: Any) -> Any:
    """Keep a spreadsheet from running a user's text as a formula."""
    is_formula = isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r"))
    return f"'{value}" if is_formula else value
