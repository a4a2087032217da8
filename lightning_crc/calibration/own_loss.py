"""Making a record's loss again from its ``loss_settings``, for ``Triage.evaluate`` and ``RiskMonitor``.

The settings are the text of a call, such as ``FNRLoss(task='binary')``. Only its literals are read, and nothing is run.
"""

import ast
from typing import Any

from lightning_crc.calibration.encoding import damaged
from lightning_crc.calibration.result import Calibration
from lightning_crc.losses.base import LOSSES, Loss


def built_in_class(record: object) -> type[Loss] | None:
    """Give the package's own loss behind a record. A user's loss of the same name is none."""
    if not isinstance(record, Calibration) or record.loss not in LOSSES:
        return None
    loss_class = LOSSES[record.loss]
    if not record.loss_settings.startswith(f"{loss_class.__name__}(") or "(function=" in record.loss_settings:
        return None
    return loss_class


def loss_arguments(record: Calibration) -> dict[str, Any]:
    """Give the arguments of a built-in loss. Its grid is a stand-in, for ``measure_only_at`` to replace."""
    try:
        call = ast.parse(record.loss_settings, mode="eval").body
        keywords = {str(keyword.arg): keyword.value for keyword in getattr(call, "keywords", [])}
        arguments = {name: ast.literal_eval(value) for name, value in keywords.items() if name != "thresholds"}
    except (SyntaxError, ValueError):
        raise damaged("its `loss_settings` cannot be read") from None
    if "thresholds" in keywords:
        arguments["thresholds"] = [0.5]
    return arguments
