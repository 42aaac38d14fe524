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
        constant_data: Whether data with no variance is an error. In a loss it need not be, since a minibatch
            may collapse.
    """

    keywords: tuple[str, ...] = DATA
    purpose: Literal["estimate", "test", "effect", "diagnosis", "export"] = "estimate"
    variances: bool = False
    spectrum: bool = False
    studentized: bool = False
    about_zero: bool = False
    constant_data: Literal["refused", "allowed", "allowed in a loss"] = "refused"
