_target_: lightning_crc.experiments.models.MLP
hidden: 64
lr: 0.01
