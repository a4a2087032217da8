_target_: lightning_crc.experiments.datasets.saved.predictions
path: ??? # a table, a file of arrays, or a folder of score maps
target: null # the column of the truth, or a list of labels; null: by the usual names
score: null # the column of scores, or a list with one for each class or label
prediction: null # the column of predicted labels, where the score is the confidence in them
positive: null # the one of two labels that a high score stands for
unit: null # the column of patients or videos; for a folder, `folder` or a regular expression on the name
weight: null # the column of weights from 0 to 1, for data in use that differs from this in a known way
parts: null # the values of a split column to use; null: its held-out rows
sheet: null # of a workbook with several tables
labels: null # the file of labels, for a .npy or .pt file of scores
masks: null # the folder of masks, for score maps
mask_pattern: null # how a mask's name follows from its map's
num_classes: null # for score maps with several classes
ignore_index: null
split: {calibration: 0.7, test: 0.3}
seed: ${seed}
