"""The ``lightning-crc`` command. Everything below this package needs the ``experiments`` extra."""
