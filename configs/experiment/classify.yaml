# @package _global_
# Train a classifier that may abstain.
defaults:
  - override /data: class_folders
  - override /model: resnet18

alpha: 0.1
