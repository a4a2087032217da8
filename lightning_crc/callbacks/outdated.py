"""Whether a stored record was made with a callback's settings, which a resumed run may have changed.

``completing.py`` calibrates a kept file again where it was not.
"""

from lightning_crc.calibration.debiasing import Debiasing
from lightning_crc.calibration.record import Record
from lightning_crc.calibration.result import Calibration, was_calibrated_by_unit
from lightning_crc.callbacks.spec import CalibrationSpec
from lightning_crc.fits.multigroup import DebiasOptions
from lightning_crc.losses.base import Loss, describe
from lightning_crc.methods.options import Options
from lightning_crc.methods.registry import method_for

_Settings = dict[str, tuple[object, object]]
"""By the name of an argument, its value in the record and that in the callback."""


def other_settings(record: Record, spec: CalibrationSpec) -> list[str]:
    """Word each setting in which the record differs from the callback, such as "`alpha` is 0.2, not 0.02"."""
    options = getattr(spec, "options", None)
    if isinstance(record, Calibration) and isinstance(options, Options):
        settings = _of_threshold(record, spec, options)
    elif isinstance(record, Debiasing) and isinstance(options, DebiasOptions):
        settings = _of_debiasing(record, spec, options)
    else:
        return ["kind is another"]
    settings["seed"] = (record.seed, options.seed)
    settings["n_bootstrap"] = (record.n_bootstrap, options.n_bootstrap)
    return [f"`{name}` is {stored}, not {wanted}" for name, (stored, wanted) in settings.items() if stored != wanted]


def _of_threshold(record: Calibration, spec: CalibrationSpec, options: Options) -> _Settings:
    metric = spec.new_metric()
    assert isinstance(metric, Loss)
    loss = describe(metric)
    has_units = spec.reader.unit is not None
    has_weights = spec.reader.weight is not None
    method = method_for(loss.given(units=has_units, weights=has_weights), options)
    settings: _Settings = {
        "alpha": (record.alpha, options.alpha),
        "loss": (record.loss_settings, loss.settings),
        "method": (record.method, method.name),
        "delta": (record.delta, options.delta),
        "procedure": (record.procedure, method.procedure),
        "p_value": (record.p_value, method.p_value),
        "beta": (record.beta_source, method.beta_source),
        "method_settings": (record.method_settings, method.settings),
        "unit": (_given(was_calibrated_by_unit(record)), _given(has_units)),
        "weight": (_given(record.mean_weight is not None), _given(has_weights)),
    }
    if record.beta_source == method.beta_source == "user":
        betas = record.beta if isinstance(record.beta, tuple) else (record.beta,)
        settings["beta"] = (max(betas), options.beta)
    if spec.reader.output is not None and record.scores_at:
        settings["output"] = (record.scores_at[0], spec.reader.output)
    return settings


def _of_debiasing(record: Debiasing, spec: CalibrationSpec, options: DebiasOptions) -> _Settings:
    return {
        "link": (record.link, options.link),
        "from_logits": (record.from_logits, options.from_logits),
        "loss": (_given(record.loss == "custom"), _given(options.loss is not None)),
        "ridge": (record.ridge, options.ridge),
        "conservative": (record.gamma != 0, options.conservative),
        "beta": (record.beta_source, options.beta),
        "group_names": (record.group_names, getattr(spec, "group_names", None) or record.group_names),
    }


def _given(is_given: bool) -> str:
    return "given" if is_given else "left out"
