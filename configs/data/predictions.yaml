_target_: lightning_crc.experiments.datasets.saved.predictions
path: ??? # a table, a file of arrays, a folder of score maps, or COCO results
target: null # the column of the truth, or a list of labels; null: by the usual names
score: null # the column of scores, or a list with one for each class or label
prediction: null # the column of predicted labels, where the score is the confidence in them
positive: null # the one of two labels that a high score stands for
unit: null # the column of patients or videos; for a folder, `folder` or a regular expression on the name
weight: null # the column of weights from 0 to 1, for data in use that differs from this in a known way
groups: null # columns such as [age_band,sex], by which the held-out results are also given
parts: null # the values of a split column to use; null: its held-out rows
sheet: null # of a workbook with several tables; a pair for path and labels
labels: null # the file with the truth: a second table, labels for a file of arrays, or annotations for COCO results
id: null # the column on which a table of labels is joined, or a pair where its names differ; null: by the usual names
masks: null # the folder of masks, for score maps
mask_pattern: null # how a mask's name follows from its map's
mask_colours: null # of each class, such as [black,red,blue]; null sorts the colours of painted masks
num_classes: null # for score maps with several classes
ignore_index: null
images: null # COCO: the folder of the images, to draw a few; null: the usual places; false: draw none
box_format: null # COCO: of the results: xywh (null), xyxy or cxcywh, or in [0, 1] normalized_xywh and so on
labels_box_format: null # COCO: likewise, of the annotations
class_numbers: null # COCO: what the results' category_id holds: ids (null), ids-1, ids+1, from_0 or from_1
image_ids: null # COCO: what their image_id holds: id or file_name; null: the one that fits
split: {calibration: 0.7, test: 0.3}
for_loss: ${oc.select:loss._target_,null} # follows the loss
seed: ${seed}
