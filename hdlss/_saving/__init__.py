"""The file format of a saved fit, which docs/saving.md describes."""
