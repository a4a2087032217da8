# Needs the tensorboard package.
_target_: lightning.pytorch.loggers.TensorBoardLogger
name: logs
version: ""
