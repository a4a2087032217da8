"""What each column of a file is for, and the error for a file whose columns could be read in several ways."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.inputs.advice import data_setting

Titles = tuple[str, ...]


@dataclass(frozen=True)
class ColumnRoles:
    """The columns in use, or as many of them as the settings give. Each field is the setting of its name.

    Attributes:
        target: The truth. Several columns are several labels, which pair with the scores in order.
        score: One column, or one for each class or label.
        prediction: The predicted label, where the score is the confidence in it.
        positive: The label that a high score stands for.
    """

    target: Titles = ()
    score: Titles = ()
    prediction: str | None = None
    positive: str | None = None

    @property
    def titles(self) -> list[str]:
        """Every column that has a role."""
        titles = [*self.target, *self.score]
        if self.prediction is not None:
            titles.append(self.prediction)
        return titles


class RoleSettings(TypedDict, total=False):
    """Some fields of ``ColumnRoles``, as settings to add to the command. None takes a setting back."""

    target: Titles
    score: Titles
    prediction: str | None
    positive: str | None


def as_typed(settings: RoleSettings) -> str:
    """Write settings as the user types them.

    >>> as_typed(RoleSettings(score=("prob",), prediction=None))
    'data.score=prob data.prediction=null'
    """
    typed = []
    for key, value in settings.items():
        if isinstance(value, str | tuple):
            typed.append(data_setting(key, value))
        else:
            typed.append(f"data.{key}=null")
    return " ".join(typed)


class AmbiguousRolesError(InputError):
    """A file can be read in several ways, and each option chooses one. ``checked_reading`` tries them out."""

    def __init__(self, problem: str, options: Sequence[RoleSettings]) -> None:
        super().__init__(problem)
        self.options = options
