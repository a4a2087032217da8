_target_: lightning_crc.experiments.imaging.image_datasets.mask_folders
path: ???
images: null # inside path, unless absolute; null finds a usual name, such as images
masks: null
mask_pattern: null # such as "{name}_1stHO"; null finds the only one that fits
mask_colours: null # of each class, such as [black,red,blue]; null sorts the colours of painted masks
num_classes: null # null for binary masks, or to take the classes of volumes from their masks
ignore_index: null
size: null # a side or [height, width]; null is 256, or for volumes about their own size
mean: [0.485, 0.456, 0.406] # one number reads the images as grey
std: [0.229, 0.224, 0.225]
flip: true # mirror training images at random
unit: null # folder, or a regular expression for the patient in a file's name
split: {train: 0.5, val: 0.1, calibration: 0.25, test: 0.15} # shares, or counts
split_file: null # a table with the columns name and split, in place of the sizes above
batch_size: 16
num_workers: 0
seed: ${seed}
