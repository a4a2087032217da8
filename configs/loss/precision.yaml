_target_: lightning_crc.PrecisionLoss
from_logits: null # null: as the data says
classes: null # those to control, such as [1,2]
scale: null # raw: scores that are neither logits nor probabilities
prevalence: null # the share of positives in use, or a list by class; null: as in the data
thresholds: null # those that method=ltt tests
