"""The columns that identify a row or the unit it belongs to, told by their names. ``rows`` and ``repeats`` use them."""

import re

from lightning_crc.experiments.tabular.column_names import squeezed
from lightning_crc.experiments.tabular.prediction_file import PredictionFile

_ID = r"(ids?|uid|uuid|instanceuid|no|nr|nbr|num|number|names?|code|key|idx|index)?"
_PERSON = r"(anon|unique|hashed)?(patient|pat|pt|pid|subject|subj|participant|person|individual|donor|mrn|eid|ptid)s?"
PATIENT_ID = re.compile(_PERSON + _ID)
# By the noun that the report uses for such a unit.
UNIT_IDS = {
    "patient": PATIENT_ID,
    "video": re.compile(rf"(video|vid|clip|sequence|seq)s?{_ID}"),
    "unit": re.compile(rf"(case|study|exam|slide|lesion|series|scan|volume|encounter|admission|hadm|stay|user)s?{_ID}"),
}
ROW_IDS = (
    re.compile(rf"(image|img|file|path|filepath|imagepath|name|filename)s?{_ID}"),
    re.compile(rf"(sample|example|record|row)?{_ID}"),
)


def columns_named(file: PredictionFile, *patterns: re.Pattern[str]) -> list[str]:
    """Give the columns whose names fit, in the order of the patterns."""
    titles = []
    for pattern in patterns:
        titles += [title for title in file.titles if pattern.fullmatch(squeezed(title)) and file.texts(title)]
    return titles


def unit_noun(title: str) -> str:
    """Say what a column of ids stands for.

    >>> unit_noun("SubjectID"), unit_noun("hospital")
    ('patient', 'unit')
    """
    for noun, pattern in UNIT_IDS.items():
        if pattern.fullmatch(squeezed(title)):
            return noun
    return "unit"
