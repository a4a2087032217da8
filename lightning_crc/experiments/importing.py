"""Import a class that the user names, for ``model=own`` and ``data=own``."""

import importlib
import os
import sys
from collections.abc import Callable

from lightning_crc.experiments.errors import InputError


def allow_local_imports() -> None:
    """Let settings name modules in the current folder, as ``python -m`` would. Installed packages come first."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def import_class(class_path: str, key: str) -> Callable:
    """Import ``module.Class``. ``key`` is the setting that named it, for the error."""
    module, _, name = str(class_path).rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{key}={class_path} cannot be imported ({error}). Give it as module.Class, "
            "with the module installed or in the current folder."
        ) from error
