"""The patient or other unit of each file: as ``data.unit`` says, or as the names suggest."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from lightning_crc.assumptions import distinct
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.folders import Example, Findings
from lightning_crc.experiments.inputs.names import name_key
from lightning_crc.experiments.inputs.paths import setting, stem

FOLDER = "folder"
_NOUNS = ("patient", "subject", "participant", "person", "case", "study", "video", "sequence", "slide", "volume")
_ID = re.compile(rf"(?i)(?<![a-z])({'|'.join(_NOUNS)}|pat|pt|pid|subj|sub|vid|seq|vol)[-_ ]?(?:id[-_ ]?)?(?=[0-9])")
_SIDE = "(?i)^.*[0-9](?=[-_ ]?(?:l|r|od|os|left|right)$)"
_DATE = re.compile(r"(?<![0-9])(?:19|20)[0-9]{2}(?:[-_.]?[01][0-9](?:[-_.]?[0-3][0-9])?)?$")


def file_units(examples: Sequence[Example], unit: object, found: Findings) -> tuple[list[str], str]:
    """Give each example's unit and a noun for it. Without ``unit``, doubt names that plainly share one."""
    if unit is None:
        _doubt_shared(examples, found)
        return [], "unit"
    ids = _ids(examples, unit)
    if not any(ids):
        what = "is in a subfolder" if unit == FOLDER else "has a name that fits it"
        raise InputError(
            f"{setting('unit', unit)} finds no unit, since no file {what}. The first is {examples[0].name}. Give "
            "folder, or a regular expression such as data.unit='^[^_]+' for the part before the first underscore."
        )
    if alone := [example.name for example, one in zip(examples, ids, strict=True) if not one]:
        found.notes.append(f"data.unit finds no unit for {some(alone)}, so each of these counts as a unit of its own.")
    units = [one or example.name for example, one in zip(examples, ids, strict=True)]
    noun = next((noun for noun in _NOUNS if all(noun in one for one in ids if one)), "unit")
    found.facts["Units"] = (
        f"{len(set(units)):,} by {setting('unit', unit)}, each with up to {max(Counter(units).values()):,} files; "
        f"{examples[0].name} is of {units[0]}"
    )
    return units, noun


def _ids(examples: Sequence[Example], unit: object) -> list[str]:
    """Give the first subfolder, or what the expression or its groups match in the name or else in the path."""
    if unit == FOLDER:
        return [name_key("".join(example.folders[:1])) for example in examples]
    if not isinstance(unit, str):
        raise InputError(f"data.unit must be folder or a regular expression, but it is {unit!r}. Put it in quotes.")
    try:
        expression = re.compile(unit)
    except re.error as error:
        raise InputError(f"data.unit must be folder or a regular expression, but {unit!r} is none: {error}.") from error
    matches = [expression.search(stem(one.path)) for one in examples]
    if not any(matches):
        matches = [expression.search(one.name) for one in examples]
    return [name_key("/".join(filter(None, match.groups())) or match[0]) if match else "" for match in matches]


def _doubt_shared(examples: Sequence[Example], found: Findings) -> None:
    for unit, is_named in _guesses(examples):
        if shared := _shared(examples, unit, is_named):
            found.checks.append(distinct.files_share_a_source(shared[0], shared[1], setting("unit", unit)))
            return


def _guesses(examples: Sequence[Example]) -> list[tuple[str, bool]]:
    """Give values of ``data.unit`` to try, each with whether a word such as "patient" stands behind it."""
    guesses = []
    folders = {name for example in examples for name in example.folders[:1]}
    numbered = sum(bool(re.search("[0-9]", name)) for name in folders)
    is_named = any(_ID.search(name) or name.lower().startswith(_NOUNS) for name in folders)
    if is_named or len(folders) >= 8 or (len(folders) >= 3 and numbered == len(folders)):
        guesses.append((FOLDER, True))
    starts = Counter(match[0] for example in examples if (match := _ID.search(stem(example.path))))
    guesses += [(f"{start}[0-9]+", True) for start, _ in starts.most_common(1)]
    # The first one to four words of the name, where the last has a digit and more follows.
    leading = ["^" + "[^-_. ]+[-_. ]+" * count + "[^-_. ]*[0-9][^-_. ]*(?=[-_. ])" for count in range(4)]
    return guesses + [(unit, False) for unit in (*leading, _SIDE)]


def _shared(examples: Sequence[Example], unit: str, is_named: bool) -> list[str]:
    """Give two files that share a unit, if enough do for that to be plain."""
    groups: dict[tuple[object, str], dict[str, str]] = defaultdict(dict)
    for example, one in zip(examples, _ids(examples, unit), strict=True):
        # A bare number may start afresh in each folder, and one that a whole folder shares may be its class.
        if one and (is_named or not _DATE.search(one)):
            name = example.name if unit == FOLDER else stem(example.path)
            groups[None if is_named else example.path.parent, one][name] = example.name
    several = [list(names.values()) for names in groups.values() if len(names) > 1]
    if is_named:
        is_plain = len(groups) > 1
    else:
        is_plain = len(groups) > 2 * len({folder for folder, _ in groups}) and 4 * sum(map(len, several)) >= len(
            examples
        )
    return several[0][:2] if several and is_plain else []
