# @package _global_
# Watch a finished run's rule on new data, with labels or without. Exits with 3 on an alarm.
defaults:
  - override /data: arriving

run: ??? # the folder of that run
monitor:
  limit: null # the risk at which to ring, or for triage a pair; null: the resumed one, or 1.5 times the risk bound
  delta: null # the chance of a false alarm; null: the resumed one, or 0.05
  resume: null # an earlier monitor.json, or its folder
  late_labels: false # true: these examples came before without labels, so only the risk alarm takes them
