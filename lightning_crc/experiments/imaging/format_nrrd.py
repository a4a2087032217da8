"""The NRRD format of volumes, in which 3D Slicer saves scans and segmentations. ``formats.py`` lists it."""

from pathlib import Path

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.volume_itk import ItkFormat


class Nrrd(ItkFormat):
    """One file, or a header with its data file."""

    suffixes = (".nrrd", ".seg.nrrd", ".nhdr")
    data_suffixes = (".raw", ".raw.gz")
    name = "NRRD"
    image_io = "NrrdImageIO"

    def label_names(self, path: Path) -> dict[int, str]:
        """Give the names of Slicer's segments, which it numbers in the order in which they were drawn."""
        header = self._header(path)
        names = {}
        for key in header.GetMetaDataKeys():
            if not key.endswith("_LabelValue"):
                continue
            segment = key.removesuffix("_LabelValue")
            label = header.GetMetaData(key).strip()
            if not label.isdecimal():
                raise InputError(f"{path} has {key} {label!r}, which is no class number. Save it again from Slicer.")
            if header.HasMetaDataKey(f"{segment}_Name"):
                names[int(label)] = header.GetMetaData(f"{segment}_Name")
        return names
