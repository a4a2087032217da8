"""What tables and images have in common: paths, names, arrays, splits and the description of a data set."""
