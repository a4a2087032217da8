# @package _global_
# The paper's IoU optimisation on polyps.
defaults:
  - override /data: predictions
  - override /loss: iou

alpha: null
study: {n: 500, resamples: 100} # the size of each calibration set, and how many are drawn
loss:
  thresholds: 1001
method:
  n_bootstrap: 100
data:
  path: ${oc.env:LIGHTNING_CRC_DATA,.}/pranet_polyp_scores.npz
  split: {calibration: 1.0, test: 0}
