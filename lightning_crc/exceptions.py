"""The package's one warning category and its error for stored records, which users filter and catch by these names."""

import sys
import warnings

from lightning_crc.printing import printable


class CalibrationWarning(UserWarning):
    """A result was produced, but it needs a look. Every warning of this package has this category.

    Examples:
        To stop at any such warning, make it an error:

        >>> import warnings
        >>> from lightning_crc import CalibrationWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", CalibrationWarning)
        ...     warnings.warn("The rule flags nothing.", CalibrationWarning)
        Traceback (most recent call last):
        lightning_crc.exceptions.CalibrationWarning: The rule flags nothing.
    """


class CheckpointError(ValueError):
    """A checkpoint or JSON record cannot give, or take, a calibration. The message says why.

    Examples:
        >>> from lightning_crc import Calibration, CheckpointError
        >>> try:
        ...     Calibration.from_json("{}")
        ... except CheckpointError:
        ...     print("This is no calibration.")
        This is no calibration.
    """


def warn(message: str) -> None:
    """Raise a ``CalibrationWarning`` that points at the caller of the function that calls this."""
    warnings.warn(printable(message, sys.stderr), CalibrationWarning, stacklevel=3)


def explain(error: BaseException) -> str:
    """Put an error in words, for a message of our own. A ``ValueError`` explains itself; others need their type."""
    if isinstance(error, KeyboardInterrupt):
        return "It was interrupted."
    if isinstance(error, ValueError):
        return str(error)
    return f"{type(error).__name__}: {error}"
