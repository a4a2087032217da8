"""The column of ids in each of two tables, from ``data.id`` or from the names. ``joining`` calls ``choose_ids``."""

import re
from dataclasses import dataclass

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs.advice import data_setting, one_of
from lightning_crc.experiments.tabular.column_names import is_target, score_name, squeezed
from lightning_crc.experiments.tabular.id_columns import ROW_IDS, UNIT_IDS
from lightning_crc.experiments.tabular.id_matching import IdMatch, match_ids
from lightning_crc.experiments.tabular.prediction_file import Names, PredictionFile, as_names

# To join on these would be to join on the order of the rows.
_ROW_NUMBER = re.compile(r"(row)?(no|nr|num|number|idx|index)?|unnamed\d+|level\d|indexlevel\d|x|column\d+")
_ROUNDED_NUMBER = re.compile(r"[0-9][.,][0-9]+E\+[0-9]+", re.IGNORECASE)


@dataclass(frozen=True)
class IdColumns:
    """The title of the ids among the predictions and among the labels, and the rows that they pair."""

    title: str
    label_title: str
    match: IdMatch


def is_row_number(title: str) -> bool:
    return _ROW_NUMBER.fullmatch(squeezed(title)) is not None


def is_id(title: str) -> bool:
    """Tell a name for what identifies an example or a unit.

    >>> [is_id(title) for title in ("Image Index", "StudyInstanceUID", "isic_id", "index", "label_id", "grid")]
    [True, True, True, False, False, False]
    """
    if is_row_number(title) or is_target(title) or score_name(title):
        return False
    if re.search(r"[ _.-](?i:u?id)$|[a-z](ID|Id|UID)$", title):
        return True
    return any(pattern.fullmatch(squeezed(title)) for pattern in (*ROW_IDS, *UNIT_IDS.values()))


def id_titles(file: PredictionFile) -> list[str]:
    """Give the columns that are named like ids."""
    return [title for title in file.titles if is_id(title) and file.texts(title)]


def choose_ids(file: PredictionFile, labels: PredictionFile, setting: Names) -> IdColumns:
    """Take the columns in ``data.id``, or the only ones that pair the rows."""
    names = as_names(setting)
    if len(names) > 2:
        raise InputError(
            f"data.id is one column, or a pair: that of data.path and that of data.labels. It has {some(names)}."
        )
    if names:
        pairs = [(file.named(names[0], "id")[0], labels.named(names[-1], "id")[0])]
    else:
        pairs = _possible_pairs(file, labels)
    if not pairs:
        raise InputError(
            f"{file.where} and {labels.where} are joined on ids, never by order, and no column is plainly the id. The "
            f"first has {some(file.titles, 20)}, and the second {some(labels.titles, 20)}. Set data.id to the column, "
            "or to 'data.id=[first,second]' where its names differ."
        )

    joins = [_join_on(file, title, labels, label_title) for title, label_title in pairs]
    most = max(join.match.count for join in joins)
    if not most:
        raise _nothing_in_common(file, labels, joins[0])
    if names:
        return joins[0]
    return _only_join(file, labels, [join for join in joins if 2 * join.match.count > most])


def _join_on(file: PredictionFile, title: str, labels: PredictionFile, label_title: str) -> IdColumns:
    ids = file.texts(title)
    label_ids = labels.texts(label_title)
    if not ids or not label_ids:
        raise InputError(f"data.id must name arrays with one id for each example, but it names {title!r}.")
    return IdColumns(title, label_title, match_ids(ids, label_ids))


def _possible_pairs(file: PredictionFile, labels: PredictionFile) -> list[tuple[str, str]]:
    """Pair the ids that have one name, each of the other ids with each, and distinct texts that have one name."""
    namesakes = {title: other for title in file.titles for other in labels.titles if squeezed(title) == squeezed(other)}
    pairs = [(title, namesakes[title]) for title in id_titles(file) if title in namesakes]
    alone = [title for title in id_titles(file) if title not in namesakes]
    labels_alone = [title for title in id_titles(labels) if title not in namesakes.values()]
    pairs += [(title, other) for title in alone for other in labels_alone]
    for title, other in namesakes.items():
        if not is_id(title) and _is_distinct(file, title) and not file.has_numbers(title):
            pairs.append((title, other))
    return [(title, other) for title, other in pairs if labels.texts(other)]


def _is_distinct(file: PredictionFile, title: str) -> bool:
    return len(set(file.texts(title))) == len(file)


def _only_join(file: PredictionFile, labels: PredictionFile, joins: list[IdColumns]) -> IdColumns:
    if len(joins) > 1:
        # An image's id says more than its patient's.
        joins = [join for join in joins if _is_distinct(labels, join.label_title)] or joins
    first = joins[0]
    if any(join.match.label_rows != first.match.label_rows for join in joins[1:]):
        problem = "have several columns that may be the id, and these pair the rows in different ways"
    elif all(_may_fit_by_chance(file, labels, join) for join in joins):
        problem = "have numbers under different names, which need not be the same ids"
    else:
        return first
    lines = [data_setting("id", list(dict.fromkeys([join.title, join.label_title]))) for join in joins]
    raise InputError(f"{file.where} and {labels.where} {problem}. {one_of(lines)}")


def _may_fit_by_chance(file: PredictionFile, labels: PredictionFile, join: IdColumns) -> bool:
    if squeezed(join.title) == squeezed(join.label_title):
        return False
    return file.has_numbers(join.title) and labels.has_numbers(join.label_title)


def _nothing_in_common(file: PredictionFile, labels: PredictionFile, join: IdColumns) -> InputError:
    ids = file.texts(join.title)
    label_ids = labels.texts(join.label_title)
    fix = "Check data.labels, or set data.id to the column of ids, or to a pair: 'data.id=[first,second]'."
    if any(map(_ROUNDED_NUMBER.fullmatch, ids + label_ids)):
        fix = "A spreadsheet has rounded long numbers. Export the table again, with the ids as text."
    return InputError(
        f"None of the {len(file):,} ids in {join.title!r} of {file.where} ({some(map(repr, ids), 3)}) is in "
        f"{join.label_title!r} of {labels.where} ({some(map(repr, label_ids), 3)}). {fix}"
    )
