path: ??? # new images, volumes, score maps, a table or COCO results
score: null # null: the columns that the run read
prediction: null
sheet: null
