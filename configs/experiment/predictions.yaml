# @package _global_
# Calibrate saved predictions.
defaults:
  - override /data: predictions

alpha: 0.1
