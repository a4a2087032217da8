"""The ``_target_`` of a saved ``config.yaml``."""

from lightning_crc.experiments.datasets.own import own_data

__all__ = ["own_data"]
