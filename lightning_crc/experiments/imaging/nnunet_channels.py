"""nnU-Net's file for each channel: ``case_0000``, ``case_0001`` and so on. The first stands for the case."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.formats import stem

FIRST_CHANNEL_PATTERN = "{name}_0000:{name}"
_CHANNEL_NAME = re.compile(r"(?P<case>.+)_(?P<channel>[0-9]{4})")


def count_channel_files(images: Iterable[Path], masks: Iterable[Path]) -> int:
    """Give the number of files of a case. It is 1 unless all are numbered, and masks are named without the number."""
    channels: dict[str, set[str]] = defaultdict(set)
    for path in images:
        match = _CHANNEL_NAME.fullmatch(stem(path))
        if match is None:
            return 1
        channels[match["case"]].add(match["channel"])
    if channels.keys().isdisjoint(map(stem, masks)):
        return 1
    return max(map(len, channels.values()))


def first_channels(files: Collection[Path], count: int) -> list[Path]:
    """Give one file for each case, which must have all of its channels."""
    if count == 1:
        return list(files)
    firsts = list(dict.fromkeys(_channel_file(path, 0) for path in files))
    expected = {path for first in firsts for path in channel_files(first, count)}
    surplus = [path.name for path in files if path not in expected]
    if surplus:
        raise _surplus_error(surplus, count)
    return firsts


def channel_files(first: Path, count: int) -> list[Path]:
    """Give the files of a case, in the order of their channels."""
    if count == 1:
        return [first]
    files = [_channel_file(first, channel) for channel in range(count)]
    missing = [path.name for path in files if not path.is_file()]
    if missing:
        raise InputError(f"{_rule(count)}, but {first.parent} lacks {some(missing)}. Add it, or remove the case.")
    following = _channel_file(first, count)
    if following.exists():
        raise _surplus_error([following.name], count)
    return files


def case_name(path: Path) -> Path:
    """Drop the channel's number, as nnU-Net does to name a mask.

    >>> case_name(Path("la_003_0000.nii.gz")).name
    'la_003.nii.gz'
    """
    name = stem(path)
    match = _CHANNEL_NAME.fullmatch(name)
    if match is None:
        raise InputError(
            f"The run has a file for each channel, but {path} has no channel's number. "
            "Name the files of a case as in case_0000 and case_0001."
        )
    return path.with_name(match["case"] + path.name.removeprefix(name))


def _channel_file(path: Path, channel: int) -> Path:
    case = case_name(path)
    name = stem(case)
    return case.with_name(f"{name}_{channel:04}{case.name.removeprefix(name)}")


def _surplus_error(names: list[str], count: int) -> InputError:
    return InputError(f"{_rule(count)}, but there is also {some(names)}. Give all cases the same channels.")


def _rule(count: int) -> str:
    return f"Each case needs {count} files of one format, for the channels _0000 to _{count - 1:04}"
