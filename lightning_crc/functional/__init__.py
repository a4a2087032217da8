"""Tensor mathematics, one algorithm a file. Internal; imports no Lightning, torchmetrics or Hydra."""
