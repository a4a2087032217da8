"""Values that contradict the way their columns were read, and the settings that would read them otherwise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from scipy import optimize, stats

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs.advice import Unsettled, one_of, setting
from lightning_crc.experiments.tabular import cells
from lightning_crc.experiments.tabular.column_names import is_decision, is_target, label_subject, score_name
from lightning_crc.experiments.tabular.layouts import Layout, decision_columns, score_columns
from lightning_crc.experiments.tabular.predictions import Outputs, outside, read_outputs
from lightning_crc.experiments.tabular.sources import Source

FEWEST_ROWS = 20
CHANCE = 2e-4
PERFECT = 0.999
MOST_TRIALS, MOST_LINES = 30, 10


@dataclass(frozen=True)
class Finding:
    """A contradiction with the other readings, which is an error unless ``keep`` is None or among the settings."""

    problem: str
    options: list[dict[str, Any]]
    keep: dict[str, Any] | None = None


def read_checked(source: Source, given: Layout, ignore_index: int | None = None) -> Outputs:
    """Read the outputs, or raise an error with settings that have each been tried on the file."""
    try:
        return _checked(source, given, ignore_index)
    except Unsettled as error:
        trials = list(islice(_trials(source, given, ignore_index, error, {}), MOST_TRIALS))
        read = [(typed, result) for typed, result in trials if isinstance(result, Outputs)]
        # Settings that only silence a further contradiction are no advice, where others have none.
        direct, fewest = set(map(_typed, error.options)), min((len(result.notes) for _, result in read), default=0)
        read = [(typed, result) for typed, result in read if typed in direct or len(result.notes) == fewest]
        read.sort(key=lambda trial: len(trial[1].notes) + len(_scales(trial[1])))
        lines = list(dict.fromkeys(typed + scale for typed, outputs in read for scale in _scales(outputs)))
        failures = "".join(f"With {typed}, this remains: {result}" for typed, result in trials[:1] if not lines)
        advice = one_of(lines[:MOST_LINES]) if lines else failures
        raise InputError(f"{source.table.where}: {error} {source.contents} {advice}".strip()) from None


def _trials(
    source: Source, given: Layout, ignore_index: int | None, error: Unsettled, added: dict[str, Any]
) -> Iterator[tuple[str, Outputs | InputError]]:
    """Follow each option, and any that it leads to, until the file is read or refused."""
    for settings in (added | option for option in error.options):
        try:
            yield _typed(settings), _checked(source, replace(given, **settings), ignore_index)
        except InputError as further:
            if isinstance(further, Unsettled) and further.options and len(settings) > len(added):
                yield from _trials(source, given, ignore_index, further, settings)
            else:
                yield _typed(settings), further


def _scales(outputs: Outputs) -> list[str]:
    """Give the ways to declare scores that are no probabilities. Only some losses take a scale of their own."""
    if outputs.from_logits or outputs.scores.dtype.kind != "f" or not outside(outputs.scores).any():
        return [""]
    return [" loss.from_logits=true", f" loss={'fnr' if outputs.scores.ndim > 2 else 'sensitivity'} loss.scale=raw"]


def _typed(settings: dict[str, Any]) -> str:
    return " ".join(f"data.{key}=null" if value is None else setting(key, value) for key, value in settings.items())


def _checked(source: Source, given: Layout, ignore_index: int | None) -> Outputs:
    outputs = read_outputs(source, given, ignore_index)
    for finding in _findings(source, given, outputs):
        if finding.keep is not None and not all(getattr(given, key) for key in finding.keep):
            last = "The last line below keeps this reading, with a warning."
            raise Unsettled(f"{finding.problem} {last}", [*finding.options, finding.keep])
        other = f" To read it otherwise, set {' or '.join(map(_typed, finding.options[:3]))}."
        outputs.notes.append(finding.problem + (other if finding.options else ""))
    return outputs


def _findings(source: Source, given: Layout, outputs: Outputs) -> Iterator[Finding]:
    scores, target, layout = outputs.scores, outputs.target, outputs.layout
    yield from _unused(source, given, layout)
    if len(scores) < FEWEST_ROWS or scores.ndim > 2 or scores.dtype.kind != "f" or np.isnan(scores).any():
        return
    columns = scores.reshape(len(scores), -1)
    if layout.prediction is not None:
        yield from _confidence_is_probability(source, layout, layout.prediction, scores)
        yield from _target_is_decision(source, given, layout, target.mean() >= PERFECT)
    elif target.ndim > 1:
        if target.shape == scores.shape and (outputs.class_names or len(layout.target) > 1):
            yield from _each_label(outputs)
    elif columns.shape[1] > 2:
        yield from _target_is_decision(source, given, layout, (scores.argmax(1) == target).mean() >= PERFECT)
        yield from _shuffled_classes(outputs)
    else:
        score = columns[:, 0] if columns.shape[1] == 1 else np.nan_to_num(columns[:, 1]) - np.nan_to_num(columns[:, 0])
        area, chance = _ranking(score, target)
        if columns.shape[1] == 1 and not outputs.from_logits:
            yield from _score_is_confidence(source, layout, score, area > 0.5 and chance < CHANCE)
        yield from _target_is_decision(source, given, layout, max(area, 1 - area) >= PERFECT and chance < CHANCE)
        if area < 0.5 and chance < CHANCE:
            yield _inverted(outputs, area)
    if len(layout.score) > 1 == len(layout.target) and not outputs.from_logits:
        yield from _not_one_model(layout, scores)


def _ranking(score: np.ndarray, target: np.ndarray) -> tuple[float, float]:
    """Give the area under the ROC curve, and how often chance puts it as far from a half."""
    positives, negatives = score[target == 1], score[target == 0]
    if not len(positives) or not len(negatives):
        return 0.5, 1.0
    test = stats.mannwhitneyu(positives, negatives, method="asymptotic")
    return test.statistic / (len(positives) * len(negatives)), test.pvalue


def _unused(source: Source, given: Layout, layout: Layout) -> Iterator[Finding]:
    """Name the scores of other models or labels. Another scale of the same scores needs no mention."""
    used = {name.subject for title in layout.score if (name := score_name(title))}
    names = {title: name for title in score_columns(source) if (name := score_name(title))}
    others = [
        t for t, name in names.items() if not name.is_bare and name.subject not in used and source.has_fractions(t)
    ]
    if others and not given.score and not (given.target and any(used)):
        problem = f"The scores were read from {some(layout.score)}, and not from {some(others)}."
        yield Finding(f"{problem} data.score names the right ones.", [])


def _rivals(source: Source, layout: Layout) -> Iterator[str]:
    """Give the other columns of labels that are named like the truth or go with it, without being a copy of it."""
    truth = source.labels(layout.target[0])
    classes = len(set(truth))
    for title in source.titles:
        if title in (*layout.target, *layout.score, layout.prediction):
            continue
        if not 1 < len(set(texts := source.texts(title))) <= 3 * classes or source.has_fractions(title):
            continue
        counts = stats.contingency.crosstab(truth, cells.label_keys(texts)).count
        if np.count_nonzero(counts) > max(counts.shape):
            is_alike = counts.shape[1] <= classes + 1 and stats.chi2_contingency(counts).pvalue < CHANCE
            if is_target(title) or is_alike:
                yield title


def _target_is_decision(source: Source, given: Layout, layout: Layout, is_perfect: bool) -> Iterator[Finding]:
    if given.target and not is_perfect:
        return
    [title] = layout.target
    rivals = sorted((name for name in _rivals(source, layout) if not is_decision(name)), key=lambda t: not is_target(t))
    if is_perfect:
        problem = (
            f"{title!r} follows from the model's output in every row, so it may be its decision and not the truth."
        )
        problem += f" The truth may be in {some(map(repr, rivals))}." if rivals else " Check where it came from."
        yield Finding(problem, [{"target": (name,)} for name in rivals], {"target": (title,)} if rivals else None)
    elif named := [name for name in rivals if is_target(name) and not label_subject(name)]:
        problem = f"{title!r} was read as the truth, and {some(map(repr, named))} differs from it."
        yield Finding(problem, [{"target": (name,)} for name in named])


def _score_is_confidence(source: Source, layout: Layout, score: np.ndarray, is_informative: bool) -> Iterator[Finding]:
    if score.min() < 0.5 or outside(score).any() or score.min() == score.max():
        return
    labels = set(source.labels(layout.target[0]))
    titles = dict.fromkeys([*decision_columns(source), *source.titles])
    columns = {title: cells.label_keys(source.texts(title)) for title in titles if title not in layout.target}
    alike = [title for title, keys in columns.items() if set(keys) == labels]
    # Decisions that are a cut of the score show that it is one class's.
    areas = {title: _ranking(score, np.array(columns[title]) == min(labels))[0] for title in alike}
    guesses = [title for title in alike if max(areas[title], 1 - areas[title]) < PERFECT]
    place = f"may be in {some(map(repr, guesses))}" if guesses else "would need a column, named in data.prediction"
    problem = (
        f"{layout.score[0]!r} is never below 0.5, so it may be the confidence in the predicted label and not the "
        f"probability of the positive class. That label {place}."
    )
    is_doubtful = not is_informative or any(map(is_decision, guesses))
    options = [{"score": layout.score, "prediction": title} for title in guesses]
    yield Finding(problem, options, {"score": layout.score, "positive": layout.positive} if is_doubtful else None)


def _confidence_is_probability(source: Source, layout: Layout, prediction: str, score: np.ndarray) -> Iterator[Finding]:
    guesses = source.labels(prediction)
    if len({*guesses, *source.labels(layout.target[0])}) != 2 or (score < 0.5).mean() < 0.02:
        return
    area = _ranking(score, np.array(guesses) == max(guesses))[0]
    if max(area, 1 - area) >= PERFECT or len(set(guesses)) == 1:
        problem = (
            f"{layout.score[0]!r} is low for one class in {prediction!r} and high for the other, so it may be the "
            "probability of a class and not the confidence in the predicted label."
        )
        yield Finding(problem, [{"score": layout.score, "prediction": None}], {"prediction": prediction})


def _inverted(outputs: Outputs, area: float) -> Finding:
    (negative, positive), layout = outputs.class_names, outputs.layout
    problem = (
        f"Rows where {layout.target[0]!r} is {positive} score lower in {layout.score[-1]!r} than those where it is "
        f"{negative} (AUC {area:.2f}), so the labels or the scores may be the wrong way round."
    )
    if outputs.scores.size > len(outputs.scores):
        return Finding(problem, [], {"target": layout.target, "score": layout.score})
    return Finding(problem, [{"positive": negative}], {"positive": positive})


def _each_label(outputs: Outputs) -> Iterator[Finding]:
    tests = dict(zip(outputs.class_names, map(_ranking, outputs.scores.T, outputs.target.T), strict=True))
    clear = {name: area for name, (area, chance) in tests.items() if chance < CHANCE}
    if inverted := [name for name, area in clear.items() if area < 0.5]:
        yield Finding(f"Positives score lower than negatives for {some(inverted)}. Check how these are coded.", [])
    if sum(area >= PERFECT for area in clear.values()) == len(clear) > 0:
        problem = "The labels follow from the scores in every row, so they may be decisions. Check data.target."
        yield Finding(problem, [], {"target": outputs.layout.target} if len(outputs.layout.target) > 1 else None)


def _shuffled_classes(outputs: Outputs) -> Iterator[Finding]:
    width = outputs.scores.shape[1]
    known = (outputs.target >= 0) & (outputs.target < width)
    if known.sum() < 10 * width:
        return
    counts = np.zeros((width, width))
    np.add.at(counts, (outputs.target[known], outputs.scores.argmax(1)[known]), 1 / known.sum())
    right, best = counts.trace(), counts[optimize.linear_sum_assignment(counts, maximize=True)].sum()
    if best - right > 0.1 + 2 / known.sum() ** 0.5:
        problem = f"The top score is for the true class in {right:.0%} of rows, and would be in {best:.0%} with the"
        yield Finding(f"{problem} classes in another order. Check how the labels and the scores are numbered.", [])


def _not_one_model(layout: Layout, scores: np.ndarray) -> Iterator[Finding]:
    if not outside(scores).any() and np.median(np.abs(scores.sum(1) - 1)) > 0.05:
        problem = f"{some(layout.score)} were read as the classes of one model, but do not add up to 1."
        yield Finding(problem, [{"score": (title,)} for title in layout.score])
