"""Read counts, as logarithms of counts per million."""

from .source import Counts, Normalization

__all__ = ["Counts", "Normalization"]
