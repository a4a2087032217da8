"""The four studies of "Conformal Risk Control for Non-Monotonic Losses" (arXiv:2602.20151)."""
