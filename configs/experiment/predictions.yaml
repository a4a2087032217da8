# @package _global_
# Calibrate saved predictions.
defaults:
  - override /data: predictions
  - override /loss: default

alpha: 0.1
