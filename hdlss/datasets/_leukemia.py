"""The leukaemia data of Chiaretti et al. (2004)."""

from dataclasses import dataclass
from importlib import resources

import numpy as np

from .._results import describe


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Real data.

    Attributes:
        X: Samples in rows.
        y: The classes given by the original study.
        feature_names: One name for each column.
    """

    X: np.ndarray
    y: np.ndarray
    feature_names: np.ndarray

    def __repr__(self) -> str:
        return describe(self)


def load_leukemia(*, balanced: bool = False) -> Dataset:
    """Log2 expression of 12,625 probes in 95 B-cell and 33 T-cell leukaemias (Chiaretti et al. 2004).

    The values come from Bioconductor's ALL 1.40.0, under the Artistic License 2.0, and are rounded to
    three decimals.

    Args:
        balanced: Whether to keep only the 66 samples of Yata and Aoshima: the first 33 B and all the T.
    """
    with resources.files(__package__).joinpath("leukemia.npz").open("rb") as file, np.load(file) as stored:
        rows = np.r_[:33, 95:128] if balanced else slice(None)
        return Dataset(stored["thousandths"][rows] / 1000, stored["y"][rows], stored["feature_names"])
