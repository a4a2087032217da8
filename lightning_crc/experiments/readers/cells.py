"""Numbers and labels from the text of a table's cells."""

import re
import unicodedata

import numpy as np

from lightning_crc.experiments.readers.tables import Table

NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)", re.IGNORECASE)
THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
WHOLE = re.compile(r"([+-]?[0-9]{1,30})([.,]0*)?")
SCIENTIFIC = re.compile(r"[0-9]\.[0-9]+e\+[0-9]{1,2}")
TRUTH = {"true": "1", "false": "0", "yes": "1", "no": "0"}
MISSING = {"na", "n/a", "#n/a", "nan", "null", "<na>", "-", "?"}


def numbers(table: Table, name: str) -> np.ndarray:
    """Read a column as float64, with decimal points or decimal commas, and ``%`` as hundredths."""
    cells = [cell if cell.isascii() else _plain(cell) for cell in table.column(name)]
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


def labels(table: Table, name: str) -> list[str]:
    """Read a column of classes, each in the spelling of :func:`label_key`."""
    keys = [label_key(cell) for cell in table.column(name)]
    for index, key in enumerate(keys):
        if key in MISSING:
            raise table.error(index, name, f"is {key!r}, a missing value. Fill it in, or remove the row")
    return keys


def label_key(cell: str) -> str:
    """Spell equal labels alike.

    >>> [label_key(cell) for cell in ("3.0", "003", "TRUE", "Tabby  Cat")]
    ['3', '3', '1', 'tabby cat']
    """
    text = " ".join(_plain(cell).casefold().split())
    if whole := WHOLE.fullmatch(text):
        return str(int(whole[1]))
    # numpy.savetxt writes whole numbers in this form.
    if SCIENTIFIC.fullmatch(text) and float(text).is_integer():
        return str(int(float(text)))
    return TRUTH.get(text, text)


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("−", "-")
