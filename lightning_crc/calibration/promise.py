"""The lead sentence of a statement, worded from the loss's description of its risk.

No loss has a sentence of its own. Each clause here follows from the field that also steers the arithmetic, so a reader
who counts what the sentence says counts what was controlled. ``Method.statement`` calls these.
"""

import math

from lightning_crc.calibration.record import show
from lightning_crc.calibration.statement import percent
from lightning_crc.losses.class_values import split_classes
from lightning_crc.losses.description import Description


def claim_of(loss: Description, bound: float) -> str:
    """Say what is counted and among what, and that it is at most ``bound``."""
    share = loss.share
    if share is None:
        return f"the {loss.risk} on a new {loss.unit} is at most {show(bound)}"
    most = math.ceil(bound * 1e5 - 1e-6) / 1e5  # Rounded outward, so that the words never promise more than the number.
    claim = f"at most {percent(most)} of {share.whole} in {_counted_within(loss)} {share.part}"
    if not share.complement:
        return claim
    if loss.pooling == "mean":
        return f"{share.complement} within a unit is at least {percent(1 - most)}: {claim}"
    return f"{share.complement} is at least {percent(1 - most)}{_at_prevalence(loss)}: {claim}"


def is_one_rate(loss: Description) -> bool:
    """Tell whether the claim is about one rate over all new data, and not about a mean of rates."""
    return loss.share is not None and not loss.has_items and loss.pooling != "mean"


def _counted_within(loss: Description) -> str:
    if is_one_rate(loss):
        return "new data"
    if loss.has_items and loss.pooling == "mean":
        return "an example"
    return f"a new {loss.unit}"


def _at_prevalence(loss: Description) -> str:
    if loss.prevalence is None:
        return ""
    shares = split_classes(loss.prevalence)
    if min(shares) == max(shares):
        return f" at a prevalence of {percent(shares[0])}"
    return f" at the stated prevalence ({percent(min(shares))} to {percent(max(shares))} by class)"


def weighing_of(loss: Description, by_class: bool) -> str:
    """Give the rest of the sentence: how classes, empty examples, units and weights enter the mean."""
    clauses = [_of_examples_in_unit(loss), _of_empty(loss), _of_units(loss), _of_weights(loss)]
    if by_class:
        clauses.append("for each class taken alone")
    words = "".join(f", {clause}" for clause in clauses if clause)
    if loss.classes is not None:
        flagged = "kept" if loss.rule == "detection" else "flagged"
        words += f" (of the classes {', '.join(map(str, loss.classes))}; no other is {flagged})"
    return words


def _of_examples_in_unit(loss: Description) -> str:
    if loss.pooling != "mean":
        return ""
    if loss.share is None:
        return "as a mean over its examples"
    if loss.has_items:
        return "as a mean over the examples of a new unit"
    if loss.counted:
        return f"among the units with {loss.counted}examples"
    return ""


def _of_empty(loss: Description) -> str:
    """Say what becomes of an example, or a class of one, whose loss would be 0/0."""
    if loss.class_mean and loss.skips_empty:
        return f"as a mean over its classes with something {loss.empty}, among the {loss.unit}s that have any"
    if loss.class_mean and loss.empty:
        return f"as a mean over classes, in which a class with nothing {loss.empty} counts as 0"
    if loss.class_mean:
        return "as a mean over classes"
    if loss.skips_empty:
        return f"among the {loss.unit}s with something {loss.empty}"
    if not loss.empty or not loss.has_items:
        return ""
    one = "an example"
    if loss.pooling == "sum":
        one = "a unit"
    elif loss.pooling is None:
        one = f"an {loss.unit}"
    return f"counting {one} with nothing {loss.empty} as 0"


def _of_units(loss: Description) -> str:
    if loss.pooling == "draw":
        return "taking one example at random from each unit"
    if loss.pooling == "sum":
        return loss.unit_caveat
    return ""


def _of_weights(loss: Description) -> str:
    if loss.weighted:
        return f"where each {loss.unit} counts by its weight"
    if loss.pooling is not None:
        return "where each unit weighs the same"
    return ""


def likeness_of(loss: Description, needs_independence: bool) -> list[str]:
    """Give the conditions on how new data relates to the calibration data."""
    relation = "independent draws from one distribution" if needs_independence else "exchangeable"
    if loss.prevalence is not None:
        return [f"new positives and new negatives are each like theirs ({relation})", "the stated prevalence is right"]
    return [f"new ones are like them ({relation})"]


def remarks_on(loss: Description) -> list[str]:
    """Give the sentences that keep a reader from taking the promise for more than it is."""
    remarks = []
    if loss.class_mean:
        remarks.append("Some classes can be higher.")
    if loss.may_give_up:
        remarks.append(
            "On other calibration data the target may be out of reach. That gives no rule, and counts as no error. "
            "So this rule can be above the bound, most of all if the detector only just reaches the target."
        )
    remarks.append(loss.caveat.format(unit=loss.unit))
    if loss.pooling is not None:
        remarks.append(
            "A unit with many examples counts no more for that, so the share over all examples can be higher."
        )
    elif loss.has_items and loss.share is not None:
        remarks.append(f"Each {loss.unit} has its own rate, so the share over all of them together can be higher.")
    if loss.pooling == "draw":
        remarks.append("The promise also averages over the draw of one example from each calibration unit.")
    if loss.weighted:
        remarks.append(
            "The weights are taken on trust: this is the risk in use only if they were fixed without looking at this "
            f"data, and are in proportion to how much more common each kind of {loss.unit} is in use."
        )
    if loss.point and loss.ranked:
        remarks.append(_on_prevalence(loss))
    return remarks


def _on_prevalence(loss: Description) -> str:
    if loss.prevalence is None:
        return "It depends on how common positives are: if they are rarer or more common in use, give `prevalence=`."
    if loss.rule == "multiclass":
        return "A class's negatives are the other classes, which must be mixed in use as they are in this data."
    return ""
