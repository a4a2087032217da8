"""What the name of a column or an array says about it. Nothing here looks at a value: ``candidates`` does that."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

# These names are taken before any other that looks like them.
TARGETS = ("label", "labels", "true_label", "target", "targets", "y_true", "mask", "masks")
PREDICTIONS = ("prediction", "predictions", "pred_label", "predicted_label", "y_pred")
LOGITS = ("logit", "logits")
PROBABILITIES = ("prob", "probs", "probability", "probabilities", "score", "scores")
PLAIN_SCORES = (*LOGITS, *PROBABILITIES, "confidence")

_TRUTH = re.compile(
    r"labels?|targets?|masks?|y|ytrue|true|truth|ground|groundtruth|gt|gold|actual|observed|outcomes?|diagnosis"
    r"|class|reference"
)
# These words for the truth also occur in the names of other things.
_WEAK_TRUTH = {"y", "class", "reference", "ground", "observed"}
_DECISION = re.compile(r"y?preds?|predict(ed|ions?)?|decisions?|y?hat|model|ai|top1?|argmax")
# Words that tell no class, label or model from another.
_FILLER = re.compile(r"y|oof|model|test|val|valid|validation|cal|calibrated|all|is|has|standard|raw|final")
_FIRST_MARKERS = (
    r"y?prob(?:a|as|s|ability|abilities)?|y?scores?|logits?|log_?odds|softmax|sigmoid|y?preds?|predict(?:ed|ions?)?"
)
_FALLBACK_MARKERS = r"risks?|p|confidences?|conf|certainty|outputs?|y_?hat"


def _score_pattern(markers: str) -> re.Pattern[str]:
    before = r"(?:(?P<before>.*?)[_.:(]+)??"
    marker = rf"(?P<marker>(?:{markers})(?:[_.](?:{markers}))*)"
    # Nothing, or a separator and a name as in "P(cat)", or a number as in "logit3".
    after = r"(?:\)?$|[_.:(\[]+(?P<after>.*?)[)\]]?|(?P<number>\d.*))"
    return re.compile(before + marker + after)


_SCORE_PATTERNS = (_score_pattern(_FIRST_MARKERS), _score_pattern(_FALLBACK_MARKERS))


@dataclass(frozen=True)
class ScoreName:
    """A name such as ``oof_prob_cat``, cut at the words that mark a score."""

    before: str
    marker: str
    after: str

    @property
    def subject(self) -> str:
        """The class, label or model that the score is for."""
        return self.after or self.before

    @property
    def model(self) -> str:
        """What tells one model's class scores from another's: ``xgb_`` in ``xgb_prob_cat``, nothing in ``cat_prob``."""
        return f"{self.before}_" if self.after else ""

    @property
    def is_bare(self) -> bool:
        """Whether the name says only that this is a score."""
        return all(_FILLER.fullmatch(word) for word in words(f"{self.before}_{self.after}"))

    @property
    def says_logit(self) -> bool:
        return bool(re.search("logit|odds", self.marker)) and not self.says_probability

    @property
    def says_probability(self) -> bool:
        return bool(re.search("prob|softmax|sigmoid", self.marker))

    @property
    def is_weak(self) -> bool:
        """Whether the marker is also used for things that are no score, as in ``p_value`` or ``y_pred``."""
        return not re.search("prob|score|logit|odds|softmax|sigmoid", self.marker)


def column_key(name: str) -> str:
    """Reduce a column name to what tells it from others.

    >>> column_key(" True  Label ")
    'true_label'
    """
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def spaced(title: str) -> str:
    """Give the key of a title, with its words apart.

    >>> spaced("PatientID"), spaced("True label")
    ('patient_id', 'true_label')
    """
    return column_key(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", title))


def words(title: str) -> list[str]:
    return re.findall(r"[^\W_]+", spaced(title))


def squeezed(title: str) -> str:
    """Give the words of a title with nothing between them.

    >>> squeezed("Patient ID")
    'patientid'
    """
    return "".join(words(title))


def score_name(title: str) -> ScoreName | None:
    """Cut a name that looks like a score's.

    >>> [score_name(title).subject for title in ("Probability_Malignant", "Edema_pred", "P(cat)", "logit3", "prob")]
    ['malignant', 'edema', 'cat', '3', '']
    """
    for pattern in _SCORE_PATTERNS:
        match = pattern.fullmatch(spaced(title)) or pattern.fullmatch(column_key(title))
        if match:
            parts = match.groupdict(default="")
            return ScoreName(parts["before"], parts["marker"], parts["after"] or parts["number"])
    return None


def score_names(titles: Iterable[str]) -> dict[str, ScoreName]:
    """Cut those of the titles that look like a score's."""
    names = {title: score_name(title) for title in titles}
    return {title: name for title, name in names.items() if name is not None}


def says_logit(title: str) -> bool:
    name = score_name(title)
    return name is not None and name.says_logit


def says_probability(title: str) -> bool:
    name = score_name(title)
    return name is not None and name.says_probability


def is_decision(title: str) -> bool:
    """Tell a name that has a word for a model's output."""
    return any(map(_DECISION.fullmatch, words(title)))


def is_target(title: str) -> bool:
    """Tell a name that has a word for the truth, and none for a model's output.

    >>> [is_target(title) for title in ("GroundTruth", "cancer_label", "y_test", "pred_label", "y_prob", "center_y")]
    [True, True, True, False, False, False]
    """
    truth_words = {word for word in words(title) if _TRUTH.fullmatch(word)}
    if not truth_words or is_decision(title) or score_name(title):
        return False
    if truth_words <= _WEAK_TRUTH:
        return not label_subject(title)
    return True


def is_bare_target(title: str) -> bool:
    """Tell a name that says only that this is the truth, as ``y_test`` does and ``cancer_label`` does not."""
    return is_target(title) and not label_subject(title)


def label_subject(title: str) -> str:
    """Give what a column of labels is about, squeezed into one word.

    >>> label_subject("true_Pleural Thickening"), label_subject("y_true")
    ('pleuralthickening', '')
    """
    return "".join(word for word in words(title) if not _TRUTH.fullmatch(word) and not _FILLER.fullmatch(word))
