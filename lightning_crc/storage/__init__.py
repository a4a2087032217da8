"""Calibrations in checkpoint files."""
