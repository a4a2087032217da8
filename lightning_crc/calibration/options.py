"""Constants that a user states about their loss."""

from dataclasses import dataclass

from lightning_crc.arguments import check_number


@dataclass(frozen=True, kw_only=True)
class Lipschitz:
    """Known constants for ``beta=``, on the scale of ``threshold``. They are checked; those left out are measured.

    Args:
        constant: The most that any example's loss changes for each unit of threshold.
        slope: The least that the mean loss changes, near where it crosses the level.
        radius: How far from the crossing both hold.
    """

    constant: float | None = None
    slope: float | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                check_number(name, value, positive=True)
