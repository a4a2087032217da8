"""Data sets for the command, each cut into seeded, separate splits."""
