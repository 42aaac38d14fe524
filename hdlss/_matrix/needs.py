"""What a method says of itself when it opens the data."""

from dataclasses import dataclass
from typing import Any, Literal

from .._options import DATA

# For a purpose, the defaults of the options that differ from the usual.
DEFAULTS_FOR: dict[str, dict[str, Any]] = {
    "effect": {"weights": "auto"},
    "diagnosis": {"missing": "pairwise"},
}


@dataclass(frozen=True)
class Needs:
    """A method's needs, stated before any pass so that the first one can serve them all.

    Attributes:
        keywords: The options that it takes.
        purpose: An `"estimate"` is biased by gaps. A `"test"` of means needs a Gram matrix in float64. The
            test of an `"effect"` deals with unequal noise itself, and so with `weights="auto"` and with gaps.
            A `"diagnosis"` is where gaps are reported, so it accepts them by default. An `"export"` keeps
            them.
        variances: Whether it uses each feature's variance.
        spectrum: Whether it uses all the eigenvalues, which rules an iterative solver out.
        studentized: Whether the features are standardised, whatever the options say.
        about_zero: Whether the mean stays in the data, whatever the options say.
        allows_constant: Whether data with no variance is no error, as a minibatch that has collapsed is not.
        gaps: What `missing="mean"` does in an estimate. It gives way to `"pairwise"` products `"where
            biased"`, or always; or the gaps are `"filled"`, for a method that allows for that itself.
    """

    keywords: tuple[str, ...] = DATA
    purpose: Literal["estimate", "test", "effect", "diagnosis", "export"] = "estimate"
    variances: bool = False
    spectrum: bool = False
    studentized: bool = False
    about_zero: bool = False
    allows_constant: bool = False
    gaps: Literal["where biased", "pairwise", "filled"] = "where biased"
