"""``crc-c``: the rule of ``crc`` at the level α − β, so that its risk is at most α."""

from lightning_crc.methods.crc import CRC


class ConservativeCRC(CRC):
    """β is estimated at α, and is taken to bound the instability at α − β too, which is not checked."""

    name = "crc-c"
    lowers_level = True
