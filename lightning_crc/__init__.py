"""Conformal risk control for PyTorch Lightning.

The public API is the names listed here, with those of ``bounds`` and ``plots``. Other modules are internal.
"""

from lightning_crc import bounds, plots
from lightning_crc.after_training import calibrate_model
from lightning_crc.calibration.debiasing import Debiasing
from lightning_crc.calibration.erm import ERMFit
from lightning_crc.calibration.options import Lipschitz
from lightning_crc.calibration.result import Calibration
from lightning_crc.calibration.triage import Triage
from lightning_crc.callbacks.multigroup import MultigroupDebias
from lightning_crc.callbacks.risk_control import ConformalRiskControl
from lightning_crc.exceptions import CalibrationWarning, CheckpointError
from lightning_crc.fits.erm import fit_erm
from lightning_crc.fits.multigroup import debias
from lightning_crc.fits.stability import bootstrap_beta
from lightning_crc.losses.classification import MiscoverageLoss, SelectiveLoss
from lightning_crc.losses.custom import CustomLoss
from lightning_crc.losses.lesions import LesionLoss
from lightning_crc.losses.loss_curves import LossCurves
from lightning_crc.losses.operating_point import NPVLoss, PrecisionLoss, SensitivityLoss, SpecificityLoss
from lightning_crc.losses.segmentation import DiceLoss, FDRLoss, FNRLoss, IoULoss
from lightning_crc.losses.selective_outcomes import SelectiveOutcomes
from lightning_crc.methods.calibrate import calibrate
from lightning_crc.monitoring.monitor import RiskMonitor
from lightning_crc.storage.checkpoint import load_calibration, save_calibration

__all__ = [
    "Calibration",
    "CalibrationWarning",
    "CheckpointError",
    "ConformalRiskControl",
    "CustomLoss",
    "Debiasing",
    "DiceLoss",
    "ERMFit",
    "FDRLoss",
    "FNRLoss",
    "IoULoss",
    "LesionLoss",
    "Lipschitz",
    "LossCurves",
    "MiscoverageLoss",
    "MultigroupDebias",
    "NPVLoss",
    "PrecisionLoss",
    "RiskMonitor",
    "SelectiveLoss",
    "SelectiveOutcomes",
    "SensitivityLoss",
    "SpecificityLoss",
    "Triage",
    "bootstrap_beta",
    "bounds",
    "calibrate",
    "calibrate_model",
    "debias",
    "fit_erm",
    "load_calibration",
    "plots",
    "save_calibration",
]
