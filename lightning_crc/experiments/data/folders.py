"""The ``_target_`` of a saved ``config.yaml``."""

from lightning_crc.experiments.imaging.image_datasets import class_folders, mask_folders

__all__ = ["class_folders", "mask_folders"]
