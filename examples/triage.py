"""Answer yes, no or unsure for one ECG diagnosis, with few misses and few false alarms.

The file holds a model's outputs on PTB-XL, as docs/studies.md describes. It names no patients, so each ECG counts as
one. With ids, split by patient and pass them as `unit=` to both losses and to `evaluate`.
"""

import argparse

import numpy as np

from lightning_crc import SensitivityLoss, SpecificityLoss, Triage, calibrate

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("outputs", help="an .npz file with `probs`, `labels` and `class_names`")
    parser.add_argument("--diagnosis", default="IMI", help="one of `class_names`; IMI is an inferior infarction")
    arguments = parser.parse_args()

    with np.load(arguments.outputs) as file:
        names = file["class_names"].tolist()
        if arguments.diagnosis not in names:
            parser.error(f"--diagnosis must be one of {', '.join(names)}")
        scores, labels = (file[key][:, names.index(arguments.diagnosis)] for key in ("probs", "labels"))
    seen, held_out = np.array_split(np.random.default_rng(0).permutation(len(scores)), 2)

    triage = Triage(
        rule_out=calibrate(SensitivityLoss(from_logits=False)(scores[seen], labels[seen]), alpha=0.05),
        rule_in=calibrate(SpecificityLoss(from_logits=False)(scores[seen], labels[seen]), alpha=0.05),
    )
    print(triage.statement)

    no, yes = min(triage.rule_out.threshold, triage.rule_in.threshold), triage.rule_in.threshold
    print(f"\n{arguments.diagnosis}: no up to {no:.4f}, yes above {yes:.4f}, and otherwise unsure.")
    met = triage.evaluate(scores[held_out], labels[held_out])
    print(f"Held-out misses: {met.rule_out.risk:.4f} (standard error {met.rule_out.stderr:.4f})")
    print(f"Held-out false alarms: {met.rule_in.risk:.4f} (standard error {met.rule_in.stderr:.4f})")
    print(f"Held-out share unsure: {met.unsure:.4f}")
