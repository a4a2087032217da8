_target_: lightning_crc.IoULoss
from_logits: null # null: as the data says
thresholds: null # null: a grid that resolves both tails
per_class: true
