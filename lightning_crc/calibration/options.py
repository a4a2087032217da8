"""Constants that a user states about their loss, for ``calibrate`` and the callbacks to pass to a method."""

from dataclasses import dataclass

from lightning_crc.arguments import check_number


@dataclass(frozen=True, kw_only=True)
class Lipschitz:
    """What you know about how smoothly your loss changes with the threshold, to pass as ``beta=``.

    β is the margin by which ``method="crc-c"`` lowers α, to allow for one example's pull on the threshold. With these
    constants it comes from the paper's Proposition 3, and not from the bootstrap. All are on the scale of
    ``threshold``. Those that you give are checked on the calibration data, and those left out are measured there, so
    the guarantee is ``"estimated"``.

    Args:
        constant: The most that any example's loss changes for each unit of threshold.
        slope: The least that the mean loss changes, near where it crosses the level.
        radius: How far from the crossing both hold.

    Examples:
        >>> from lightning_crc import Lipschitz
        >>> Lipschitz(constant=2.0, slope=0.5)
        Lipschitz(constant=2.0, slope=0.5, radius=None)
    """

    constant: float | None = None
    slope: float | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                check_number(name, value, positive=True)
