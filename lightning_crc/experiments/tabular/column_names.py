"""What the name of a column or an array says about it."""

import re
from dataclasses import dataclass

from lightning_crc.experiments.tabular.tables import column_key

# These names are taken before any other that looks like them.
TARGETS = ("label", "labels", "true_label", "target", "targets", "y_true", "mask", "masks")
PREDICTIONS = ("prediction", "predictions", "pred_label", "predicted_label", "y_pred")
LOGITS = ("logit", "logits")
PROBABILITIES = ("prob", "probs", "probability", "probabilities", "score", "scores")

_TRUTH = re.compile(
    r"labels?|targets?|masks?|y|ytrue|true|truth|ground|groundtruth|gt|gold|actual|observed|outcomes?|diagnosis"
    r"|class|reference"
)
_DECISION = re.compile(r"y?preds?|predict(ed|ions?)?|decisions?|y?hat|model|ai|top1?|argmax")
_FILLER = re.compile(r"y|oof|model|test|val|valid|validation|cal|calibrated|all|is|has|standard|raw|final")
_STRONG = (
    r"y?prob(?:a|as|s|ability|abilities)?|y?scores?|logits?|log_?odds|softmax|sigmoid|y?preds?|predict(?:ed|ions?)?"
)
_WEAK = r"risks?|p|confidences?|conf|outputs?|y_?hat"
_SCORES = [
    re.compile(rf"(?:(.*?)[_.:(]+)??((?:{words})(?:[_.](?:{words}))*)(?:\)?$|[_.:(\[]+(.*?)[)\]]?|(\d.*))")
    for words in (_STRONG, _WEAK)
]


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
    def family(self) -> tuple[str, str]:
        """What the columns of one model's classes have in common."""
        return self.marker, f"{self.before}_" if self.after else ""

    @property
    def is_bare(self) -> bool:
        return not without_filler(f"{self.before}_{self.after}")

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


def spaced(title: str) -> str:
    """Give the key of a title, with its words apart.

    >>> spaced("PatientID"), spaced("True label")
    ('patient_id', 'true_label')
    """
    return column_key(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", title))


def words(title: str) -> list[str]:
    return re.findall(r"[^\W_]+", spaced(title))


def without_filler(title: str) -> str:
    return "".join(word for word in words(title) if not _FILLER.fullmatch(word))


def score_name(title: str) -> ScoreName | None:
    """Cut a name that looks like a score's.

    >>> [score_name(title).subject for title in ("Probability_Malignant", "Edema_pred", "P(cat)", "logit3", "prob")]
    ['malignant', 'edema', 'cat', '3', '']
    """
    for pattern in _SCORES:
        if match := pattern.fullmatch(spaced(title)) or pattern.fullmatch(column_key(title)):
            return ScoreName(match[1] or "", match[2], match[3] or match[4] or "")
    return None


def is_decision(title: str) -> bool:
    return any(map(_DECISION.fullmatch, words(title)))


def is_target(title: str) -> bool:
    """Tell a name that has a word for the truth, and none for a model's output.

    >>> [is_target(title) for title in ("GroundTruth", "cancer_label", "y_test", "pred_label", "y_prob", "center_y")]
    [True, True, True, False, False, False]
    """
    marks = [word for word in words(title) if _TRUTH.fullmatch(word)]
    if not marks or is_decision(title) or score_name(title):
        return False
    # These words also occur in the names of other things.
    return bool(set(marks) - {"y", "class", "reference", "ground", "observed"}) or not label_subject(title)


def label_subject(title: str) -> str:
    """Give what a column of labels is about, squeezed into one word.

    >>> label_subject("true_Pleural Thickening"), label_subject("y_true")
    ('pleuralthickening', '')
    """
    return "".join(word for word in words(title) if not _TRUTH.fullmatch(word) and not _FILLER.fullmatch(word))
