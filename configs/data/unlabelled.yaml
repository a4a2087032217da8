path: ??? # new images, volumes, score maps or a table
score: null # null: the columns that the run read
prediction: null
sheet: null
