"""Reading tables and arrays of predictions, as people really save them."""
