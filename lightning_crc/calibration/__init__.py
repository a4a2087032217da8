"""The methods, their result records, and applying and storing them. Import them from ``lightning_crc``."""
