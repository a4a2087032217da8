_target_: lightning_crc.experiments.datasets.own.own_data
class_path: ??? # a LightningDataModule, whose test set is split
init_args: {}
split: {calibration: 0.7, test: 0.3}
seed: ${seed}
