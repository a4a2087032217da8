"""The calibrations' entry in a checkpoint. docs/checkpoints.md describes the format."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, cast

from torch import nn

from lightning_crc.arguments import check_name
from lightning_crc.calibration.debiasing import Debiasing
from lightning_crc.calibration.encoding import FORMAT_VERSION, check_version, too_new
from lightning_crc.calibration.erm import ERMFit
from lightning_crc.calibration.fingerprint import fingerprint, fingerprint_of, has_fingerprint, plain_key, weights_of
from lightning_crc.calibration.record import Record, from_plain, to_plain
from lightning_crc.calibration.result import Calibration
from lightning_crc.exceptions import CheckpointError
from lightning_crc.storage.files import Path, holds_stand_ins, read_inertly, set_entry

KEY = "conformal_risk_control"


@dataclass
class Entry:
    """The calibrations of one set of weights by name, and the reason for each that is missing.

    Each record has a format version of its own, so those of an earlier format stay as they are beside a new one.

    Attributes:
        fingerprint: That of the file's ``state_dict``.
        whole: That of the model which the file gives, where it is another, as for an adapter's weights alone.
    """

    fingerprint: str
    calibrations: dict[str, Any] = field(default_factory=dict)
    missing: dict[str, str] = field(default_factory=dict)
    whole: str | None = None

    @property
    def weights(self) -> str:
        return self.whole or self.fingerprint

    @classmethod
    def of(cls, state_dict: Mapping[str, Any], model: nn.Module) -> "Entry":
        """Start the entry of a file that is being written from ``model``."""
        saved, own = {plain_key(key): value for key, value in state_dict.items()}, weights_of(model)
        return cls(fingerprint(saved), whole=None if own.keys() <= saved.keys() else fingerprint(own | saved))

    def belong_to(self, weights: str) -> None:
        """Note which model the file gives, and drop the records of any other."""
        if self.whole not in (None, weights):
            self.calibrations.clear()
        self.whole = None if weights == self.fingerprint else weights

    @classmethod
    def parse(cls, stored: Any, source: str) -> "Entry":
        check_version(stored, f"The calibration entry of {source}")
        entry = cls(stored.get("fingerprint"), stored.get("calibrations"), stored.get("missing"), stored.get("whole"))
        if unknown := set(stored) - {"version", *vars(entry)}:
            raise too_new(f"the entry of {source} has the unknown fields {sorted(map(str, unknown))}")
        tables = (entry.calibrations, entry.missing)
        if not isinstance(entry.fingerprint, str) or not all(
            isinstance(table, dict) and all(isinstance(name, str) for name in table) for table in tables
        ):
            raise CheckpointError(
                f"The calibration entry of {source} is damaged. Restore the file, or calibrate again."
            )
        return entry

    @classmethod
    def for_update(cls, checkpoint: Mapping[str, Any], source: str) -> "Entry":
        """Give a copy of a checkpoint's entry, or an empty one where it has none that belongs to its weights."""
        weights = fingerprint(checkpoint["state_dict"])
        old = cls.parse(checkpoint[KEY], source) if KEY in checkpoint else None
        if old is None or old.fingerprint != weights:
            return cls(weights)
        return cls(weights, dict(old.calibrations), dict(old.missing), old.whole)

    def put(self, name: str, result: Record | str) -> None:
        """Store a record of these weights, or the reason why there is none."""
        if isinstance(result, Record):
            assert result.fingerprint in (self.fingerprint, self.whole)
            self.calibrations[name] = to_plain(dataclasses.replace(result, name=name))
            self.missing.pop(name, None)
        elif name not in self.calibrations:
            self.missing[name] = result

    def get(self, name: str | None, source: str) -> Record:
        names = [*self.calibrations, *self.missing]
        if name is None and len(names) > 1 and self.calibrations:
            raise CheckpointError(f"{source} has several calibrations, {names}. Choose one with `name=`.")
        if name is not None and name not in names:
            raise CheckpointError(f"{source} has no calibration named {name!r}. It has {names}.")
        name = names[0] if name is None and names else name
        if name not in self.calibrations:
            raise CheckpointError(
                f"{source} has no calibration of its weights. Reason: "
                f"{self.missing.get(str(name), 'none is recorded.')} "
                "To add one, use `calibrate_model` or `trainer.validate`, and then `save_calibration`."
            )
        record = from_plain(self.calibrations[name], Record)
        if record.fingerprint not in (self.fingerprint, self.weights):
            raise CheckpointError(
                f"The calibration {name!r} in {source} was measured on other weights. Calibrate again."
            )
        return record

    def to_plain(self) -> dict[str, Any]:
        return {"version": FORMAT_VERSION, **{key: value for key, value in vars(self).items() if value is not None}}


def _or_objects(checkpoint: Mapping[str, Any]) -> str:
    if not holds_stand_ins(checkpoint["state_dict"]):
        return ""
    return " Or its `state_dict` holds objects that must be loaded to tell: if you trust it, pass `weights_only=False`."


def load_calibration(
    path: Path, *, name: str | None = None, weights_only: bool = True
) -> Calibration | Debiasing | ERMFit:
    """Read a calibration from a checkpoint, after checking that it belongs to the weights stored there.

    Args:
        path: A local or fsspec path.
        name: Needed only where the file has several.
        weights_only: False runs the file's pickled code, which is seldom needed. Pass it only for a trusted file.

    Returns:
        A ``Calibration``, or the ``Debiasing`` or ``ERMFit`` that was stored.
    """
    checkpoint = read_inertly(path, weights_only)
    if KEY not in checkpoint:
        raise CheckpointError(
            f"{path} holds no calibration: it was never calibrated, or was saved without one. Train with the "
            "`ConformalRiskControl` callback, or use `calibrate_model` "
            "and then `save_calibration`."
        )
    entry = Entry.parse(checkpoint[KEY], str(path))
    if entry.calibrations and entry.fingerprint != fingerprint(checkpoint["state_dict"]):
        raise CheckpointError(
            f"The weights in {path} were changed after calibration, so its threshold no longer applies. Calibrate "
            f"them again with `calibrate_model`, and then `save_calibration`.{_or_objects(checkpoint)}"
        )
    return cast(Calibration | Debiasing | ERMFit, entry.get(name, str(path)))


def save_calibration(
    calibration: Record,
    path: Path,
    *,
    name: str | None = None,
    model: nn.Module | None = None,
    weights_only: bool = True,
) -> None:
    """Add a calibration to an existing checkpoint of the weights it was measured on. The rewrite is atomic.

    Args:
        calibration: A ``Calibration``, ``Debiasing`` or ``ERMFit``.
        path: A local or fsspec path.
        name: By default the calibration's own. One of the same name is replaced, and all others are kept.
        model: The model whose outputs were calibrated, for a result that has seen no weights or a file that holds
            only some of them.
        weights_only: False runs the file's pickled code, which is seldom needed. Pass it only for a trusted file.
    """
    if not isinstance(calibration, Record):
        raise ValueError(f"The first argument must be a calibration, but it is {calibration!r}.")
    name = calibration.name if name is None else check_name(name)
    weights = calibration.fingerprint if model is None else fingerprint_of(model)
    if weights is None:
        raise ValueError("This calibration has seen no weights. Pass the model whose outputs it came from as `model=`.")
    if model is not None and not has_fingerprint(model, calibration.fingerprint):
        raise ValueError("`model` has other weights than this calibration was measured on. Calibrate it again.")
    checkpoint = read_inertly(path, weights_only)
    entry = Entry.for_update(checkpoint, str(path))
    if model is not None and checkpoint["state_dict"] and Entry.of(checkpoint["state_dict"], model).weights == weights:
        entry.belong_to(weights)
    if weights not in (entry.fingerprint, entry.whole):
        raise CheckpointError(
            f"{path} holds other weights than this calibration was measured on, so it is left as it was. Load the "
            "whole module from this file, in the file's precision, and calibrate that. If the file holds only some "
            f"of the module's weights, pass the module as `model=`.{_or_objects(checkpoint)}"
        )
    entry.put(name, dataclasses.replace(calibration, fingerprint=weights))
    set_entry(path, KEY, entry.to_plain(), weights_only, checkpoint=checkpoint)
