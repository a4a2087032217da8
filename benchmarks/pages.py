"""Running a study and putting its tables into a page of the docs, for each study of ``make validity``.

A table's place is between the lines ``<!-- name -->`` and ``<!-- end -->``. The rest of the page is left as it is, so
several studies can share one page, and each can be run alone.
"""

import argparse
import re
from pathlib import Path
from typing import NamedTuple


class Findings(NamedTuple):
    """A study's result.

    Attributes:
        tables: For each name, rows of text, of which the first is the heading.
        broken: The cases in which a method with a proof missed its promise.
    """

    tables: dict[str, list[list[str]]]
    broken: list[str]

    @classmethod
    def of_all(cls, parts):
        """Join the results of a study's parts."""
        joined = cls({}, [])
        for part in parts:
            joined.tables.update(part.tables)
            joined.broken.extend(part.broken)
        return joined


def markdown(rows):
    heading, *body = rows
    return "".join(f"| {' | '.join(row)} |\n" for row in [heading, ["---"] * len(heading), *body])


def write_tables(path, tables):
    """Replace the page's tables of these names. If one has no place, the page is not changed."""
    page = path.read_text(encoding="utf-8")
    for name, rows in tables.items():
        place = re.search(rf"<!-- {re.escape(name)} -->\n(.*?)<!-- end -->", page, flags=re.S)
        if place is None:
            raise SystemExit(f"{path} has no `<!-- {name} -->` and `<!-- end -->` to put a table between.")
        page = page[: place.start(1)] + markdown(rows) + page[place.end(1) :]
    path.write_text(page, encoding="utf-8")


def run_study(run, description, draws):
    """Be the command of a study. ``run`` takes the number of calibration sets, and gives ``Findings``."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--draws", type=int, default=draws, help="calibration sets for each figure")
    parser.add_argument("--write", type=Path, help="a page in which to replace this study's tables")
    arguments = parser.parse_args()
    tables, broken = run(arguments.draws)
    print("\n".join(map(markdown, tables.values())))
    if arguments.write:
        write_tables(arguments.write, tables)
    if broken:
        raise SystemExit(f"A proved method missed its promise: {'; '.join(broken)}.")
