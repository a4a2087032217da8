"""The assumptions behind a guarantee, one a file. Whether a result may say "proved" is settled here alone."""
