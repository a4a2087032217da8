_target_: lightning_crc.experiments.data.saved.predictions
path: ??? # .npz, .csv, or a folder of score maps
masks: null # the folder of masks, for score maps
num_classes: null # for score maps with several classes
ignore_index: null
split: {calibration: 0.7, test: 0.3}
seed: ${seed}
