"""Spectra, thresholds and distributions. Nothing here handles data."""
