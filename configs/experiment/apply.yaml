# @package _global_
# Run a finished run's rule on new data without labels.
defaults:
  - override /data: unlabelled

run: ??? # the folder of that run
