_target_: lightning_crc.FDRLoss
from_logits: null # null: as the data says
thresholds: null # null: a grid that resolves both tails
per_class: true
classes: null # those to control, such as [1,2]
scale: null # raw: scores that are neither logits nor probabilities
empty: zero # skip: leave out what has nothing flagged
