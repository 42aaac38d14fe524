"""Classes that released pickles name, and whose fields have changed since."""

from typing import Any

from .._matrix import fitted
from .._sources.provenance import Provenance


class Fitted:
    """It had the alleles and the normalisation as its last two fields, in place of a `Provenance`."""

    def __new__(cls, *fields: Any) -> Any:
        alleles, normalization = (*fields[7:], None, None)[:2]
        return fitted.Fitted(*fields[:7])._replace(
            provenance=Provenance(alleles=alleles, normalization=normalization)
        )
