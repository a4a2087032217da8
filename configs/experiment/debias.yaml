# @package _global_
# Remove a prediction's bias in overlapping groups.
defaults:
  - override /data: groups
  - override /method: debias
