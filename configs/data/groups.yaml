_target_: lightning_crc.experiments.data.groups.group_table
path: ???
prediction: prediction # column names
target: target
groups: ???
split: {calibration: 0.7, test: 0.3}
seed: ${seed}
