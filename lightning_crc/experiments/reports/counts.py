"""What each count in a report counts, since 300 may be rows, patients, or only those of them that are positive."""

from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.losses.description import Description

# A model sees a volume slice by slice.
_EXAMPLE_OF_INPUT = {"images": "image", "score maps": "image", "volumes": "slice", "score volumes": "volume"}


def example_noun(info: DataInfo) -> str:
    """Say what one example is."""
    if info.task == "detection":
        return "image"
    if info.columns is not None:
        return "row"
    return _EXAMPLE_OF_INPUT.get(info.reading.get("input", ""), "example")


def unit_noun(info: DataInfo) -> str:
    """Say what counts as one observation."""
    if info.has_units:
        return info.unit_name
    return example_noun(info)


def with_noun(count: float, noun: str, kind: str = "") -> str:
    """Give a count with what it counts.

    >>> with_noun(1200, "row"), with_noun(1, "patient", "with a positive")
    ('1,200 rows', '1 patient with a positive')
    """
    if round(count) != 1:
        noun += "s"
    return f"{count:,.0f} {noun} {kind}".rstrip()


def calibrated_in_words(count: float, loss: Description, info: DataInfo) -> str:
    """Word the number of observations that a threshold rests on."""
    if loss.point and not loss.ranked:
        label = "positive" if loss.safe_end == "first" else "negative"
        if info.has_units:
            return with_noun(count, info.unit_name, f"with a {label}")
        return with_noun(count, label)
    if loss.skips_empty and not loss.empty_by_threshold:
        return with_noun(count, unit_noun(info), f"with something {loss.empty}")
    return with_noun(count, unit_noun(info))


def counted_in_words(count: float, loss: Description, info: DataInfo) -> str:
    """Word the number of observations that a held-out risk is a mean over, or that they are worth."""
    if loss.ranked:
        words = with_noun(count, unit_noun(info), _taken(loss))
    elif loss.skips_by_threshold:
        words = with_noun(count, unit_noun(info), f"with something {loss.empty}")
    else:
        words = calibrated_in_words(count, loss, info)
    # A unit counts by the share of its examples that the rule takes.
    if loss.weighted or loss.prevalence is not None or loss.pooling == "draw":
        return f"worth {words}"
    return words


def _taken(loss: Description) -> str:
    if not loss.point:
        return "accepted"
    if loss.safe_end == "first":
        return "not flagged"
    return "flagged"
