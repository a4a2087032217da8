path: ??? # a table, arrays, score maps, images, volumes or COCO results, in order of arrival
target: null # null, here and below: as in the run
score: null
prediction: null
unit: null
mask_pattern: null
sheet: null
labels: null # the file with the truth: labels for a .npy or .pt file of scores, or annotations for COCO results
masks: null # the folder of masks; for a model's run, null looks for one inside path
