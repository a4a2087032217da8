_target_: lightning_crc.experiments.datasets.builtin.digits
# Few to train on, so that the model errs and the rule has to abstain.
split: {train: 60, val: 60, calibration: 900, test: 777}
batch_size: 16
seed: ${seed}
