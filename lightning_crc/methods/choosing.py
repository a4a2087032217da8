"""The one place where a kind of outcome meets the methods: each class is laid out as a sample, and a method chooses.

``calibrate.py`` calls ``choose``. A new kind of outcome registers one function here.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import singledispatch

from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.losses.loss_curves import LossCurves, classes_of, flagged_share
from lightning_crc.losses.outcomes import is_by_class
from lightning_crc.losses.result import Result
from lightning_crc.losses.scored import ScoredLabels, scores_by_class
from lightning_crc.losses.selective_outcomes import SelectiveOutcomes, accepted_share
from lightning_crc.losses.shares import known_share
from lightning_crc.methods.base import Method
from lightning_crc.methods.choice import Choice
from lightning_crc.methods.grid_sample import GridSample
from lightning_crc.methods.point_samples import PointRanking, TailSample, never_flagged
from lightning_crc.methods.ranked_sample import ConfidenceSample
from lightning_crc.methods.redraws import choose_on_ranking


@singledispatch
def choose(outcome: Result, method: Method, bootstrap: Bootstrap) -> Iterator[Choice]:
    """Yield each class's choice. One that is not controlled is never flagged, and one without examples is safe."""
    raise NotImplementedError(f"No sample is registered for a {type(outcome).__name__}.")


@choose.register
def _on_curves(outcome: LossCurves, method: Method, bootstrap: Bootstrap) -> Iterator[Choice]:
    target = method.alpha if method.has_target else None
    for index, curves in enumerate(classes_of(outcome)):
        sample = GridSample(outcome, curves, target)
        if is_by_class(outcome) and not method.loss.controls(index):
            choice = replace(sample.never_flagged(), warnings=[])
        elif not sample.n:
            choice = sample.choice(sample.m - 1)
        else:
            choice = method.on_grid(sample, bootstrap)
        yield replace(choice, share=flagged_share(outcome, index, choice.cut))


@choose.register
def _on_confidences(outcome: SelectiveOutcomes, method: Method, bootstrap: Bootstrap) -> Iterator[Choice]:
    choice = choose_on_ranking(ConfidenceSample(outcome, method.alpha, method.options.seed), method, bootstrap)
    yield replace(choice, share=accepted_share(outcome, choice.cut))


@choose.register
def _on_scores(outcome: ScoredLabels, method: Method, bootstrap: Bootstrap) -> Iterator[Choice]:
    loss = method.loss
    for index, scored in enumerate(scores_by_class(outcome, loss)):
        sample: PointRanking | TailSample
        if loss.ranked:
            sample = PointRanking(scored, method.alpha, method.options.seed)
        else:
            sample = TailSample(scored, method.alpha)
        if not loss.controls(index):
            choice = replace(never_flagged(scored, sample), warnings=[])
        elif not sample.n:
            choice = sample.choice(-1)
        elif isinstance(sample, TailSample):
            choice = method.on_tail(sample)
        else:
            choice = choose_on_ranking(sample, method, bootstrap)
        yield replace(choice, share=known_share(*scored.rates_flagged(choice.cut)))
