"""The file format of a saved fit, which docs/api/format.md describes."""
