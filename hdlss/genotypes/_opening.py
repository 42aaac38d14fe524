"""The way in for the steps, which read allele counts and not a centred matrix."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hdlss_backends import Array

from .._matrix.opening import working_on
from .._sources.genotypes.files import JOINING
from .._sources.genotypes.source import Genotypes
from .._sources.request import Request
from .._sources.storage import Storage
from .._sources.table import open_source

PANEL = """
    panel: Genotypes from `open_plink` or `open_vcf`.
    like: An array. The packed genotypes are sent to its library and device, a block at a time.
    progress: Whether long work shows a bar.
"""


def checked(panel: Any) -> Genotypes:
    if isinstance(panel, (list, tuple)):
        raise TypeError(f"panel must be one source, and not a list. {JOINING}")
    if not isinstance(panel, Genotypes):
        raise TypeError(
            "panel must come from hdlss.open_plink or hdlss.open_vcf, which know the markers' places, and "
            f"not be a {type(panel).__name__}."
        )
    return panel


@contextmanager
def opened_panel(panel: Genotypes, like: Array | None, progress: bool) -> Iterator[Storage]:
    storage = open_source(checked(panel), Request(like))
    with working_on(storage, progress):
        yield storage
