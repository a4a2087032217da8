"""The data sets that are neither one table nor one folder: built-in ones, saved predictions and the user's own."""
