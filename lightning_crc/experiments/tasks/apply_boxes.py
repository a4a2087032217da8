"""A finished run's rule on a detector's COCO results, for ``experiment=apply``."""

import json
from pathlib import Path

import torch
from torch import Tensor

from lightning_crc.experiments.coco.files import Results, open_results
from lightning_crc.experiments.coco.reading import UNKNOWN, look_up
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.finished_run import FinishedRun

KEPT = "kept_results.json"


def apply_to_boxes(run: FinishedRun, source: Path, folder: Path) -> dict[str, str]:
    """Write the file with only the entries that the rule keeps, and give facts to print."""
    output = folder / KEPT
    if output.exists():
        raise InputError(f"{output} is already there, and is left as it is. Choose another hydra.run.dir.")
    results = open_results(source)
    facts = {"File": str(source)}
    labels = class_places(run, results, facts)

    # The rule judges each box alone, so all of them can be given as one image's.
    rows = torch.arange(len(labels))
    columns = {"boxes": results.boxes.bboxes, "scores": results.scores, "labels": labels, "rows": rows}
    known = {key: column[labels != UNKNOWN] for key, column in columns.items()}
    kept = [results.entries[row] for row in run.calibration.predict([known])[0]["rows"].tolist()]
    document = results.document | {"annotations": kept} if isinstance(results.document, dict) else kept
    output.write_text(json.dumps(document), encoding="utf-8")
    facts["Kept"] = f"{len(kept):,} of {len(results.entries):,} results, in {output}"
    return facts


def class_places(run: FinishedRun, results: Results, facts: dict[str, str]) -> Tensor:
    """Give each result's class as the run numbered it, or ``UNKNOWN`` for one that it left out, as ``facts`` notes."""
    categories = run.reading["categories"]
    unknown = [key for key in results.boxes.category_ids if key not in categories]
    if unknown:
        finding = f"{len(unknown):,} results with the category_id {some(dict.fromkeys(unknown))}"
        if not run.reading["leaves_out_other_categories"]:
            raise InputError(
                f"{results.path} has {finding}, but the run's results were numbered {some(categories, 10)}. Set "
                "data.path to results that are numbered alike, or remove those of other classes."
            )
        facts["Left out"] = f"{finding}, for which the run had no class"
    return look_up(results.boxes.category_ids, categories)
