"""The package's one warning category, and its errors for stored records."""

import warnings


class CalibrationWarning(UserWarning):
    """A result was produced, but it needs a look. Every warning of this package has this category."""


class CheckpointError(ValueError):
    """A checkpoint or JSON record cannot give, or take, a calibration. The message says why."""


def warn(message: str) -> None:
    warnings.warn(message, CalibrationWarning, stacklevel=3)


def explain(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "It was interrupted."
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
