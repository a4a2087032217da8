path: ??? # a table, arrays, score maps, images, volumes or COCO results, in order of arrival
target: null # null, here and below: as in the run
score: null
prediction: null
unit: null
mask_pattern: null
sheet: null
labels: null # the file with the truth: a second table, labels for a file of arrays, or annotations for COCO results
id: null # the column on which a table of labels is joined, or a pair where its names differ; null: by the usual names
masks: null # the folder of masks; for a model's run, null looks for one inside path
