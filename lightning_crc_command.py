"""What the ``lightning-crc`` script runs first: the help page, which needs none of the package.

It lies outside the package because importing that loads PyTorch and Lightning, which takes seconds. The package keeps
importing all its classes at once, since LightningCLI and unpickling find only those that are loaded.
"""

import sys

HELP = """\
lightning-crc: choose a model's threshold so that its risk is controlled, and write a report.

Usage: lightning-crc experiment=<task> [setting=value ...]

Try it, offline
  lightning-crc                      a classifier of digits that may abstain
  lightning-crc experiment=scenes    a segmenter of synthetic scenes

From a model's saved outputs: a table, arrays, score maps or COCO results
  lightning-crc experiment=predictions data.path=outputs.csv loss=sensitivity alpha=0.05
  lightning-crc experiment=predictions data.path=outputs.csv data.labels=truth.csv data.unit=patient
  lightning-crc experiment=predictions data.path=outputs.csv loss=sensitivity 'data.groups=[age_band,site]'
  lightning-crc experiment=predictions data.path=outputs.csv loss=sensitivity triage.loss=specificity
  lightning-crc experiment=predictions data.path=study.csv loss=precision loss.prevalence=0.05
  lightning-crc experiment=predictions data.path=results.json data.labels=annotations.json

From your images: train a model, or take your own
  lightning-crc experiment=classify data.path=photos
  lightning-crc experiment=segment data.path=polyps loss=fnr
  lightning-crc experiment=checkpoint checkpoint=best.ckpt model.class_path=my_model.Net data.path=polyps

After a run: decide on new data, or watch it (exit code 3 on an alarm)
  lightning-crc experiment=apply run=outputs/<time> data.path=new_images
  lightning-crc experiment=monitor run=outputs/<time> data.path=this_week.csv

Remove a prediction's bias in groups
  lightning-crc experiment=debias data.path=scores.csv 'data.groups=[site,sex]'

The paper's studies: study_compas, study_fdr, study_iou, study_selective
  lightning-crc experiment=study_compas data.path=compas-scores-two-years.csv

What to promise
  alpha=0.1    the risk to allow, here 10%
  loss=        for classifiers: sensitivity, specificity, precision, npv, selective, miscoverage
               for masks: fnr, fdr, lesion, iou, dice; for boxes: fnr, fdr, dice
  method=      with a proof: proved, ltt, monotone, certified; with an estimate: crc-c, crc, erm

More
  lightning-crc experiment=segment --help     every setting of one task
  lightning-crc --multirun alpha=0.02,0.05    several runs

Results go to outputs/<time>, or to hydra.run.dir=<folder>. Open report.html there.
"""


def asks_for_help() -> bool:
    """Tell whether help is all that was asked for. With a task, Hydra lists that task's settings."""
    return sys.argv[1:] in (["--help"], ["-h"])


def main() -> None:
    if asks_for_help():
        print(HELP, end="")
        return
    from lightning_crc.experiments import cli

    cli.main()
