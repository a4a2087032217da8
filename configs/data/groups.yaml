_target_: lightning_crc.experiments.tabular.groups.group_table
path: ???
prediction: prediction # column names
target: target
groups: ???
labels: null # a second table, with the outcomes
id: null # the column on which a table of labels is joined, or a pair where its names differ; null: by the usual names
unit: null # the column of patients, each of whom then gives one row
parts: null # the values of a split column to use; null: its held-out rows
sheet: null # of a workbook with several tables
from_logits: ${oc.select:method.from_logits,false} # follows the method
split: {calibration: 0.7, test: 0.3}
seed: ${seed}
