"""What a checkpoint remembers of the examples that shaped it. ``SplitData`` writes and reads it.

A digest of one example would tell anyone who has that image whether the patient was in training. So a checkpoint
holds only digests of groups of examples, each with a mark for the members that were seen. A group is recognised
when all its members are there again.
"""

import hashlib
from collections.abc import Collection, Mapping, Sequence

_GROUP_SIZE = 8


def remember(digests: Sequence[str], seen: Collection[str]) -> dict[str, str]:
    """Give a "1" or "0" for each member of each group, under the group's digest.

    The whole data set is one group, which survives renaming the files. Runs of neighbours are the others, and most
    of them survive adding or removing some files.
    """
    distinct = list(dict.fromkeys(digests))
    groups = _runs(distinct)[::_GROUP_SIZE]
    if len(distinct) > 1:
        groups += [distinct[-_GROUP_SIZE:], sorted(distinct)]
    marks = {}
    for group in groups:
        marks[_digest_of(group)] = "".join(str(int(member in seen)) for member in group)
    return marks


def recognise(digests: Sequence[str], marks: Mapping[str, str]) -> set[str]:
    """Give those of ``digests`` that the result of ``remember`` marks as seen."""
    distinct = list(dict.fromkeys(digests))
    seen: set[str] = set()
    for group in [*_runs(distinct), sorted(distinct)]:
        group_marks = marks.get(_digest_of(group), "")
        seen.update(member for member, mark in zip(group, group_marks, strict=False) if mark == "1")
    return seen


def _runs(digests: list[str]) -> list[list[str]]:
    """Give the run of neighbours that starts at each position."""
    return [digests[start : start + _GROUP_SIZE] for start in range(len(digests) - _GROUP_SIZE + 1)]


def _digest_of(group: Sequence[str]) -> str:
    return hashlib.sha256(" ".join(group).encode()).hexdigest()[:16]
