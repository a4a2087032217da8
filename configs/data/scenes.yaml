_target_: lightning_crc.experiments.datasets.builtin.scenes
count: 900
size: 32
split: {train: 0.3, val: 0.05, calibration: 0.4, test: 0.25}
batch_size: 16
seed: ${seed}
