# @package _global_
# Calibrate your own LightningModule on data that it has never seen.
defaults:
  - override /data: mask_folders
  - override /model: own
  - override /loss: fdr

alpha: 0.1
checkpoint: ???
data:
  split: {train: 0, val: 0, calibration: 0.7, test: 0.3}
