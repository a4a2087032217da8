# @package _global_
# Train a segmenter.
defaults:
  - override /data: mask_folders
  - override /model: unet
  - override /loss: fdr

alpha: 0.1
