seed_everything: 0
trainer:
  max_epochs: 15
  check_val_every_n_epoch: 5
  devices: 1
  callbacks:
    - class_path: lightning_crc.ConformalRiskControl
      init_args:
        loss:
          class_path: lightning_crc.SelectiveLoss
        alpha: 0.05
