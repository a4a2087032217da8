"""Which rows of a file are used, what each is called, and which of them belong together."""

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lightning_crc.assumptions import distinct, selection
from lightning_crc.calibration.checks import Check
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs.advice import one_of, setting
from lightning_crc.experiments.inputs.splits import Sizes, Splits, random_splits
from lightning_crc.experiments.tabular import cells
from lightning_crc.experiments.tabular.column_names import words
from lightning_crc.experiments.tabular.sources import Source, as_names

_ID = r"(ids?|uid|uuid|instanceuid|no|nr|nbr|num|number|names?|code|key|idx|index)?"
_PERSON = r"(anon|unique|hashed)?(patient|pat|pt|pid|subject|subj|participant|person|individual|donor|mrn|eid|ptid)s?"
UNITS = {
    "patient": re.compile(_PERSON + _ID),
    "video": re.compile(rf"(video|vid|clip|sequence|seq)s?{_ID}"),
    "unit": re.compile(rf"(case|study|exam|slide|lesion|series|scan|volume|encounter|admission|hadm|stay|user)s?{_ID}"),
}
NAMES = (
    re.compile(rf"(image|img|file|path|filepath|imagepath|name|filename)s?{_ID}"),
    re.compile(rf"(sample|example|record|row)?{_ID}"),
)
PARTS = {
    "train": re.compile(r"train.*|tr"),
    "val": re.compile(r"(val|valid|validation|validate|dev|tune|tuning)([ _-]?set)?"),
    "calibration": re.compile(r"cal|calib.*"),
    "test": re.compile(r"test.*|hold[ _-]?out|held[ _-]?out"),
}
SPLIT = re.compile(r"(data|dataset)?(split|set|subset|partition|phase)|traintest(split)?")
FLAGS = {"istrain": ("test", "train"), "train": ("test", "train"), "istest": ("train", "test")}


@dataclass
class Rows:
    """The rows in use, with the matching fields of ``DataInfo``.

    Attributes:
        listed: The calibration and test rows, where the file says which they are.
    """

    source: Source
    notes: list[str] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
    units: Sequence[str] = ()
    unit_name: str = "unit"
    listed: Splits | None = None

    def split(self, sizes: Sizes, seed: int) -> Splits:
        return self.listed or random_splits(len(self.source), sizes, seed, self.notes, self.units)

    def names(self) -> list[str]:
        table = self.source.table
        places = [f"{table.row_word} {line}" for line in table.lines]
        if not (titles := _named(self.source, *NAMES, *UNITS.values())):
            return places
        names = self.source.texts(titles[0])
        counts = Counter(names)
        return [n if n and counts[n] == 1 else f"{n} ({place})".strip() for n, place in zip(names, places, strict=True)]


def select_rows(source: Source, unit: str | None, parts: Sequence[str]) -> Rows:
    """Leave out the rows that shaped the model, and find the units.

    Args:
        parts: The values of the split column whose rows to use.
    """
    rows, title = Rows(source), next(iter(source.named(unit, "unit")), None)
    if len(as_names(unit)) > 1:
        raise InputError("data.unit is one column: the id of the largest group of rows that belong together.")
    if title is not None:
        rows.units = source.labels(title)
        rows.unit_name = next((noun for noun in UNITS if title in _named(source, UNITS[noun])), "unit")
    if found := _split_column(source):
        _follow_split(rows, *found, parts)
    elif parts:
        raise InputError(f"data.parts needs a column named 'split' in {source.table.where}. {source.contents}")
    if title is not None:
        rows.facts["Units"] = f"{len(set(rows.units)):,} {rows.unit_name}s, from {title!r}"
    _doubt_repeats(rows)
    return rows


def _named(source: Source, *patterns: re.Pattern[str]) -> list[str]:
    """Give the columns whose names fit, by the order of the patterns."""
    return [t for one in patterns for t in source.titles if one.fullmatch("".join(words(t))) and source.texts(t)]


def _part(value: str) -> str | None:
    return next((part for part, pattern in PARTS.items() if pattern.fullmatch(value)), None)


def _split_column(source: Source) -> tuple[str, list[str]] | None:
    for title in source.titles:
        name, found = "".join(words(title)), set(source.texts(title))
        keys = {cells.label_key(text) for text in found} if len(found) <= 20 else set()
        if name in FLAGS and keys and keys <= {"0", "1"}:
            return title, [FLAGS[name][int(key)] for key in source.labels(title)]
        if keys & {"train", "training"} and all(map(_part, keys - {""})):
            return title, source.labels(title)
    for title in _named(source, SPLIT):
        values = cells.label_keys(source.texts(title))
        if "split" in words(title) or any(map(_part, set(values))):
            return title, values
    return None


def _follow_split(rows: Rows, title: str, values: list[str], chosen: Sequence[str]) -> None:
    counts = Counter(values)
    kinds = {value: _part(value) for value in counts}
    used = {cells.label_key(value) for value in chosen} or _held_out(rows, title, kinds)
    if unfit := [value for value in sorted(used) if kinds.get(value, "train") == "train"]:
        raise InputError(f"data.parts has {some(unfit)}, and must list held-out values of {title!r}: {some(counts)}.")
    if not chosen and (validation := sorted(value for value in used if kinds[value] == "val")):
        rows.checks.append(selection.in_validation_rows(setting("parts", validation[0])))
    kept = [index for index, value in enumerate(values) if value in used]
    if rows.units:
        trained = {unit for unit, value in zip(rows.units, values, strict=True) if kinds[value] == "train"}
        before, kept = len(kept), [index for index in kept if rows.units[index] not in trained]
        if not kept:
            raise InputError(f"Every {rows.unit_name} in {rows.source.table.where} has training rows. Use new ones.")
        if left := before - len(kept):
            rows.notes.append(f"{left:,} held-out rows are left out, as their {rows.unit_name} has training rows too.")
        rows.units = [rows.units[index] for index in kept]
    described = (f"{value} {n:,}{'' if value in used else ' (left out)'}" for value, n in counts.items())
    rows.facts["Split column"] = f"{title!r}: {some(described, 8)}"
    rows.source = rows.source.only(kept) if len(kept) < len(values) else rows.source
    listed = {part: [at for at, index in enumerate(kept) if kinds[values[index]] == part] for part in PARTS}
    if listed["calibration"] and not chosen:
        calibration, test = ({rows.units[at] for at in listed[p] if rows.units} for p in ("calibration", "test"))
        if shared := calibration & test:
            rows.notes.append(
                f"{len(shared):,} {rows.unit_name}s have calibration and test rows, so all are dealt anew."
            )
        else:
            rows.listed = listed
            rows.notes.append(
                f"The guarantee needs the calibration rows of {title!r} to be a random sample of new data."
            )


def _held_out(rows: Rows, title: str, kinds: dict[str, str | None]) -> set[str]:
    """Choose the calibration and test rows, or failing them the validation rows."""
    if not any(kinds.values()):
        if len(kinds) > 1:
            rows.notes.append(
                f"All rows are used, whatever their {title!r} ({some(kinds)}). If some trained the model, list the "
                "others in data.parts=[...]."
            )
        return set(kinds)
    if None in kinds.values():
        options = [setting("parts", value) for value, kind in kinds.items() if value and kind != "train"]
        raise InputError(
            f"In {rows.source.table.where}, {title!r} holds {some(map(repr, kinds))}, and it is not plain which rows "
            f"played no part in training. {one_of(options)}"
        )
    for wanted in (("calibration", "test"), ("val",)):
        if used := {value for value, kind in kinds.items() if kind in wanted}:
            return used
    raise InputError(f"By {title!r}, {rows.source.table.where} has only training rows. Calibrate on held-out ones.")


def _doubt_repeats(rows: Rows) -> None:
    """Look for an id that several units share, where each row is a unit unless data.unit is set."""
    source = rows.source
    for title in _named(source, UNITS["patient"]) if rows.units else _named(source, *UNITS.values(), *NAMES):
        ids, members = cells.label_keys(source.texts(title)), defaultdict(set)
        for key, unit in zip(ids, rows.units or range(len(ids)), strict=True):
            if key and key not in cells.MISSING:
                members[key].add(unit)
        if not set(members) <= {"0", "1"} and any(len(units) > 1 for units in members.values()):
            rows.checks.append(distinct.rows_share_an_id(len(ids), len(members), title, setting("unit", title)))
            return
    if unread := [t for t in source.stored if UNITS["patient"].fullmatch("".join(words(t))) and not source.texts(t)]:
        rows.notes.append(f"{unread[0]!r} could not be checked for repeats. Save it as text, and set data.unit to it.")


def doubt_copies(rows: Rows, scores: np.ndarray, target: np.ndarray) -> None:
    """Look for examples that are in the file twice, and tell them from ties of rounded or discrete scores."""
    if rows.checks or rows.units:
        return
    flat, groups = scores.reshape(len(scores), -1), defaultdict(list)
    tops = flat.max(1).astype(np.float64)
    is_plain = flat.min(1) == tops if scores.ndim > 2 else np.minimum(np.abs(tops), np.abs(tops - 1)) < 1e-3
    for index in np.flatnonzero(~is_plain):
        groups[hashlib.sha1(flat[index].tobytes(), usedforsecurity=False).digest()].append(index)
    tied = [group for group in groups.values() if len(group) > 1]
    if scores.ndim <= 2:
        # Chance makes neighbours at the smallest step as often as ties, and gives some ties different labels.
        gaps = np.diff(np.unique(tops[np.isfinite(tops)]))
        near = int((gaps < 1.5 * gaps.min(initial=np.inf)).sum())
        is_chance = len(tied) < max(3 + 2 * near, len(scores) / 200)
        if is_chance or any((target[group] != target[group[0]]).any() for group in tied):
            return
    if copies := sum(len(group) - 1 for group in tied):
        rows.checks.append(distinct.copied_rows(copies, len(scores)))
