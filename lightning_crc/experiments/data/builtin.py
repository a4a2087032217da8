"""The ``_target_`` of a saved ``config.yaml``."""

from lightning_crc.experiments.datasets.builtin import digits, scenes

__all__ = ["digits", "scenes"]
