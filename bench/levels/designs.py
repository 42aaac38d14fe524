"""Draw a design: the layout of a study, the kind of its noise, and how its data is stored."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

NOISES = (
    "white",
    "uneven features",
    "heavy tails",
    "skewed",
    "clusters",
    "unequal samples",
    "unequal groups",
    "shared factors",
    "real",
)


@dataclass(frozen=True)
class Design:
    """All that stays the same from one simulated study to the next."""

    seed: int
    sizes: tuple[int, ...]  # of the groups, in independent units: subjects, or else samples
    n_features: int
    noise: str = "white"
    method: str = ""
    options: dict[str, Any] = field(default_factory=dict)  # which the method gets as they are
    repeats: tuple[int, ...] | None = None  # the number of samples of each subject
    covariates: str | None = None  # "quantity", "batches", "several" or "blocks"
    weights: str | None = "auto"  # or None for equal ones, or "given" for the true precisions
    own_clusters: bool = False  # with that kind of noise, whether each group has its own
    contrast: bool = False  # whether only the first two groups are compared
    counts: bool = False
    depth: float = 1.0  # with counts, the first group's depth of sequencing over the others'
    spikes: tuple[float, ...] = ()  # what each adds to an eigenvalue, for the methods that describe them
    scores: str = "normal"  # the law of their scores
    gaps: float = 0.0  # the share of the entries that is missing
    responding: float = 0.0  # the share of the features that the groups move
    shift: float = 2.0  # by how many standard deviations they move
    dtype: str = "float64"

    @property
    def n_samples(self) -> int:
        return sum(self.repeats or self.sizes)

    def __str__(self) -> str:
        """What sets this design apart from the plainest one."""
        plain = vars(Design(self.seed, (), 0))
        own = {name: value for name, value in vars(self).items() if value != plain[name]}
        return ", ".join(f"{name}={value}" for name, value in own.items())


def log_uniform(rng: np.random.Generator, low: int, high: int) -> int:
    return round(np.exp(rng.uniform(np.log(low), np.log(high))))


def one_of(rng: np.random.Generator, *choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def with_gaps(design: Design, rng: np.random.Generator, **options: Any) -> Design:
    """Give a design these options, and a treatment of its gaps if it has any."""
    if design.gaps:
        options = {"missing": one_of(rng, "mean", "pairwise"), **options}
    return replace(design, options=options)


def group_sizes(rng: np.random.Generator, n_units: int, most_groups: int = 5) -> tuple[int, ...]:
    """Two or more groups of at least two units. Half the designs are as even as they can be."""
    n_groups = min(one_of(rng, 2, 2, 2, 3, 3, 4, 5), most_groups, n_units // 2)
    if rng.random() < 0.5:
        return tuple(len(part) for part in np.array_split(np.arange(n_units), n_groups))
    extra = rng.multinomial(n_units - 2 * n_groups, rng.dirichlet(np.ones(n_groups)))
    return tuple((2 + extra).tolist())


def any_design(rng: np.random.Generator, seed: int) -> Design:
    """From 6 to 60 samples and from 1 to 2,000 features, both uniform in the logarithm."""
    return Design(
        seed,
        sizes=group_sizes(rng, log_uniform(rng, 6, 60)),
        n_features=log_uniform(rng, 1, 2000),
        noise=one_of(rng, *NOISES),
        gaps=one_of(rng, 0.0, 0.0, 0.0, 0.05, 0.15),
        dtype=one_of(rng, "float64", "float32"),
    )


def ordinary_design(rng: np.random.Generator, seed: int) -> Design:
    """Even groups of at least six, hundreds of features, and normal noise: no method has cause to warn."""
    return Design(
        seed,
        sizes=(log_uniform(rng, 6, 20),) * one_of(rng, 2, 2, 3),
        n_features=log_uniform(rng, 200, 2000),
        noise=one_of(rng, "white", "uneven features", "shared factors"),
        dtype=one_of(rng, "float64", "float32"),
    )
