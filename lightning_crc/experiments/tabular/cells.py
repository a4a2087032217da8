"""Numbers and labels from the text of a table's cells, however a locale or a program writes them.

``PredictionFile`` and ``groups`` read their columns with these. An error names the line of the cell.
"""

import re
import unicodedata

import numpy as np

from lightning_crc.experiments.tabular.text_table import TextTable

NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)", re.IGNORECASE)
THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
WHOLE = re.compile(r"([+-]?[0-9]{1,30})([.,]0*)?")
SCIENTIFIC = re.compile(r"[+-]?[0-9]([.,][0-9]*)?e(\+[0-9]{1,2}|-?00?)")
BOOLEANS = {"true": "1", "false": "0", "yes": "1", "no": "0"}
MISSING = {"na", "n/a", "#n/a", "nan", "null", "<na>", "-", "?"}


def numbers(table: TextTable, name: str) -> np.ndarray:
    """Read a column as float64, with decimal points or decimal commas, and ``%`` as hundredths.

    A column of lists, such as ``[0.1, 0.9]``, gives shape ``(N, C)``.
    """
    cells = [cell if cell.isascii() else _normalised(cell) for cell in table.column(name)]  # Most need no work.
    if cells[0].startswith("["):
        return _lists(table, name, cells)
    _check_commas(table, name, cells)
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        text = _plain_number(cell)
        if not NUMBER.fullmatch(text):
            raise table.error(index, name, f"is {cell[:60]!r}, not a number. Correct it, or remove the row")
        values[index] = float(text)
        if cell.endswith("%"):
            values[index] /= 100
    return values


def is_number(cell: str) -> bool:
    """Tell whether ``numbers`` can read a cell as one number.

    >>> [is_number(cell) for cell in ("0,25", "9%", "TRUE", "nan", "", "[0.5]")]
    [True, True, True, False, False, False]
    """
    return NUMBER.fullmatch(_plain_number(_normalised(cell))) is not None


def _plain_number(cell: str) -> str:
    return BOOLEANS.get(cell.lower(), cell).replace(",", ".").removesuffix("%").strip()


def _check_commas(table: TextTable, name: str, cells: list[str]) -> None:
    """Refuse commas that may not be decimal ones. A file with semicolons between its cells has decimal commas."""
    with_comma = [index for index, cell in enumerate(cells) if "," in cell]
    if not with_comma:
        return
    first = with_comma[0]
    if any("." in cell for cell in cells):
        raise table.error(first, name, f"is {cells[first]!r}, in a column with points too. Use one of them")
    if table.source_of(name).delimiter != ";" and all(THOUSANDS.fullmatch(cells[index]) for index in with_comma):
        raise table.error(first, name, f"is {cells[first]!r}, which may be thousands. Use a decimal point")


def _lists(table: TextTable, name: str, cells: list[str]) -> np.ndarray:
    rows: list[list[float]] = []
    for index, cell in enumerate(cells):
        items = [BOOLEANS.get(item, item) for item in cell[1:-1].lower().replace(",", " ").split()]
        has_brackets = cell.startswith("[") and cell.endswith("]")
        if not has_brackets or not items or not all(map(NUMBER.fullmatch, items)):
            raise table.error(index, name, f"is {cell[:60]!r}, not a list of numbers. Correct it, or remove the row")
        if rows and len(items) != len(rows[0]):
            raise table.error(index, name, f"has {len(items)} numbers, and the first row has {len(rows[0])}")
        rows.append([float(item) for item in items])
    return np.array(rows)


def is_fraction(cell: str) -> bool:
    """Tell a number that is not whole, or a list with one, from a label.

    >>> [is_fraction(cell) for cell in ("0,25", "9%", "[0.1, 0.9]", "1.0", "[0, 1]", "cat")]
    [True, True, True, False, False, False]
    """
    if cell.startswith("["):
        return any(map(is_fraction, cell.strip("[]").replace(",", " ").split()))
    text = _normalised(cell).replace(",", ".").removesuffix("%").strip()
    if not NUMBER.fullmatch(text):
        return False
    return cell.endswith("%") or not float(text).is_integer()


def labels(table: TextTable, name: str) -> list[str]:
    """Read a column of classes, each in the spelling of :func:`label_key`."""
    keys = label_keys(table.column(name))
    for index, key in enumerate(keys):
        if key == "-" and "+" in keys:
            raise table.error(index, name, "is '-', which may also mark a missing value. Write + and - as 1 and 0")
        if key in MISSING:
            raise table.error(index, name, f"is {key!r}, a missing value. Fill it in, or remove the row")
    return keys


def label_keys(cells: list[str]) -> list[str]:
    """Give the :func:`label_key` of each cell, working out each distinct one once."""
    keys = {cell: label_key(cell) for cell in set(cells)}
    return [keys[cell] for cell in cells]


def label_key(cell: str) -> str:
    """Spell equal labels alike.

    >>> [label_key(cell) for cell in ("3.0", "003", "TRUE", "Tabby  Cat", "0e+00")]
    ['3', '3', '1', 'tabby cat', '0']
    """
    text = " ".join(_normalised(cell).casefold().split())
    whole = WHOLE.fullmatch(text)
    if whole:
        return str(int(whole[1]))
    # numpy.savetxt writes whole numbers in this form.
    if SCIENTIFIC.fullmatch(text):
        value = float(text.replace(",", "."))
        if value.is_integer():
            return str(int(value))
    return BOOLEANS.get(text, text)


def _normalised(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("−", "-")
