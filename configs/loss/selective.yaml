_target_: lightning_crc.SelectiveLoss
from_logits: null # null: as the data says
