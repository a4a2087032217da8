# @package _global_
# The paper's multigroup debiasing on COMPAS.
defaults:
  - override /data: compas
  - override /method: debias

study: {n: 1000, resamples: 100} # the size of each calibration set, and how many are drawn
