"""Reach a precision of 80% for one ECG diagnosis, from a study in which half of the ECGs have it.

In use the diagnosis is rarer, so the same threshold has a lower precision there. `prevalence=` allows for that.
The file holds a model's outputs on PTB-XL, as docs/studies.md describes. It names no patients, so each ECG counts as
one.
"""

import argparse

import numpy as np

from lightning_crc import PrecisionLoss, calibrate


def balanced(rows, labels):
    """Keep as many rows with the diagnosis as without it, as a case-control study does."""
    cases = rows[labels[rows] == 1]
    controls = rows[labels[rows] == 0]
    size = min(len(cases), len(controls))
    return np.concatenate([cases[:size], controls[:size]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("outputs", help="an .npz file with `probs`, `labels` and `class_names`")
    parser.add_argument("--diagnosis", default="AFIB", help="one of `class_names`; AFIB is atrial fibrillation")
    arguments = parser.parse_args()

    with np.load(arguments.outputs) as file:
        names = file["class_names"].tolist()
        if arguments.diagnosis not in names:
            parser.error(f"--diagnosis must be one of {', '.join(names)}")
        scores, labels = (file[key][:, names.index(arguments.diagnosis)] for key in ("probs", "labels"))
    seen, held_out = np.array_split(np.random.default_rng(0).permutation(len(scores)), 2)
    study = balanced(seen, labels)
    prevalence = round(float(labels.mean()), 4)  # Here the whole file is the clinic. Take yours from its records.
    print(f"{arguments.diagnosis} is in {prevalence:.1%} of all ECGs, and in half of the {len(study)} in the study.\n")

    plain = calibrate(PrecisionLoss(from_logits=False)(scores[study], labels[study]), alpha=0.2)
    stated = calibrate(PrecisionLoss(from_logits=False, prevalence=prevalence)(scores[study], labels[study]), alpha=0.2)
    print(f"{stated.statement}\n")

    in_use = PrecisionLoss(from_logits=False)(scores[held_out], labels[held_out])  # These were not balanced.
    for name, calibration in (("without `prevalence=`", plain), ("with `prevalence=`", stated)):
        met = calibration.evaluate(in_use)
        print(f"Held-out precision {name}: {1 - met.risk:.4f} (standard error {met.stderr:.4f})")
        print(f"Held-out recall {name}: {1 - met.cost.missed:.4f}")
