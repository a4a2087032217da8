# @package _global_
# The paper's selective classification on ImageNet.
defaults:
  - override /data: predictions

alpha: 0.1
study: {n: 1000, resamples: 100} # the size of each calibration set, and how many are drawn
data:
  path: ${oc.env:LIGHTNING_CRC_DATA,.}/imagenet_resnet101.npz
  split: {calibration: 1.0, test: 0}
