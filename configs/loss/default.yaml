_target_: null # null: fdr for a detector's COCO results, and otherwise selective
from_logits: null # null: as the data says
# The rest is for boxes, as under loss=fdr.
thresholds: null
per_class: null
classes: null
scale: null
empty: null
iou_threshold: null
