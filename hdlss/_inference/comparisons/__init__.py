"""Comparisons of two views of the same samples."""
