"""The MetaImage format of volumes, which ITK and many challenges use. ``formats.py`` lists it."""

from lightning_crc.experiments.imaging.volume_itk import ItkFormat


class MetaImage(ItkFormat):
    """One file, or a header with its data file."""

    suffixes = (".mha", ".mhd")
    data_suffixes = (".raw", ".zraw")
    name = "MetaImage"
    image_io = "MetaImageIO"
