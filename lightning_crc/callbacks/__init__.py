"""Trainer wiring: gathering, ranks and checkpoints. Import the callbacks from ``lightning_crc``."""
