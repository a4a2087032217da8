"""The losses, as torchmetrics metrics: thin state over ``functional``. Import them from ``lightning_crc``."""
