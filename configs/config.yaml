# These defaults are the digits demo.
defaults:
  - _self_
  - data: digits
  - model: mlp
  - loss: selective
  - method: default
  - trainer: default
  - logger: csv
  - experiment: null
  - override hydra/help: examples
  - override hydra/job_logging: none

alpha: 0.05 # the risk to allow
seed: 0
checkpoint: null # a file to calibrate, in place of training
trust_checkpoint: false # true lets that file run pickled code
triage:
  loss: null # specificity, precision or fdr: a second rule for "yes", beside that of loss= for "no"
  alpha: ${alpha}

hydra:
  output_subdir: null
  job:
    name: lightning-crc
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S_%f}
