defaults:
  - default

app_name: lightning-crc
template: |
  lightning-crc: calibrate a decision rule with a risk guarantee, and write a report.

  == Examples ==
  Offline demos:
    lightning-crc
    lightning-crc experiment=scenes
  Train on your images, then calibrate:
    lightning-crc experiment=classify data.path=photos alpha=0.05
    lightning-crc experiment=segment data.path=polyps loss=fnr
  Calibrate without training:
    lightning-crc experiment=predictions data.path=outputs.csv method=ltt
    lightning-crc experiment=predictions data.path=xrays.csv loss=sensitivity data.unit=PatientId
    lightning-crc experiment=predictions data.path=outputs.csv loss=sensitivity triage.loss=specificity
    lightning-crc experiment=predictions data.path=study.csv loss=precision loss.prevalence=0.05
    lightning-crc experiment=predictions data.path=results.json data.labels=annotations.json
    lightning-crc experiment=checkpoint checkpoint=best.ckpt model.class_path=my_model.Net data.path=polyps
    lightning-crc experiment=debias data.path=scores.csv 'data.groups=[site,sex]'
  Use a finished run on new data:
    lightning-crc experiment=apply run=outputs/<time> data.path=new_images
    lightning-crc experiment=monitor run=outputs/<time> data.path=this_week.csv
  Several runs, and a study of the paper:
    lightning-crc --multirun alpha=0.02,0.05 method=crc-c,ltt
    lightning-crc experiment=study_compas data.path=compas-scores-two-years.csv

  == Groups: choose with group=option ==
  $APP_CONFIG_GROUPS
  == Settings: change with key=value, or add with +key=value ==
  $CONFIG
  Results go to outputs/<time>, or to hydra.run.dir=<folder>. --hydra-help lists Hydra's own flags.
