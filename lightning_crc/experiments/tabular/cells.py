"""Numbers and labels from the text of a table's cells."""

import re
import unicodedata

import numpy as np

from lightning_crc.experiments.tabular.tables import Table

NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)", re.IGNORECASE)
THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
WHOLE = re.compile(r"([+-]?[0-9]{1,30})([.,]0*)?")
SCIENTIFIC = re.compile(r"[+-]?[0-9]([.,][0-9]*)?e(\+[0-9]{1,2}|-?00?)")
TRUTH = {"true": "1", "false": "0", "yes": "1", "no": "0"}
MISSING = {"na", "n/a", "#n/a", "nan", "null", "<na>", "-", "?"}


def numbers(table: Table, name: str) -> np.ndarray:
    """Read a column as float64, with decimal points or decimal commas, and ``%`` as hundredths.

    A column of lists, such as ``[0.1, 0.9]``, gives shape ``(N, C)``.
    """
    cells = [cell if cell.isascii() else _plain(cell) for cell in table.column(name)]
    if cells[0].startswith("["):
        return _lists(table, name, cells)
    commas = [index for index, cell in enumerate(cells) if "," in cell]
    if commas and any("." in cell for cell in cells):
        raise table.error(commas[0], name, f"is {cells[commas[0]]!r}, in a column with points too. Use one of them")
    if commas and table.delimiter != ";" and all(THOUSANDS.fullmatch(cells[index]) for index in commas):
        raise table.error(commas[0], name, f"is {cells[commas[0]]!r}, which may be thousands. Use a decimal point")
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        text = TRUTH.get(cell.lower(), cell).replace(",", ".").removesuffix("%").strip()
        if not NUMBER.fullmatch(text):
            raise table.error(index, name, f"is {cell[:60]!r}, not a number. Correct it, or remove the row")
        values[index] = float(text) / 100 if cell.endswith("%") else float(text)
    return values


def _lists(table: Table, name: str, cells: list[str]) -> np.ndarray:
    rows: list[list[float]] = []
    for index, cell in enumerate(cells):
        items = [TRUTH.get(item, item) for item in cell[1:-1].lower().replace(",", " ").split()]
        if cell[0] + cell[-1] != "[]" or not items or not all(map(NUMBER.fullmatch, items)):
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
    text = _plain(cell).replace(",", ".").removesuffix("%").strip()
    return bool(NUMBER.fullmatch(text)) and (cell.endswith("%") or not float(text).is_integer())


def labels(table: Table, name: str) -> list[str]:
    """Read a column of classes, each in the spelling of :func:`label_key`."""
    keys = label_keys(table.column(name))
    for index, key in enumerate(keys):
        if key in MISSING:
            raise table.error(index, name, f"is {key!r}, a missing value. Fill it in, or remove the row")
    return keys


def label_keys(cells: list[str]) -> list[str]:
    keys = {cell: label_key(cell) for cell in set(cells)}
    return [keys[cell] for cell in cells]


def label_key(cell: str) -> str:
    """Spell equal labels alike.

    >>> [label_key(cell) for cell in ("3.0", "003", "TRUE", "Tabby  Cat", "0e+00")]
    ['3', '3', '1', 'tabby cat', '0']
    """
    text = " ".join(_plain(cell).casefold().split())
    if whole := WHOLE.fullmatch(text):
        return str(int(whole[1]))
    # numpy.savetxt writes whole numbers in this form.
    if SCIENTIFIC.fullmatch(text) and (value := float(text.replace(",", "."))).is_integer():
        return str(int(value))
    return TRUTH.get(text, text)


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("−", "-")
