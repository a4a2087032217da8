"""The file formats of tables. A new one is a ``TableFormat`` in a file here, and its line in ``registry.FORMATS``."""
