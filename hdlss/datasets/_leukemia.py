"""The leukaemia data of Chiaretti et al. (2004)."""

import csv
from dataclasses import dataclass
from importlib import resources

import numpy as np

from .._results import Described


@dataclass(frozen=True, eq=False, repr=False)
class Dataset(Described):
    """Real data.

    Attributes:
        X: Samples in rows.
        y: The classes given by the original study.
        feature_names: One name for each column.
        sample_names: One name for each row.
        samples: The sample sheet, as an array for each column. A gap is None, or NaN in a quantity.
    """

    X: np.ndarray
    y: np.ndarray
    feature_names: np.ndarray
    sample_names: np.ndarray | None = None
    samples: dict[str, np.ndarray] | None = None


class Leukemia(Dataset):
    """A data set that is known to have names and a sheet for its samples."""

    sample_names: np.ndarray
    samples: dict[str, np.ndarray]


def load_leukemia(*, balanced: bool = False) -> Leukemia:
    """Log2 expression of 12,625 probes in 95 B-cell and 33 T-cell leukaemias (Chiaretti et al. 2004).

    The values come from Bioconductor's ALL 1.40.0, under the Artistic License 2.0, and are rounded to
    three decimals. The sample sheet has `lineage`, `stage`, `subtype`, `sex` and `age`.

    Args:
        balanced: Whether to keep only the 66 samples of Yata and Aoshima: the first 33 B and all the T.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.load_leukemia()
        >>> print(data.X.shape, *data.samples)
        (128, 12625) lineage stage subtype sex age

    References:
        Chiaretti et al. (2004), Blood 103, doi:10.1182/blood-2003-09-3243.
    """
    folder = resources.files(__package__)
    rows = np.r_[:33, 95:128] if balanced else slice(None)
    header, *lines = csv.reader(folder.joinpath("leukemia_samples.csv").read_text("utf-8").splitlines())
    sheet = {
        name: np.array([text or None for text in column], object)[rows]
        for name, column in zip(header, zip(*lines, strict=True), strict=True)
    }
    names = sheet.pop("sample").astype(str)
    sheet["age"] = sheet["age"].astype(float)
    with folder.joinpath("leukemia.npz").open("rb") as file, np.load(file) as stored:
        return Leukemia(
            stored["thousandths"][rows] / 1000, stored["y"][rows], stored["feature_names"], names, sheet
        )
