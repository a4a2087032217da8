"""Which row of the labels has the id of each row of predictions. ``join_columns`` calls ``match_ids``.

Ids are compared as text. A difference in spelling is overlooked only if more rows then find their label, and only if
no two ids of one table become the same.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.tabular.text_table import INVISIBLE

# A list, since the end of "P7.left" or of a DICOM UID is part of the id.
_EXTENSION = re.compile(
    r"\.(png|jpe?g|tiff?|bmp|gif|webp|dcm|dicom|nii|nrrd|mh[ad]|svs|ndpi|np[yz]|pt|h5|mat|wav|flac|mp[34]|avi|edf|txt)"
    r"(\.gz)?$",
    re.IGNORECASE,
)
# Three zeros after the mark could be thousands.
_PADDED_NUMBER = re.compile(r"0*([0-9]+)(?:[.,]00?)?")

Respelling = Callable[[str], str]


@dataclass(frozen=True)
class IdMatch:
    """The result of comparing two columns of ids.

    Attributes:
        label_rows: For each row of predictions, the first row of the labels with its id, or None.
        overlooked: The differences in spelling that had to be overlooked, in words.
    """

    label_rows: list[int | None]
    overlooked: tuple[str, ...] = ()

    @property
    def count(self) -> int:
        """The number of predictions that have a row of labels."""
        return len(self.label_rows) - self.label_rows.count(None)


def match_ids(ids: list[str], label_ids: list[str]) -> IdMatch:
    """Find each of ``ids`` among ``label_ids``. An empty id matches nothing.

    >>> match_ids(["scans/007.png", "scans/012.png"], ["12", "7"])
    IdMatch(label_rows=[1, 0], overlooked=('folders', 'extensions', 'zeros before or after a number'))
    """
    exact = IdMatch(_look_up(ids, label_ids))
    if exact.count == len(ids):
        return exact

    respellings = _respellings(ids, label_ids)
    best = _match_respelled(ids, label_ids, respellings)
    if best.count <= exact.count:
        return exact
    for name in list(respellings):
        others = {other: respell for other, respell in respellings.items() if other != name}
        stricter = _match_respelled(ids, label_ids, others)
        if stricter.count >= best.count:
            best = stricter
            respellings = others
    _refuse_merged_ids(ids, respellings, "data.path")
    _refuse_merged_ids(label_ids, respellings, "data.labels")
    return best


def _look_up(ids: Sequence[str], label_ids: Sequence[str]) -> list[int | None]:
    first_rows: dict[str, int] = {}
    for row, label_id in enumerate(label_ids):
        first_rows.setdefault(label_id, row)
    first_rows.pop("", None)
    return list(map(first_rows.get, ids))


def _respellings(ids: list[str], label_ids: list[str]) -> dict[str, Respelling]:
    """Give those that change some id, in the order in which they apply."""
    # Folders that both tables give must agree: train/1.png is not test/1.png.
    shared_depth = min(max(map(_depth, ids)), max(map(_depth, label_ids)))
    possible: dict[str, Respelling] = {
        "case": _without_case,
        "folders": partial(_end_of_path, shared_depth),
        "extensions": partial(_EXTENSION.sub, ""),
        "zeros before or after a number": _without_zeros,
    }
    texts = ids + label_ids
    changing = {}
    for name, respell in possible.items():
        respelled = list(map(respell, texts))
        if respelled != texts:
            changing[name] = respell
            texts = respelled
    return changing


def _without_case(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(INVISIBLE)
    return text.casefold()


def _depth(text: str) -> int:
    return 1 + text.count("/") + text.count("\\")


def _end_of_path(depth: int, text: str) -> str:
    return "/".join(text.replace("\\", "/").split("/")[-depth:])


def _without_zeros(text: str) -> str:
    number = _PADDED_NUMBER.fullmatch(text)
    return text if number is None else number[1]


def _respelled(texts: list[str], respellings: dict[str, Respelling]) -> list[str]:
    for respell in respellings.values():
        texts = list(map(respell, texts))
    return texts


def _match_respelled(ids: list[str], label_ids: list[str], respellings: dict[str, Respelling]) -> IdMatch:
    label_rows = _look_up(_respelled(ids, respellings), _respelled(label_ids, respellings))
    return IdMatch(label_rows, tuple(respellings))


def _refuse_merged_ids(texts: list[str], respellings: dict[str, Respelling], setting: str) -> None:
    first_spellings: dict[str, str] = {}
    merged = {}
    for text, key in zip(texts, _respelled(texts, respellings), strict=True):
        first = first_spellings.setdefault(key, text)
        if first != text:
            merged[key] = f"{first!r} and {text!r}"
    if merged:
        raise InputError(
            f"The ids of the two tables differ in {some(respellings)}, and without that {len(merged):,} ids of "
            f"{setting} cannot be told from another: {some(merged.values(), 3)}. Write the ids the same way in both "
            "tables. In a spreadsheet, import them as text."
        )
