"""The ways to choose a threshold, one a file, and ``calibrate``."""
