class_path: ??? # the LightningModule of checkpoint=, as module.Class
init_args: {} # arguments that the checkpoint does not hold
