"""Readers for tables, arrays, images and folders, as people really save them."""
