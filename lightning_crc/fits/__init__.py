"""Fits that are not one threshold: group offsets, convex risks, and a user's own algorithm."""
