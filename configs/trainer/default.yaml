_target_: lightning.pytorch.Trainer
max_epochs: 20
accelerator: auto
devices: 1
precision: 32-true
log_every_n_steps: 10
enable_progress_bar: null # null: only on a terminal
enable_model_summary: false
