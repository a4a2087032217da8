_target_: lightning_crc.experiments.data.groups.compas
path: ${oc.env:LIGHTNING_CRC_DATA,.}/compas.csv
