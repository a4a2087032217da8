"""Which colour is which class, where masks are painted in colour. The data sets of flat masks ask before reading any.

One file cannot tell: it need not hold every class, and an encoder may number its palette afresh for each file.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import ImageColor

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.examples import Example, ReadingLog, mask_files
from lightning_crc.experiments.imaging.format_pictures import (
    InColourError,
    Palette,
    PillowPictures,
    painted_colours,
    read_palette,
)
from lightning_crc.experiments.imaging.formats import format_of
from lightning_crc.experiments.inputs.paths import setting

Colours = tuple[str, ...]
"""The colour of each class, as ``#rrggbb``. Empty where masks hold class numbers."""

_BLACK = "#000000"
_MOST_COLOURS = 200


def class_colours(
    examples: Sequence[Example[Path]], given: object, num_classes: int | None, ignore_index: int | None, log: ReadingLog
) -> Colours:
    """Follow ``data.mask_colours``, which is ``given``, or else sort the colours of masks that need reading by them."""
    pictures = [path for path in mask_files(examples) if isinstance(format_of(path), PillowPictures)]
    if given:
        colours = _checked(given, num_classes)
        unlisted = _unlabelled_colour(_colours_in(pictures), colours, ignore_index)
        log.facts["Mask colours"] = colour_legend(colours) + "".join(f"; {colour} is unlabelled" for colour in unlisted)
        return colours
    reason = _reason_to_read_colours(pictures, num_classes, ignore_index, log)
    if reason is None:
        return ()
    colours = tuple(sorted(_colours_in(pictures)))
    _check_count(colours, reason, num_classes, ignore_index)
    log.facts["Mask colours"] = f"{colour_legend(colours)}. {reason}, so they are read by colour"
    return colours


def note_order_of_colours(colours: Colours, log: ReadingLog) -> None:
    """Point out that a model from elsewhere may number the classes otherwise than their sorted colours do."""
    if len(colours) > 2:
        log.notes.append(
            f"The classes are numbered by sorting their colours. If the model has another order, change it in "
            f"{_as_setting(colours)}"
        )


def labels_by_colour(path: Path, colours: Colours, ignore_index: int | None) -> np.ndarray:
    """Give int64 labels, shape ``(H, W)``. A colour of no class is unlabelled."""
    pixels = painted_colours(path)
    values = np.unique(pixels)
    names = [_name(value) for value in values]
    _unlabelled_colour(dict.fromkeys(names, path), colours, ignore_index)
    label_of = {colour: label for label, colour in enumerate(colours)}
    labels = np.array([label_of.get(name, ignore_index) for name in names], np.int64)
    return labels[np.searchsorted(values, pixels)]


def _reason_to_read_colours(
    paths: Sequence[Path], num_classes: int | None, ignore_index: int | None, log: ReadingLog
) -> str | None:
    """Say why the stored numbers are not the classes, or give None if they are."""
    palettes = []
    for path in paths:
        try:
            palette = read_palette(path, num_classes, ignore_index)
        except InColourError:
            return "The masks are in colour"
        except InputError:
            continue  # The check of each file names all that are damaged.
        if palette is not None:
            palettes.append(palette)
    if _are_one_palette(palettes):
        return None
    pairs = {(palette.colours[index], label) for palette in palettes for index, label in palette.labels.items()}
    colours = {colour for colour, _ in pairs}
    labels = {label for _, label in pairs}
    reason = "The palettes of the masks differ"
    if len(colours) < len(pairs):
        return reason
    # In binary masks, colours that share an index are all foreground.
    if len(labels) == len(pairs) or num_classes is None:
        return None
    if len(colours) <= num_classes + (ignore_index is not None):
        return reason
    log.notes.append(
        f"{reason}, and hold {len(colours)} colours for {num_classes} classes, so their indices are taken as the "
        "classes. If the colours are the classes, correct data.num_classes."
    )
    return None


def _are_one_palette(palettes: Sequence[Palette]) -> bool:
    """Tell whether palettes agree on each index that any mask uses. An encoder may cut a palette short."""
    used = {index for palette in palettes for index in palette.labels}
    distinct = {palette.colours for palette in palettes}
    entries = {(index, colour) for colours in distinct for index, colour in enumerate(colours) if index in used}
    return len(entries) == len(used)


def _colours_in(paths: Sequence[Path]) -> dict[str, Path]:
    """Give each colour with the first mask that holds it."""
    found: dict[str, Path] = {}
    for path in paths:
        with suppress(InputError):
            for value in np.unique(painted_colours(path))[: _MOST_COLOURS + 1]:
                found.setdefault(_name(value), path)
        if len(found) > _MOST_COLOURS:
            raise InputError(
                f"The masks up to {path} are in colour, and hold over {_MOST_COLOURS} colours, as photographs or "
                "smoothed edges do. Check data.masks, or save them as PNG with one flat colour for each class."
            )
    return found


def _check_count(colours: Colours, reason: str, num_classes: int | None, ignore_index: int | None) -> None:
    """Refuse to guess, since a colour too many or too few shifts the numbers of the others."""
    problem = f"{reason}, and hold the {len(colours)} colours {some(colours, 12)}."
    if ignore_index is not None:
        raise InputError(
            f"{problem} List those of the classes in their order, without that of unlabelled pixels, by editing "
            f"{_as_setting(colours)}"
        )
    if len(colours) > (num_classes or 2):
        raise InputError(f"{problem} If each is a class, set data.num_classes={len(colours)}")
    if len(colours) < (num_classes or 2):
        raise InputError(
            f"{problem} There are {num_classes or 2} classes, so list the colour of each, by editing "
            f"{_as_setting(colours)}"
        )
    if num_classes is None and _BLACK not in colours:
        raise InputError(
            f"{problem} Neither is black, so it is not plain which is the background. Add one of:"
            f"\n  {_as_setting(colours)}  (finds {colours[1]})\n  {_as_setting(colours[::-1])}  (finds {colours[0]})"
        )


def _unlabelled_colour(found: dict[str, Path], colours: Colours, ignore_index: int | None) -> list[str]:
    """Give the colour that is of no class, if there is one. It takes ``data.ignore_index``."""
    unlisted = sorted(set(found) - set(colours))
    allowed = 0 if ignore_index is None else 1
    if len(unlisted) > allowed:
        raise InputError(
            f"The masks hold {some(unlisted)}, first in {found[unlisted[0]]}, and the classes are {some(colours, 12)}. "
            "Correct the masks or data.mask_colours. With data.ignore_index, one other colour marks unlabelled pixels."
        )
    return unlisted


def _checked(given: object, num_classes: int | None) -> Colours:
    count = num_classes or 2
    colours: Colours = ()
    if isinstance(given, Sequence):
        with suppress(ValueError):
            colours = tuple(map(_parsed, given))
    if len(colours) != count or len(set(colours)) != count:
        raise InputError(
            f"data.mask_colours must list {count} different colours, one for each class of data.num_classes, but it "
            f"is {given}. Write them as in [black,red] or [[0,0,0],[255,0,0]]."
        )
    return colours


def _parsed(colour: object) -> str:
    """Spell a name, a hex code or three numbers as ``#rrggbb``, or raise a ``ValueError``."""
    text = str(colour)
    if isinstance(colour, Sequence) and not isinstance(colour, str):
        text = f"rgb({','.join(map(str, colour))})"
    return f"#{bytes(ImageColor.getrgb(text)[:3]).hex()}"


def _name(value: int) -> str:
    return f"#{value:06x}"


def colour_legend(colours: Colours) -> str:
    return ", ".join(f"{label} is {colour}" for label, colour in enumerate(colours))


def _as_setting(colours: Colours) -> str:
    triples = [list(ImageColor.getrgb(colour)) for colour in colours]
    return setting("mask_colours", str(triples).replace(" ", ""))
