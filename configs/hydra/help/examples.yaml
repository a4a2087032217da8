defaults:
  - default

app_name: lightning-crc
template: |
  The settings of this task. `lightning-crc --help` alone gives the tasks, with examples.

  == Groups: choose with group=option ==
  $APP_CONFIG_GROUPS
  == Settings: change with key=value, or add with +key=value ==
  $CONFIG
  Results go to outputs/<time>, or to hydra.run.dir=<folder>. --hydra-help lists Hydra's own flags.
