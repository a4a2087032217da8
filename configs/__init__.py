"""The Hydra configuration of the ``lightning-crc`` command, installed as ``lightning_crc.configs``."""
