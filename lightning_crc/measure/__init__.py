"""One pass over a model: finding its scores, and leaving it as it was."""
