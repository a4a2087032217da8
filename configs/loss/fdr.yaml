_target_: lightning_crc.FDRLoss
from_logits: null # null: as the data says
thresholds: null # null: a grid that resolves both tails
per_class: null # null: a threshold for each class of masks, and one for all boxes
classes: null # those to control, such as [1,2], or for boxes [cat,dog]
scale: null # raw: scores that are neither logits nor probabilities
empty: zero # skip: leave out what has nothing flagged
iou_threshold: null # the overlap with an object that makes a box right; null: 0.5
