_target_: lightning_crc.SensitivityLoss
from_logits: null # null: as the data says
classes: null # those to control, such as [1,2]
scale: null # raw: scores that are neither logits nor probabilities
prevalence: null # for triage.loss=precision: the share of positives in use
