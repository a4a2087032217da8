"""The ``_target_`` of a saved ``config.yaml``."""

from lightning_crc.experiments.datasets.saved import predictions

__all__ = ["predictions"]
