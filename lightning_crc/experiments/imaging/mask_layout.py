"""Where a folder keeps its images and their masks."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from lightning_crc.assumptions import scores
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.folders import Example, Findings, list_files, subfolders, walk
from lightning_crc.experiments.imaging.masks import looks_like_mask
from lightning_crc.experiments.imaging.pairing import pair
from lightning_crc.experiments.inputs.names import (
    MASK_WORDS,
    Folders,
    find_splits,
    name_key,
    names_images,
    names_masks,
    split_of,
    words,
)
from lightning_crc.experiments.inputs.paths import setting, stem, suffix

_DEEPEST = 3


@dataclass(frozen=True)
class Site:
    """A folder of images and that of their masks, which may be the same. ``place`` tells it from other sites."""

    images: Path
    masks: Path
    place: Folders = ()


def find_sites(
    root: Path, images: str | None, masks: str | None, suffixes: frozenset[str], found: Findings
) -> list[Site]:
    """Find the folders that the user named, or those with usual names. Without any, masks lie beside their images."""
    search = _Search(root, images, masks, suffixes, found)
    folder, mask_folder = search.given(images), search.given(masks)
    if mask_folder and (folder or mask_folder == root):
        return [Site(folder or root, mask_folder)]
    sites = search.below(root)
    if not sites and (masks is not None or (images is not None and not folder)):
        raise InputError(
            f"{root} has no folders {images or 'of images'} and {masks or 'of masks'} side by side. It holds "
            f"{some(one.name for one in subfolders(root)) or 'no folder'}. Name yours with data.images and data.masks."
        )
    sites = sites or [Site(folder or root, folder or root)]
    read = {one for site in sites for one in (site.images, site.masks)}
    if unread := {path.parent for path in search.files(root) if read.isdisjoint(path.parents)}:
        found.facts["Not read"] = some(sorted(_shown(one, root) for one in unread))
    return sites


def paired_examples(
    root: Path, sites: list[Site], pattern: str | None, suffixes: frozenset[str], found: Findings
) -> list[Example]:
    """Give each image with its mask, in the order of their names."""
    images: dict[Path, Folders] = {}
    masks: dict[Path, Folders] = {}
    for site in sites:
        own, own_masks = _files(site, suffixes, found)
        images |= {path: _folders(path, site.images, site) for path in own}
        masks |= {path: _folders(path, site.masks, site) for path in own_masks}
    keys = {path: name_key("/".join([*folders, stem(path)])) for path, folders in images.items()}
    places = dict(zip(images, find_splits(list(images.values())), strict=True))
    labelled = {split_of(name)[0] for folders in set(masks.values()) for name in folders}
    if labelled - {None} and "test" not in labelled and (tests := [one for one in images if places[one][0] == "test"]):
        found.facts["Unlabelled"] = f"{len(tests):,} test images have no masks, and are not read"
        images = {path: folders for path, folders in images.items() if places[path][0] != "test"}
    apart = len(sites) == 1 and sites[0].images != sites[0].masks
    ordered = {path: images[path] for path in sorted(images, key=keys.__getitem__)}
    pairs = pair(ordered, masks, pattern, found, prefer_usual=apart)
    found.facts["Folders"] = some(
        f"{_shown(site.images, root)} with masks in {_shown(site.masks, root)}" for site in sites
    )
    base = sites[0].images if len(sites) == 1 else root
    return [Example(path, mask, keys[path], _shown(path, base), *places[path]) for path, mask in pairs.items()]


def _files(site: Site, suffixes: frozenset[str], found: Findings) -> tuple[list[Path], list[Path]]:
    images = list_files(site.images, found.notes, suffixes)
    if site.images.resolve() == site.masks.resolve():
        return _tell_apart(images, site.images)
    masks = list_files(site.masks, found.notes, suffixes)
    if site.masks in site.images.parents:
        masks = [path for path in masks if site.images not in path.parents]
    else:
        images = [path for path in images if site.masks not in path.parents]
    if not (images and masks):
        raise InputError(f"One of {site.images} and {site.masks} has no files of its own. Check data.masks.")
    # Collections such as PraNet's test sets keep <set>/images beside <set>/masks.
    return images, [path for path in masks if "masks" in path.relative_to(site.masks).parts] or masks


def _tell_apart(files: list[Path], folder: Path) -> tuple[list[Path], list[Path]]:
    """Sort one folder into images and masks, by a word in the name or else by the content."""
    named = {path: MASK_WORDS.intersection(words(stem(path))) for path in files}
    everywhere = set.intersection(*named.values())
    masks = {path for path in files if named[path] - everywhere}
    if 2 * len(masks) != len(files):
        masks |= {path for path in files if looks_like_mask(path)}
    if len(masks) in (0, len(files)):
        raise InputError(
            f"{folder} seems to hold no {'images' if masks else 'masks'}, but only files such as "
            f"{_shown(files[0], folder)}. Name the two folders with data.images and data.masks."
        )
    return [path for path in files if path not in masks], [path for path in files if path in masks]


def _folders(path: Path, base: Path, site: Site) -> Folders:
    return *site.place, *(name for name in path.relative_to(base).parts[:-1] if name not in ("images", "masks"))


def _shown(path: Path, root: Path) -> str:
    return (path.relative_to(root) if path.is_relative_to(root) else path).as_posix()


@dataclass(frozen=True)
class _Search:
    root: Path
    images: str | None
    masks: str | None
    suffixes: frozenset[str]
    found: Findings

    def given(self, name: str | None) -> Path | None:
        """Give the folder of a setting that is a path, and not a name to look for in each split."""
        path = None if name is None else self.root / os.path.expanduser(str(name))
        return path if path is not None and path.is_dir() else None

    def files(self, folder: Path) -> Iterator[Path]:
        return (path for path in walk(folder) if suffix(path) in self.suffixes)

    def below(self, folder: Path) -> list[Site]:
        place = folder.relative_to(self.root).parts
        children = [child for child in subfolders(folder) if any(self.files(child))]
        splits = {child: split_of(child.name)[0] for child in children}
        given = self.given(self.images) or self.given(self.masks)
        if given or (not place and {folder / "images", folder / "masks"} <= set(children)):
            own = split_of(given.name)[0] if given else None
            site = self._among(folder, [child for child in children if splits[child] in (None, own)], place)
            return [site] if site else []
        sites = [
            self._among(folder, [one for one in children if splits[one] == split], (*place, split) if split else place)
            for split in dict.fromkeys(splits.values())
        ]
        if any(sites) or len(place) == _DEEPEST:
            return [site for site in sites if site]
        return [site for child in children for site in self.below(child)]

    def _among(self, parent: Path, folders: list[Path], place: Folders) -> Site | None:
        """Choose among siblings. Any that holds masks is a candidate, whatever its name."""
        images = self._named(self.images, folders) if self.images else [f for f in folders if names_images(f.name)]
        others = [folder for folder in folders if folder not in images]
        masks = self._named(self.masks, others) if self.masks else [f for f in others if names_masks(f.name)]
        if not (images or masks) or (self.images and not images):
            return None
        unnamed = [folder for folder in others if folder not in masks and self._holds_masks(folder)]
        if not images and masks[0].parent == parent:
            images = [folder for folder in others if folder not in masks + unnamed and not names_masks(folder.name)]
        if not images and any(masks[0] not in path.parents for path in self.files(parent)):
            loose = any(suffix(path) in self.suffixes for path in parent.iterdir())
            images = [parent] if loose or self.given(self.masks) else []
        candidates = masks if self.masks else masks + unnamed
        if not (images and candidates):
            return None
        if len(images) > 1 and parent / "images" not in images:
            raise InputError(f"{parent} has several folders that may hold the images.{self._advice('images', images)}")
        folder = parent / "images" if len(images) > 1 else images[0]
        return Site(folder, self._mask_folder(folder, candidates, bool(masks)), place)

    def _mask_folder(self, images: Path, candidates: list[Path], named: bool) -> Path:
        if len(candidates) == 1 and named:
            return candidates[0]
        advice, usual = self._advice("masks", candidates), self.root / "masks"
        if images == self.root / "images" and usual in candidates:
            self.found.checks.append(scores.several_mask_folders(str(usual), advice.strip()))
            return usual
        raise InputError(f"It is not plain which folder holds the true mask of {next(self.files(images))}.{advice}")

    def _named(self, name: str, folders: list[Path]) -> list[Path]:
        if given := self.given(name):
            return [given]
        return [one for one in folders if name_key(str(name)) in (name_key(one.name), _label(one))]

    def _holds_masks(self, folder: Path) -> bool:
        return all(map(looks_like_mask, islice(self.files(folder), 3)))

    def _advice(self, key: str, folders: list[Path]) -> str:
        lines = [f"\n  {setting(key, _label(one))}  (which holds {next(self.files(one)).name})" for one in folders]
        return " Add one of:" + "".join(lines[:10])


def _label(folder: Path) -> str:
    """Name a folder without its split, so that one setting serves ``train_masks`` and ``val_masks``."""
    split, others = split_of(folder.name)
    return "_".join(others) if split and others else folder.name
