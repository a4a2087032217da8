"""The classes that nnU-Net's ``dataset.json`` declares, for the data sets of images, volumes and saved scores."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.examples import Example, ReadingLog
from lightning_crc.experiments.inputs.module import DataInfo

DESCRIPTION = "dataset.json"
_MASK_FOLDERS = ("labelsTr", "labelsTs")
_IGNORE = "ignore"


@dataclass(frozen=True)
class DeclaredLabels:
    """What a ``dataset.json`` says.

    Attributes:
        names: Of the classes 0, 1 and so on. Empty where it declares regions, which may overlap.
        channels: The names of the images' channels.
    """

    path: Path
    names: tuple[str, ...]
    ignore_index: int | None
    channels: tuple[str, ...]


def declared_labels(example: Example[Path], log: ReadingLog) -> DeclaredLabels | None:
    """Read the file beside ``labelsTr`` or ``labelsTs``, or else the copy that nnU-Net puts among its outputs."""
    places = [example.path.parent]
    if example.target.parent.name in _MASK_FOLDERS:
        places.insert(0, example.target.absolute().parent.parent)
    for place in places:
        path = place / DESCRIPTION
        if not path.is_file():
            continue
        try:
            return _parse(path)
        except (ValueError, KeyError, TypeError, AttributeError):
            log.notes.append(f"{path} does not list labels as nnU-Net does, and was passed over.")
    return None


def with_declared_labels(info: DataInfo, examples: Sequence[Example[Path]], log: ReadingLog) -> DataInfo:
    """Take the classes, their names and the unlabelled value from ``dataset.json``, where the settings leave them.

    ``reading`` keeps what ``apply`` and the monitor need in order to read new cases alike.
    """
    if examples[0].channel_files > 1:
        info = replace(info, reading=info.reading | {"channel_files": examples[0].channel_files})
    declared = declared_labels(examples[0], log)
    if declared is None:
        return info
    _check_channel_files(declared, examples[0], log)
    if info.ignore_index is None and declared.ignore_index is not None:
        reading = info.reading | {"ignore_index": declared.ignore_index}
        info = replace(info, ignore_index=declared.ignore_index, reading=reading)
    if info.num_classes is None and len(declared.names) > 2:
        info = replace(info, task="multiclass", num_classes=len(declared.names))
    return replace(info, class_names=class_names(declared, info.num_classes, log) or info.class_names)


def class_names(declared: DeclaredLabels, num_classes: int | None, log: ReadingLog) -> tuple[str, ...]:
    """Log what was declared, and give the names if there is one for each class."""
    legend = [f"{number} = {name}" for number, name in enumerate(declared.names)]
    if declared.ignore_index is not None:
        legend.append(f"{declared.ignore_index} = unlabelled")
    if legend:
        log.facts[DESCRIPTION] = some(legend, 30)
    if len(declared.names) != num_classes:
        return ()
    return declared.names


def _check_channel_files(declared: DeclaredLabels, example: Example[Path], log: ReadingLog) -> None:
    if example.channel_files == 1 or not declared.channels:
        return
    if len(declared.channels) != example.channel_files:
        raise InputError(
            f"{declared.path} lists {len(declared.channels)} channel(s), {some(declared.channels)}, but each case has "
            f"{example.channel_files} files. Correct the list, or the files."
        )
    log.facts["Channels"] += f": {some(declared.channels, 30)}"


def _parse(path: Path) -> DeclaredLabels:
    content = json.loads(path.read_text(encoding="utf-8-sig"))
    labels = content["labels"]
    if all(key.isdecimal() for key in labels):  # nnU-Net's first version, and the Decathlon, put the number first.
        labels = {str(name): number for number, name in labels.items()}
        is_ambiguous = len(labels) < len(content["labels"])
    else:
        is_ambiguous = any(isinstance(number, list) for number in labels.values())
    ignore_index = None
    if _IGNORE in labels:
        ignore_index = int(labels.pop(_IGNORE))
    names: tuple[str, ...] = ()
    if not is_ambiguous:
        name_of = {int(number): name for name, number in labels.items()}
        names = tuple(name_of[number] for number in range(len(labels)))
    channels = content.get("channel_names") or content.get("modality") or {}
    return DeclaredLabels(path, names, ignore_index, tuple(str(channels[key]) for key in sorted(channels, key=int)))
