# @package _global_
# Segment synthetic scenes, offline.
defaults:
  - override /data: scenes
  - override /model: unet
  - override /loss: fdr

alpha: 0.1
model:
  pretrained: false
  lr: 0.003
trainer:
  max_epochs: 4
