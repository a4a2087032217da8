"""The patient or other unit of each file: as ``data.unit`` says, or as the names suggest. ``splitting.py`` asks."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path

from lightning_crc.assumptions import files as findings
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.examples import Examples, ReadingLog
from lightning_crc.experiments.imaging.formats import stem
from lightning_crc.experiments.inputs.names import Folders, name_key
from lightning_crc.experiments.inputs.paths import setting
from lightning_crc.experiments.tabular.id_columns import unit_noun

BY_FOLDER = "folder"
_NOUNS = ("patient", "subject", "participant", "person", "case", "study", "video", "sequence", "slide", "volume")
# What stands before the number in "patient_12" or "subj-id-3".
_ID_PREFIX = re.compile(
    rf"(?i)(?<![a-z])({'|'.join(_NOUNS)}|pat|pt|pid|subj|sub|vid|seq|vol)[-_ ]?(?:id[-_ ]?)?(?=[0-9])"
)
_BEFORE_LEFT_OR_RIGHT = "(?i)^.*[0-9](?=[-_ ]?(?:l|r|od|os|left|right)$)"
_DATE = re.compile(r"(?<![0-9])(?:19|20)[0-9]{2}(?:[-_.]?[01][0-9](?:[-_.]?[0-3][0-9])?)?$")


@dataclass(frozen=True)
class _UnitGuess:
    """A value of ``data.unit`` to try.

    Attributes:
        is_explicit: Whether folders or a word such as "patient" stand behind it, and not just a number in the names.
    """

    unit: str
    is_explicit: bool


def file_units(examples: Examples, unit: object, log: ReadingLog) -> tuple[list[str], str]:
    """Give each example's unit and a noun for it. Without ``unit`` there are none, and the names are checked."""
    if unit is None:
        _check_names_share_no_unit(examples, log)
        return [], "unit"
    ids = _unit_ids(examples, unit)
    if not any(ids):
        condition = "is in a subfolder" if unit == BY_FOLDER else "has a name that fits it"
        raise InputError(
            f"{setting('unit', unit)} finds no unit, since no file {condition}. The first is {examples[0].name}. Give "
            "folder, a column of data.labels, or a regular expression such as data.unit='^[^_]+' for the part before "
            "the first underscore."
        )
    alone = [example.name for example, unit_id in zip(examples, ids, strict=True) if not unit_id]
    if alone:
        log.notes.append(f"data.unit finds no unit for {some(alone)}, so each of these counts as a unit of its own.")
    units = [unit_id or example.name for example, unit_id in zip(examples, ids, strict=True)]
    log.facts["Units"] = (
        f"{len(set(units)):,} by {setting('unit', unit)}, each with up to {max(Counter(units).values()):,} files; "
        f"{examples[0].name} is of {units[0]}"
    )
    if examples[0].unit is not None:
        return units, unit_noun(str(unit))
    return units, _noun_in([unit_id for unit_id in ids if unit_id])


def _noun_in(ids: list[str]) -> str:
    for noun in _NOUNS:
        if all(noun in unit_id for unit_id in ids):
            return noun
    return "unit"


def _unit_ids(examples: Examples, unit: object) -> list[str | None]:
    """Give the table's unit, the first subfolder, or what the expression matches in the name or else in the path."""
    if examples[0].unit is not None:
        return [example.unit for example in examples]
    if unit == BY_FOLDER:
        return [_first_folder(example.folders) for example in examples]
    if not isinstance(unit, str):
        raise InputError(f"data.unit must be folder or a regular expression, but it is {unit!r}. Put it in quotes.")
    try:
        expression = re.compile(unit)
    except re.error as error:
        raise InputError(f"data.unit must be folder or a regular expression, but {unit!r} is none: {error}.") from error
    matches = [expression.search(stem(example.path)) for example in examples]
    if not any(matches):
        matches = [expression.search(example.name) for example in examples]
    return [_matched_id(match) for match in matches]


def _first_folder(folders: Folders) -> str | None:
    if not folders:
        return None
    return name_key(folders[0])


def _matched_id(match: re.Match[str] | None) -> str | None:
    """Give what the groups of an expression hold, or else all that it matched."""
    if match is None:
        return None
    groups = [group for group in match.groups() if group]
    return name_key("/".join(groups) or match[0])


def _check_names_share_no_unit(examples: Examples, log: ReadingLog) -> None:
    for guess in _guesses(examples):
        names = _files_of_one_unit(examples, guess)
        if names:
            log.checks.append(findings.files_share_a_source(names[0], names[1], setting("unit", guess.unit)))
            return


def _guesses(examples: Examples) -> list[_UnitGuess]:
    """Give the guesses with the most telling first."""
    guesses = []
    if _look_like_units({example.folders[0] for example in examples if example.folders}):
        guesses.append(_UnitGuess(BY_FOLDER, is_explicit=True))
    matches = (_ID_PREFIX.search(stem(example.path)) for example in examples)
    prefixes = Counter(match[0] for match in matches if match)
    for prefix, _ in prefixes.most_common(1):
        guesses.append(_UnitGuess(f"{prefix}[0-9]+", is_explicit=True))
    # The first one to four words of the name, where the last has a digit and more follows.
    for words_before in range(4):
        expression = "^" + "[^-_. ]+[-_. ]+" * words_before + "[^-_. ]*[0-9][^-_. ]*(?=[-_. ])"
        guesses.append(_UnitGuess(expression, is_explicit=False))
    guesses.append(_UnitGuess(_BEFORE_LEFT_OR_RIGHT, is_explicit=False))
    return guesses


def _look_like_units(folders: set[str]) -> bool:
    """Tell whether subfolders are named as units, or are many, or are all numbered."""
    if any(_ID_PREFIX.search(name) or name.lower().startswith(_NOUNS) for name in folders):
        return True
    if len(folders) >= 8:
        return True
    return len(folders) >= 3 and all(re.search("[0-9]", name) for name in folders)


def _files_of_one_unit(examples: Examples, guess: _UnitGuess) -> list[str]:
    """Give the names of files that share a unit under a guess, if enough do for that to be plain."""
    # Within a unit, files count once for each stem, unless their folders tell them apart.
    units: dict[tuple[Path | None, str], dict[str, str]] = defaultdict(dict)
    for example, unit_id in zip(examples, _unit_ids(examples, guess.unit), strict=True):
        if not unit_id:
            continue
        identity = example.name if guess.unit == BY_FOLDER else stem(example.path)
        if guess.is_explicit:
            units[None, unit_id][identity] = example.name
        elif not _DATE.search(unit_id):
            # A bare number may start afresh in each folder.
            units[example.path.parent, unit_id][identity] = example.name
    shared = [list(names.values()) for names in units.values() if len(names) > 1]
    if not shared:
        return []
    if guess.is_explicit:
        is_plain = len(units) > 1
    else:
        # A number that a whole folder shares may be its class.
        folders = {folder for folder, _ in units}
        files_that_share = sum(map(len, shared))
        is_plain = len(units) > 2 * len(folders) and 4 * files_that_share >= len(examples)
    if not is_plain:
        return []
    return shared[0]
