"""Reading scores and labels, with advice that is known to work where the file can be read in several ways.

``datasets.saved`` calls ``read_checked``. Every line of settings that its error offers has been tried on the file.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.inputs.advice import one_of
from lightning_crc.experiments.tabular.contradictions import find_contradictions
from lightning_crc.experiments.tabular.prediction_file import PredictionFile
from lightning_crc.experiments.tabular.predictions import LabelledScores, not_probabilities, read_outputs
from lightning_crc.experiments.tabular.roles import AmbiguousRolesError, ColumnRoles, RoleSettings, as_typed

MAX_TRIALS = 30
MAX_LINES_OF_ADVICE = 10


@dataclass(frozen=True)
class _Success:
    """Settings under which the file is read.

    Attributes:
        scale_settings: The ways to declare its scores, of which one must be added. Empty if none is needed.
    """

    typed: str
    note_count: int
    scale_settings: list[str]

    @property
    def lines(self) -> list[str]:
        return [f"{self.typed} {scale}" for scale in self.scale_settings] or [self.typed]


@dataclass(frozen=True)
class _Failure:
    """Settings under which the file is still refused."""

    typed: str
    message: str


def read_checked(file: PredictionFile, given: ColumnRoles, ignore_index: int | None = None) -> LabelledScores:
    """Read the scores and labels, or raise an error with settings that have each been tried on the file."""
    try:
        return _read_and_check(file, given, ignore_index)
    except AmbiguousRolesError as error:
        all_trials = _try_options(file, given, ignore_index, error.options, added=RoleSettings())
        advice = _advice(list(islice(all_trials, MAX_TRIALS)), error.options)
        raise InputError(f"{file.where}: {error} {file.contents} {advice}".strip()) from None


def _read_and_check(file: PredictionFile, given: ColumnRoles, ignore_index: int | None) -> LabelledScores:
    """Read once. A contradiction is an error until the settings confirm the reading, and a note from then on."""
    outputs = read_outputs(file, given, ignore_index)
    for contradiction in find_contradictions(file, given, outputs):
        confirmation = contradiction.confirmation
        if confirmation is not None and not all(getattr(given, role) for role in confirmation):
            raise AmbiguousRolesError(
                f"{contradiction.problem} The last line below keeps this reading, with a warning.",
                [*contradiction.other_readings, confirmation],
            )
        note = contradiction.problem
        if contradiction.other_readings:
            note += f" To read it otherwise, set {' or '.join(map(as_typed, contradiction.other_readings[:3]))}."
        outputs.notes.append(note)
    return outputs


def _try_options(
    file: PredictionFile,
    given: ColumnRoles,
    ignore_index: int | None,
    options: Sequence[RoleSettings],
    added: RoleSettings,
) -> Iterator[_Success | _Failure]:
    """Follow each option, and any that it leads to, until the file is read or refused."""
    for option in options:
        settings = added | option
        try:
            outputs = _read_and_check(file, replace(given, **settings), ignore_index)
        except InputError as error:
            sets_new_role = len(settings) > len(added)  # Without one, the options could go round in a circle.
            if isinstance(error, AmbiguousRolesError) and error.options and sets_new_role:
                yield from _try_options(file, given, ignore_index, error.options, added=settings)
            else:
                yield _Failure(as_typed(settings), str(error))
        else:
            yield _Success(as_typed(settings), len(outputs.notes), _scale_settings(outputs))


def _scale_settings(outputs: LabelledScores) -> list[str]:
    """Give the ways to declare scores that are no probabilities. Only some losses take a scale of their own."""
    scores = outputs.scores
    if outputs.from_logits or scores.dtype.kind != "f" or not not_probabilities(scores).any():
        return []
    loss = "fnr" if scores.ndim > 2 else "sensitivity"
    return ["loss.from_logits=true", f"loss={loss} loss.scale=raw"]


def _advice(trials: list[_Success | _Failure], first_options: Sequence[RoleSettings]) -> str:
    """List the settings that worked, the least doubtful first, or else say what stopped the first trial."""
    successes = [trial for trial in trials if isinstance(trial, _Success)]
    failures = [trial for trial in trials if isinstance(trial, _Failure)]
    if not trials:
        return ""
    if not successes:
        return f"With {failures[0].typed}, this remains: {failures[0].message}"

    # Settings that only silence a further contradiction are no advice, where others have none.
    direct = {as_typed(option) for option in first_options}
    fewest_notes = min(trial.note_count for trial in successes)
    advised = [trial for trial in successes if trial.typed in direct or trial.note_count == fewest_notes]
    advised.sort(key=lambda trial: trial.note_count + len(trial.lines))
    lines = list(dict.fromkeys(line for trial in advised for line in trial.lines))
    return one_of(lines[:MAX_LINES_OF_ADVICE])
