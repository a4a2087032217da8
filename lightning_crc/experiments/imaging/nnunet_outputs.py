"""The probabilities that nnU-Net saves as ``case.npz``, for ``map_datasets.py``.

They have the axes (C, Z, Y, X) and no header. The segmentation beside them has one, so it stands for the case wherever
files are listed, paired or written. ``case.pkl`` is never opened, since unpickling runs code.
"""

import json
import zipfile
from pathlib import Path

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.folders import walk
from lightning_crc.experiments.imaging.formats import format_of, is_volume, stem, suffix, volume_format_of
from lightning_crc.experiments.imaging.volume_grid import Grid, GridFormat
from lightning_crc.experiments.inputs.arrays import read_array

ARCHIVE = ".npz"
_KEY = "probabilities"
_PLANS = "plans.json"
_SUM_TOLERANCE = 0.02
_TIE = 1e-3  # Half precision may reorder classes that are this close.
_MOST_DISAGREEMENT = 0.01  # As a share of the voxels that either file calls foreground.


def archive_of(path: Path) -> Path | None:
    """Give the file of probabilities that goes with a segmentation, if there is one."""
    archive = path.with_name(stem(path) + ARCHIVE)
    if not archive.is_file():
        return None
    try:
        with zipfile.ZipFile(archive) as members:
            if f"{_KEY}.npy" in members.namelist():
                return archive
    except zipfile.BadZipFile as error:
        raise InputError(f"{archive} is not a whole NumPy file ({error}). Predict that case again.") from error
    return None


def check_folder(folder: Path, suffixes: frozenset[str]) -> None:
    """Refuse outputs that lack a file. A segmentation alone would pass for 8-bit scores, and an archive be left out."""
    if not folder.is_dir():
        return
    files = list(walk(folder))
    archives = {path for path in files if path.suffix == ARCHIVE and archive_of(path)}
    output_folders = {archive.parent for archive in archives}
    listed = [path for path in files if suffix(path) in suffixes and path.parent in output_folders]
    archive_for = {path: archive_of(path) for path in listed}
    unsegmented = sorted(path.name for path in archives.difference(archive_for.values()))
    if unsegmented:
        raise InputError(
            f"{folder} has no segmentation beside {some(unsegmented)}, and only its header tells where the voxels lie. "
            "Put back the file that nnU-Net wrote with each."
        )
    unscored = [path.name for path in listed if archive_for[path] is None]
    if unscored:
        raise InputError(
            f"There is no {ARCHIVE} file of probabilities for {some(unscored)}, as there is for other cases. "
            "Predict them again with nnUNetv2_predict --save_probabilities."
        )


def read_probabilities(path: Path, mask_path: Path | None) -> np.ndarray | None:
    """Give a case's probabilities as ``(C, slices, H, W)`` or ``(C, H, W)``, or None if it is no output of nnU-Net.

    Args:
        path: The segmentation, or the ``.npz`` file where there is none.
        mask_path: The truth, whose grid is taken where there is no segmentation.
    """
    archive = archive_of(path)
    if suffix(path) == ARCHIVE:
        if archive is None or mask_path is None:
            raise InputError(f"{path} has no array {_KEY!r} as nnU-Net saves it. Save each map as an .npy file.")
        return _on_grid_of(mask_path, archive)
    if archive is None:
        return None
    segmentation = format_of(path).read(path)
    if segmentation.dtype.kind == "f" and not np.array_equal(segmentation, segmentation.round()):
        return None  # The file holds scores itself.
    probabilities = _on_grid_of(path, archive)
    _check_agreement(probabilities, segmentation, archive, path)
    return probabilities


def _on_grid_of(path: Path, archive: Path) -> np.ndarray:
    stored = _read_archive(archive)
    if not is_volume(path):
        if stored.shape[1] != 1:
            raise InputError(f"{archive} has {stored.shape[1]} slices, but {path} is flat. Save that as a volume.")
        return stored[:, 0]
    grid = _grid_of(path, archive)
    if stored.shape[:0:-1] != grid.sides:
        raise InputError(
            f"{archive} has the shape {stored.shape}, where {path} needs (C, Z, Y, X) = "
            f"{(len(stored), *grid.sides[::-1])}. {_fix()}"
        )
    return grid.to_axial(stored.T)


def _read_archive(archive: Path) -> np.ndarray:
    stored = read_array(archive, _KEY)
    if stored.ndim != 4 or stored.dtype.kind != "f" or not stored.size:
        raise InputError(f"{archive} holds {stored.dtype} of shape {stored.shape}, not floats of shape (C, Z, Y, X).")
    if np.abs(stored.sum(0, dtype=np.float32) - 1).max() > _SUM_TOLERANCE:
        raise InputError(
            f"The probabilities in {archive} do not add up to 1, so they may be of regions and not of classes. "
            "Save one region's channel as a volume, with a binary mask of that region."
        )
    return stored


def _grid_of(path: Path, archive: Path) -> Grid:
    """Give the grid on which nnU-Net saw a volume."""
    file_format = volume_format_of(path)
    if not isinstance(file_format, GridFormat):
        raise InputError(f"{path} does not tell how {archive} lies. Save it as NIfTI, NRRD or MetaImage.")
    grid = file_format.grid(path)
    if _was_reoriented(archive.with_name(_PLANS)):
        return Grid(grid.axial_sides[::-1], grid.channels, np.eye(4))
    return grid


def _was_reoriented(plans: Path) -> bool:
    """Tell whether nnU-Net's reader turned volumes to RAS. It turns only the segmentation back."""
    if not plans.is_file():
        return False
    try:
        return str(json.loads(plans.read_bytes()).get("image_reader_writer")).endswith("WithReorient")
    except (ValueError, AttributeError) as error:
        raise InputError(f"{plans} cannot be read ({error}). Copy it again from the model's folder.") from error


def _check_agreement(probabilities: np.ndarray, segmentation: np.ndarray, archive: Path, path: Path) -> None:
    """Refuse probabilities whose likeliest classes are not the segmentation, as with a wrong order of axes."""
    sides = probabilities.shape[1:]
    has_classes = segmentation.min() >= 0 and segmentation.max() < len(probabilities)
    if segmentation.shape not in (sides, (1, *sides)) or not has_classes:
        raise InputError(f"{path} is not a segmentation of the size and the classes of {archive}. {_fix()}")
    labels = segmentation.reshape(1, *sides).astype(np.intp)
    highest = probabilities.max(0)
    disagrees = np.take_along_axis(probabilities, labels, 0)[0] < highest - _TIE
    foreground = (labels[0] > 0) | (probabilities[0] < highest)
    if disagrees.sum() > _MOST_DISAGREEMENT * foreground.sum():
        raise InputError(
            f"The likeliest classes in {archive} differ from {path} in {disagrees.sum() / foreground.sum():.0%} of "
            f"the foreground, so its axes may not be (C, Z, Y, X). {_fix()}"
        )


def _fix() -> str:
    return f"Use the folder as nnUNetv2_predict wrote it, with its {_PLANS} and before any postprocessing."
