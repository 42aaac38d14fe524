"""The experiments of the five papers, through the public API."""
