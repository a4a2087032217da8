"""What COCO annotations say of their images: which belong together, and where the files are. ``saved_boxes`` asks."""

import re
from collections import Counter
from itertools import product
from pathlib import Path, PurePosixPath

from lightning_crc.assumptions import files as findings
from lightning_crc.experiments.coco.files import Annotations, as_id
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.examples import Example, ReadingLog
from lightning_crc.experiments.imaging.file_units import file_units
from lightning_crc.experiments.inputs.names import name_key
from lightning_crc.experiments.inputs.paths import existing, setting

_UNIT_KEY = re.compile(r"(?i)(patient|subject|case|study|video|sequence|slide)[-_ ]?(id|name)?")
_USUAL_FOLDERS = ("", "images", "JPEGImages", "data")
_FILES_TO_TRY = 20


def image_units(annotations: Annotations, unit: object, log: ReadingLog) -> tuple[list[str], str]:
    """Give each image's unit and a noun for it: from a key of the images' entries, or else from the files' names."""
    entries = list(annotations.images.values())
    names = annotations.file_names()
    if not isinstance(unit, str) or not any(unit in entry for entry in entries):
        if unit is None and _note_shared_key(annotations, log):
            return [], "unit"
        examples = [Example(Path(name), 0, name_key(name), name, None, Path(name).parent.parts) for name in names]
        return file_units(examples, unit, log)
    lacking = [name for name, entry in zip(names, entries, strict=True) if entry.get(unit) in (None, "")]
    if lacking:
        raise InputError(
            f"{setting('unit', unit)} needs that key for every image, but {some(lacking)} lack it. Add it."
        )
    units = [as_id(entry[unit]) for entry in entries]
    sizes = Counter(units)
    log.facts["Units"] = f"{len(sizes):,} by the key {unit!r}, each with up to {max(sizes.values()):,} images"
    known_key = _UNIT_KEY.fullmatch(unit)
    noun = known_key[1].lower() if known_key else "unit"
    log.checks.append(findings.counted_by_unit(noun))
    return units, noun


def _note_shared_key(annotations: Annotations, log: ReadingLog) -> bool:
    """Fail the check of independence where two images have one value of a key such as ``video_id``."""
    first_names: dict[tuple[str, str], str] = {}
    for name, entry in zip(annotations.file_names(), annotations.images.values(), strict=True):
        for key in filter(_UNIT_KEY.fullmatch, entry):
            source = (key, as_id(entry[key]))
            if source in first_names and entry[key] not in (None, ""):
                log.checks.append(findings.files_share_a_source(first_names[source], name, setting("unit", key)))
                return True
            first_names[source] = name
    return False


def image_folder(annotations: Annotations, images: str | bool | None) -> Path | None:
    """Give the folder of ``data.images``, or else the first of the usual ones that has the files."""
    if images is False:
        return None
    names = annotations.file_names()
    if images is None or images is True:
        tried = names[:: len(names) // _FILES_TO_TRY + 1]
        folders = _usual_folders(annotations.path)
        return next((folder for folder in folders if any(image_file(folder, name) for name in tried)), None)
    folder = existing(images)
    if not any(image_file(folder, name) for name in names):
        raise InputError(
            f"{folder} holds none of the annotations' images, such as {names[0]}. Set data.images to the folder that "
            "their file_name starts from, or leave it out."
        )
    return folder


def _usual_folders(path: Path) -> list[Path]:
    """Those named for the split come first, as ``val2017`` for ``annotations/instances_val2017.json``."""
    beside = path.absolute().parent
    split_names = (path.stem.rpartition("_")[2], path.stem, "")
    roots = (beside, beside.parent)
    return [root / usual / split for split, root, usual in product(split_names, roots, _USUAL_FOLDERS)]


def image_file(folder: Path, name: str) -> Path | None:
    """Find an image by its ``file_name``, or by the last part of that. No name leads out of the folder."""
    relative = PurePosixPath(name)
    for file in (folder / relative, folder / relative.name):
        if file.is_relative_to(folder) and ".." not in file.relative_to(folder).parts and file.is_file():
            return file
    return None
