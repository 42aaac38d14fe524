"""Genotypes from PLINK and VCF files, and all that is special to them."""

from .source import Genotypes

__all__ = ["Genotypes"]
