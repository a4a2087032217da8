_target_: lightning_crc.experiments.tabular.groups.compas
path: ${oc.env:LIGHTNING_CRC_DATA,.}/compas.csv
