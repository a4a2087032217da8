# @package _global_
# The paper's multigroup debiasing on COMPAS.
defaults:
  - override /data: compas
  - override /method: debias

study: {n: 1000, resamples: 100}
