"""The ``_target_`` of a saved ``config.yaml``."""

from lightning_crc.experiments.tabular.groups import compas, group_table

__all__ = ["compas", "group_table"]
