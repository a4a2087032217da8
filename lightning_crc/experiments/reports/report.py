"""A run's report, and its three forms: text for the terminal, HTML and CSV. The other modules here fill one."""

import base64
import csv
import io
import math
import sys
import textwrap
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from lightning_crc.calibration.checks import Check, checks_in_words, other_warnings
from lightning_crc.drawing.canvas import pyplot
from lightning_crc.experiments.finished_run import REPORT, RESULTS
from lightning_crc.printing import printable

Row = dict[str, object]
"""One row of a table, as values by their column's heading."""

_LINE_WIDTH = 100


class Unrounded(float):
    """A number that a reader may copy, so that ``show`` gives all its digits."""


def _as_grid(rows: list[Row]) -> list[list[object]]:
    """Give the headings, and then each row's values. A row has None in a column that only others have."""
    headings = dict.fromkeys(heading for row in rows for heading in row)
    return [list(headings), *(list((headings | row).values()) for row in rows)]


@dataclass
class Section:
    """A table under a heading, with a note on how to read it. ``is_printed`` is read for key sections."""

    title: str
    rows: list[Row]
    note: str = ""
    is_printed: bool = True

    def cells(self) -> list[list[str]]:
        """Give the header and the rows as text."""
        return [list(map(show, line)) for line in _as_grid(self.rows)]

    def to_text(self) -> str:
        """Align the columns. A single row is turned on its side, with a line for each heading."""
        # A symbol that is spelled out is wider, so that comes before aligning.
        cells = [[printable(cell, sys.stdout) for cell in row] for row in self.cells()]
        if len(self.rows) == 1:
            cells = [list(pair) for pair in zip(*cells, strict=True)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [self.title]
        for row in cells:
            line = "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))
            lines.append(f"  {line.rstrip()}")
        return "\n".join(lines)


@dataclass(frozen=True)
class Picture:
    """A figure that has been drawn."""

    caption: str
    png: bytes

    def in_base64(self) -> str:
        return base64.b64encode(self.png).decode()


@dataclass
class Report:
    """Everything in it is plain text or numbers, and is escaped where it is written.

    Attributes:
        subject: The data, in a few words.
        statement: The guarantee, or for a study what was done.
        rows: The results in full, for ``results.csv``: one row for each class, group or method.
        explanations: How to read the results.
        figures: By name, which is also the figure's class in the HTML.
        headline: The rule itself, or the news that no useful one was found.
        opening: The promise in plain words, and what it costs. By default the statement's first line.
        alerts: What the held-out data shows against the promise. Unlike warnings, they are never reworded.
        key_sections: The tables that a reader looks for first, which follow the checks.
        tables: The rows of further CSV files, by file name.
        facts: What was read.
        sections: The other tables, the first of which is also printed. By default ``rows``.
        method: The table that comes last.
        checks: The findings about the guarantee's assumptions. None where nothing is promised, as in a study.
        exit_code: What the command exits with once it has printed the report. 1 is taken by errors.
    """

    title: str
    subject: str
    statement: str
    rows: list[Row]
    warnings: list[str] = field(default_factory=list)
    explanations: list[str] = field(default_factory=list)
    figures: dict[str, Picture] = field(default_factory=dict)
    opening: list[str] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)
    method: Section | None = None
    checks: list[Check] | None = None
    exit_code: int = 0
    headline: list[str] = field(default_factory=list)
    alerts: list[str] = field(default_factory=list)
    key_sections: list[Section] = field(default_factory=list)
    tables: dict[str, list[Row]] = field(default_factory=dict)

    def add_figure(self, name: str, figure: Figure, caption: str) -> None:
        """Draw a figure into the report, and close it."""
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
        pyplot().close(figure)
        self.figures[name] = Picture(caption, buffer.getvalue())

    def add_new_warnings(self, messages: tuple[str, ...]) -> None:
        """Add those warnings that the report does not have yet."""
        self.warnings += [message for message in messages if message not in self.warnings]

    def check_lines(self) -> list[str]:
        """Say what failed, what was checked and what was not."""
        if self.checks is None:
            return []
        return checks_in_words(self.checks)

    def shown_warnings(self) -> list[str]:
        """Give the warnings that ``check_lines`` does not."""
        return other_warnings(self.warnings, self.checks or ())

    def to_text(self) -> str:
        """Give the short form that the command prints."""
        paragraphs = [self.title]
        for lines in ([*self.headline, *self._opening()], self.alerts, self.check_lines()):
            if lines:
                paragraphs.append("\n".join(map(_wrapped, lines)))
        paragraphs += [section.to_text() for section in self.key_sections if section.is_printed]
        paragraphs.append(self._sections()[0].to_text())
        if self.method is not None:
            paragraphs.append(self.method.to_text())
        has_conditions = "\n" in self.statement
        if has_conditions:
            paragraphs.append(_wrapped(self.statement))
        paragraphs += [_wrapped(f"Warning: {warning}") for warning in self.shown_warnings()]
        return "\n\n".join(paragraphs)

    def write(self, folder: Path, config: str) -> None:
        """Write the CSV files and the page, which ends with the settings in ``config``."""
        for name, rows in {RESULTS: self.rows, **self.tables}.items():
            # Excel needs the byte order mark to read UTF-8.
            with (folder / name).open("w", newline="", encoding="utf-8-sig", errors="replace") as file:
                csv.writer(file).writerows(map(as_cell, line) for line in _as_grid(rows))
        page = _template().render(report=self, opening=self._opening(), sections=self._sections(), config=config)
        (folder / REPORT).write_text(page, encoding="utf-8", errors="replace")

    def _opening(self) -> list[str]:
        return self.opening or [self.statement.partition("\n")[0]]

    def _sections(self) -> list[Section]:
        return self.sections or [Section("Results", self.rows)]


def _template() -> jinja2.Template:
    source = resources.files("lightning_crc.experiments.reports").joinpath("report.html.jinja").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["heading"] = _as_heading
    return environment.from_string(source)


def _as_heading(name: str) -> str:
    """Capitalise a column's name, but leave α and β as they are."""
    if not name[:1].isascii():
        return name
    return name[:1].upper() + name[1:]


def facts_as_text(facts: dict[str, str]) -> str:
    """Give an indented paragraph for each heading and its text."""
    return "\n".join(_wrapped(f"{heading}: {text}", "  ") for heading, text in facts.items())


def _wrapped(text: str, indent: str = "") -> str:
    """Wrap a paragraph, and never break a path or a setting, which the reader may copy."""
    return textwrap.fill(
        text,
        _LINE_WIDTH,
        initial_indent=indent,
        subsequent_indent=2 * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def show(value: object) -> str:
    """Write a value for a reader. A score just below 1 is never rounded up to it.

    >>> show(0.123456), show(0.9999912), show(1200), show(None)
    ('0.1235', '0.9999912', '1,200', '–')
    """
    if value is None:
        return "–"
    if isinstance(value, Unrounded):
        return repr(value)
    if isinstance(value, float):
        return _show_float(value)
    if isinstance(value, int):
        return f"{value:,}"
    return str(value)


def _show_float(value: float) -> str:
    if math.isnan(value):
        return "–"
    if abs(value) < 0.01:
        return f"{value:.3g}"
    digits = 4
    if 0.99 < value < 1:
        digits_to_tell_from_one = 1 - math.floor(math.log10(1 - value))
        digits = max(digits, min(17, digits_to_tell_from_one))
    return f"{value:.{digits}g}"


def as_cell(value: object) -> object:
    """Keep a spreadsheet from running a user's text as a formula."""
    if not isinstance(value, str):
        return value
    if value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r")):
        return f"'{value}"
    return value
