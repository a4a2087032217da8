"""The calibrations' entry in a checkpoint, which ties each of them to the weights in the same file.

The callbacks build an ``Entry`` whenever a checkpoint is written. Users read and add to it with ``load_calibration``
and ``save_calibration``. docs/checkpoints.md describes the format.
"""

import dataclasses
import os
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
from lightning_crc.storage.files import read_inertly, set_entry, state_dicts
from lightning_crc.storage.locations import Path, Source, name_of
from lightning_crc.storage.stand_ins import may_hash_differently

KEY = "conformal_risk_control"

_STORED_FIELDS = {"version", "fingerprint", "calibrations", "missing", "whole", "splits"}


@dataclass
class Entry:
    """The calibrations of one set of weights by name, and the reason for each that is missing.

    Each record has a format version of its own, so those of an earlier format stay as they are beside a new one.

    Attributes:
        fingerprint: That of the file's ``state_dict``.
        calibrations: The records in their plain form.
        missing: For each callback that has no record of these weights, why not.
        whole: The fingerprint of the model which the file gives, where that differs, as for an adapter's file.
        splits: For each callback, one digest of its whole calibration set, by which a resumed ``fit`` sees another.
    """

    fingerprint: str
    calibrations: dict[str, object] = field(default_factory=dict)
    missing: dict[str, str] = field(default_factory=dict)
    whole: str | None = None
    splits: dict[str, object] | None = None

    @property
    def weights(self) -> str:
        """The fingerprint of the model which the file gives."""
        return self.whole or self.fingerprint

    @classmethod
    def of(cls, state_dict: Mapping[str, object], model: nn.Module) -> "Entry":
        """Start the entry of a file that is being written from ``model``."""
        saved = {plain_key(key): value for key, value in state_dict.items()}
        in_model = weights_of(model)
        if in_model.keys() <= saved.keys():
            return cls(fingerprint(saved))
        return cls(fingerprint(saved), whole=fingerprint(in_model | saved))

    @classmethod
    def parse(cls, stored: Any, source: str) -> "Entry":
        """Read the entry of the file ``source``. Each record in it is checked only when ``get`` asks for it."""
        check_version(stored, f"The calibration entry of {source}")
        unknown = set(stored) - _STORED_FIELDS
        if unknown:
            raise too_new(f"the entry of {source} has the unknown fields {sorted(map(str, unknown))}")
        entry = cls(stored.get("fingerprint"), stored.get("calibrations"), stored.get("missing"), stored.get("whole"))
        entry.splits = stored.get("splits")
        tables = (entry.calibrations, entry.missing, entry.splits or {})
        if not (isinstance(entry.fingerprint, str) and all(map(_is_by_name, tables))):
            raise CheckpointError(
                f"The calibration entry of {source} is damaged. Restore the file, or calibrate again."
            )
        return entry

    @classmethod
    def for_update(cls, checkpoint: Mapping[str, Any], state_dict: Mapping[str, object], source: str) -> "Entry":
        """Give a copy of a checkpoint's entry, or an empty one where it has none that belongs to ``state_dict``."""
        weights = fingerprint(state_dict)
        if KEY not in checkpoint:
            return cls(weights)
        stored = cls.parse(checkpoint[KEY], source)
        if stored.fingerprint != weights:
            return cls(weights)
        return cls(weights, dict(stored.calibrations), dict(stored.missing), stored.whole, stored.splits)

    def belong_to(self, weights: str) -> None:
        """Note which model the file gives, and drop the records of any other."""
        if self.whole not in (None, weights):
            self.calibrations.clear()
        self.whole = None if weights == self.fingerprint else weights

    def put(self, name: str, result: Record | str) -> None:
        """Store a record of these weights, or the reason why there is none. A reason never replaces a record."""
        if isinstance(result, Record):
            assert result.fingerprint in (self.fingerprint, self.whole)
            self.calibrations[name] = to_plain(dataclasses.replace(result, name=name))
            self.missing.pop(name, None)
        elif name not in self.calibrations:
            self.missing[name] = result

    def get(self, name: str | None, source: str) -> Record:
        """Give the record called ``name``, or the only one, or else say why the file ``source`` has none."""
        name = self._choose(name, source)
        if name not in self.calibrations:
            raise _no_calibration(source, self.missing[name])
        record = from_plain(self.calibrations[name], Record)
        if record.fingerprint not in (self.fingerprint, self.weights):
            raise CheckpointError(
                f"The calibration {name!r} in {source} was measured on other weights. Calibrate again."
            )
        return record

    def _choose(self, name: str | None, source: str) -> str:
        """Give the name that is meant, which has a record or a reason."""
        names = [*self.calibrations, *self.missing]
        if name is not None:
            if name not in names:
                raise CheckpointError(f"{source} has no calibration named {name!r}. It has {names}.")
            return name
        if not names:
            raise _no_calibration(source, "none is recorded.")
        if len(names) > 1 and self.calibrations:
            raise CheckpointError(f"{source} has several calibrations, {names}. Choose one with `name=`.")
        return names[0]

    def to_plain(self) -> dict[str, object]:
        """Give what a checkpoint holds under ``KEY``."""
        fields = {key: value for key, value in vars(self).items() if value is not None}
        return {"version": FORMAT_VERSION, **fields}


def _is_by_name(table: object) -> bool:
    return isinstance(table, dict) and all(isinstance(name, str) for name in table)


def _no_calibration(source: str, reason: str) -> CheckpointError:
    return CheckpointError(
        f"{source} has no calibration of its weights. Reason: {reason} "
        "To add one, use `calibrate_model` or `trainer.validate`, and then `save_calibration`."
    )


def _other_weights(message: str, checkpoint: dict[str, Any]) -> CheckpointError:
    """Make the error for fingerprints that differ, which they also may where the weights were not read whole."""
    if any(map(may_hash_differently, state_dicts(checkpoint))):
        message += (
            " Or its `state_dict` holds objects that must be loaded to tell: if you trust it, pass "
            "`weights_only=False`."
        )
    return CheckpointError(message)


def load_calibration(
    path: Source, *, name: str | None = None, weights_only: bool = True
) -> Calibration | Debiasing | ERMFit:
    """Read a calibration from a checkpoint, after checking that it belongs to the weights stored there.

    The model's class is not needed, and by default none of the file's code is run.

    Args:
        path: A local or fsspec path, a buffer, or a file that is open for reading bytes.
        name: Needed only where the file has several.
        weights_only: False runs the file's pickled code, which is seldom needed. Pass it only for a trusted file.

    Returns:
        A ``Calibration``, or the ``Debiasing`` or ``ERMFit`` that was stored.

    Raises:
        CheckpointError: If the file has no such calibration, is damaged, or had its weights changed afterwards.

    Examples:
        >>> import tempfile, torch
        >>> from lightning_crc import SensitivityLoss, calibrate, load_calibration, save_calibration
        >>> model = torch.nn.Identity()
        >>> calibration = calibrate(SensitivityLoss()(model(torch.linspace(-2, 4, 99)), torch.ones(99)), 0.1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     torch.save({"state_dict": model.state_dict()}, f"{folder}/model.ckpt")
        ...     save_calibration(calibration, f"{folder}/model.ckpt", model=model)
        ...     loaded = load_calibration(f"{folder}/model.ckpt")
        >>> loaded.predict(torch.tensor([-3.0, 0.0]))
        tensor([False,  True])
    """
    checkpoint = read_inertly(path, weights_only)
    source = name_of(path)
    if KEY not in checkpoint:
        raise CheckpointError(
            f"{source} holds no calibration: it was never calibrated, or was saved without one. Train with the "
            "`ConformalRiskControl` callback, or use `calibrate_model` and then `save_calibration`."
        )
    entry = Entry.parse(checkpoint[KEY], source)
    if entry.calibrations and entry.fingerprint not in map(fingerprint, state_dicts(checkpoint)):
        raise _other_weights(
            f"The weights in {source} were changed after calibration, so its threshold no longer applies. Calibrate "
            "them again with `calibrate_model`, and then `save_calibration`.",
            checkpoint,
        )
    return cast(Calibration | Debiasing | ERMFit, entry.get(name, source))


def save_calibration(
    calibration: Record,
    path: Path,
    *,
    name: str | None = None,
    model: nn.Module | None = None,
    weights_only: bool = True,
) -> None:
    """Add a calibration to an existing checkpoint of the weights it was measured on. The rewrite is atomic.

    The callbacks do this for the checkpoints of a Trainer. Use it for a result of ``calibrate_model`` or ``calibrate``.

    Args:
        calibration: A ``Calibration``, ``Debiasing`` or ``ERMFit``.
        path: A local or fsspec path. In a file from ``fabric.save``, the model may be under any key.
        name: By default the calibration's own. One of the same name is replaced, and all others are kept.
        model: The model whose outputs were calibrated, for a result that has seen no weights or a file that holds
            only some of them.
        weights_only: False runs the file's pickled code, which is seldom needed. Pass it only for a trusted file.

    Raises:
        CheckpointError: If the file holds other weights, or cannot be read. It is then left as it was.

    Examples:
        >>> import tempfile, torch
        >>> from lightning_crc import SensitivityLoss, calibrate, load_calibration, save_calibration
        >>> model = torch.nn.Identity()
        >>> outcome = SensitivityLoss()(model(torch.linspace(-2, 4, 99)), torch.ones(99))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = f"{folder}/model.ckpt"
        ...     torch.save({"state_dict": model.state_dict()}, path)
        ...     save_calibration(calibrate(outcome, 0.05), path, name="screening", model=model)
        ...     save_calibration(calibrate(outcome, 0.2), path, name="referral", model=model)
        ...     load_calibration(path, name="screening").alpha
        0.05
    """
    if not isinstance(calibration, Record):
        raise ValueError(f"The first argument must be a calibration, but it is {calibration!r}.")
    if not isinstance(path, str | os.PathLike):
        raise CheckpointError(
            f"`path` must be a path, but it is of type {type(path).__name__}. A buffer or an open file cannot be "
            "replaced in one step, so a failure could destroy the checkpoint. Write it to a file, or to an fsspec "
            "path such as 'memory://model.ckpt', and pass that path."
        )
    name = calibration.name if name is None else check_name(name)
    weights = _measured_weights(calibration, model)
    checkpoint = read_inertly(path, weights_only)
    entry = _entry_of_weights(checkpoint, weights, model, name_of(path))
    _refuse_to_displace(checkpoint, entry, name_of(path))
    entry.put(name, dataclasses.replace(calibration, fingerprint=weights))
    set_entry(path, KEY, entry.to_plain(), weights_only, checkpoint=checkpoint)


def _entry_of_weights(checkpoint: dict[str, Any], weights: str, model: nn.Module | None, source: str) -> Entry:
    """Give the entry for that model in a checkpoint whose fingerprint is ``weights``."""
    for state_dict in state_dicts(checkpoint):
        entry = Entry.for_update(checkpoint, state_dict, source)
        # A file that holds only some weights, such as an adapter's, gives `model` if loading it would change nothing.
        if model is not None and state_dict and Entry.of(state_dict, model).weights == weights:
            entry.belong_to(weights)
        if weights in (entry.fingerprint, entry.whole):
            return entry
    raise _other_weights(
        f"{source} holds other weights than this calibration was measured on, so it is left as it was. Load the "
        "whole module from this file, in the file's precision, and calibrate that. If the file holds only some "
        "of the module's weights, pass the module as `model=`.",
        checkpoint,
    )


def _refuse_to_displace(checkpoint: dict[str, Any], entry: Entry, source: str) -> None:
    """Keep the calibrations of another model in the same file, whose entry is for one set of weights."""
    models = state_dicts(checkpoint)
    if KEY not in checkpoint or len(models) == 1:
        return
    stored = Entry.parse(checkpoint[KEY], source)
    if not stored.calibrations or stored.fingerprint == entry.fingerprint:
        return
    if stored.fingerprint in map(fingerprint, models):
        raise CheckpointError(
            f"{source} holds several models, and the calibration of another of them, so it is left as it was. "
            "Save this model to a file of its own."
        )


def _measured_weights(calibration: Record, model: nn.Module | None) -> str:
    """Give the fingerprint of the weights that a calibration belongs to, from ``model`` where one is given."""
    if model is not None:
        if not has_fingerprint(model, calibration.fingerprint):
            raise ValueError("`model` has other weights than this calibration was measured on. Calibrate it again.")
        return fingerprint_of(model)
    if calibration.fingerprint is None:
        raise ValueError("This calibration has seen no weights. Pass the model whose outputs it came from as `model=`.")
    return calibration.fingerprint
