"""What the paper reports, to stand beside our measurements."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Published:
    """A study's β, its findings by method in a few words, and the data they came from."""

    beta: float
    findings: dict[str, str]
    setting: str

    def finding(self, method: str) -> str:
        return self.findings.get(method, "not in the paper")


PAPER = {
    "selective": Published(
        0.006,
        {"crc": "error just above α", "crc-c": "error just below α", "ltt": "far below α, varies more"},
        "The paper uses ResNet-152 outputs on ImageNet, with n = 1,000 and α = 0.1.",
    ),
    "fdr": Published(
        0.00007,
        {"crc": "almost as crc-c", "crc-c": "almost as crc", "ltt": "more conservative"},
        "The paper uses 1,798 PraNet maps of polyps, with n = 500. Its text gives no α.",
    ),
    "iou": Published(
        0.000056, {"erm": "near the best IoU"}, "The paper uses 1,798 PraNet maps of polyps and 100 bootstrap sets."
    ),
    "compas": Published(0.001839, {}, "The paper uses 6,787 rows of COMPAS, with n = 1,000."),
}
