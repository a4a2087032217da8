_target_: lightning_crc.experiments.imaging.image_datasets.class_folders
path: ??? # holds one folder for each class, or with labels any images
labels: null # a table with a row for each image
id: null # its column that names the images; null finds it, as for the next two
target: null # its column of classes, or a list of one-hot columns
split_column: null # its column with train, val, calibration or test
sheet: null # of a workbook
size: 224 # or [height, width]
mean: [0.485, 0.456, 0.406] # one number reads the images as grey
std: [0.229, 0.224, 0.225]
flip: true # mirror training images at random
unit: null # folder, a column of labels, or a regular expression for the patient in a file's name
split: {train: 0.5, val: 0.1, calibration: 0.25, test: 0.15} # shares, or counts
split_file: null # a table with the columns name and split, in place of the sizes above
batch_size: 16
num_workers: 0
seed: ${seed}
