"""Feature tests where the truth is known on real data: yeast replicates, and spiked-in proteins."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import hdlss

from .expression import LEVEL, in_r, rates
from .report import run_parts, table

OURS = {"`moderate=True`": {"moderate": True}, "and `weights=None`": {"moderate": True, "weights": None}}
VOOM = """y <- edgeR::calcNormFactors(edgeR::DGEList(x[keep <- edgeR::filterByExpr(x, design), ]))
q <- rep(1, nrow(x)); q[keep] <- p.adjust(eBayes(lmFit(voom(y, design), design))$p.value[, 2], "BH"); q"""
LIMMA = """keep <- rowSums(!is.na(x)) > 0; q <- rep(1, nrow(x))
q[keep] <- p.adjust(eBayes(lmFit(x[keep, ], design), trend = TRUE)$p.value[, 2], "BH"); q[is.na(q)] <- 1; q"""


def _stored(name: str) -> dict[str, np.ndarray] | None:
    path = Path(os.environ.get("HDLSS_DATA", ""), f"{name}.npz")
    if not path.is_file():
        print(f"(skipped: set HDLSS_DATA to a folder that holds {name}.npz)")
        return None
    with np.load(path) as stored:
        return dict(stored)


def _qvalues(reads: np.ndarray, groups: np.ndarray, options: dict) -> np.ndarray:
    counts = hdlss.from_counts(reads, groups)
    qvalues = np.ones(reads.shape[1])
    qvalues[counts.kept] = hdlss.feature_tests(counts, groups, n_resamples=0, **options).qvalue
    return qvalues


def yeast(quick: bool) -> None:
    """Two groups from one genotype are a true null study. Thinning the reads plants a known effect."""
    if (stored := _stored("yeast48")) is None:
        return
    reads = stored["counts"][:, :-5]  # The last columns are the counter's summaries.
    is_mutant = np.char.startswith(stored["samples"], "Snf2")
    moved = np.arange(reads.shape[1]) % 10 == 0

    def study(size: int, run: int, is_planted: bool) -> np.ndarray:
        rng = np.random.default_rng([size, run])
        sound = np.flatnonzero(~stored["bad"] & (is_mutant == run % 2))
        X = reads[rng.choice(sound, 2 * size, replace=False)]
        log_changes = moved * is_planted * rng.uniform(0.3, 1.2, len(moved))
        is_thinned = np.equal.outer(np.repeat([0, 1], size), rng.integers(2, size=len(moved)))
        return rng.binomial(X, 2 ** -(log_changes * is_thinned))

    def rows(size: int) -> Iterator[list[object]]:
        groups = np.repeat([0, 1], size)
        null = [study(size, run, False) for run in range(2 if quick else 200)]
        planted = [study(size, run, True) for run in range(2 if quick else 40)]
        for name in (*OURS, *(() if quick else ["limma-voom"])):
            if name in OURS:
                found = [[_qvalues(X, groups, OURS[name]) for X in part] for part in (null, planted)]
            else:
                found = [in_r(VOOM, part, groups) for part in (null, planted)]
            truth = [moved] * len(planted)
            yield [f"{size} against {size}", name, *rates(found[0], False), *rates(found[1], truth)]

    header = ["", "", "null studies with a finding", "planted: false among the findings", "planted: power"]
    sizes = (3,) if quick else (3, 5, 10)
    table("Yeast replicates, in per cent", header, (row for size in sizes for row in rows(size)))


def spike_ins(quick: bool) -> None:
    """Human proteins were added to one yeast extract in nine doses, and each dose was measured thrice."""
    if (stored := _stored("ramus_lfq")) is None:
        return
    doses = np.array([int(name.removesuffix("amol")) for name in stored["group"]])
    groups, spiked = np.repeat([0, 1], 3), stored["spiked"]
    # At lower doses most of the added proteins are not detected.
    pairs = list(itertools.combinations(np.unique(doses)[-5:], 2))[: 2 if quick else None]
    studies = [np.vstack([stored["X"][doses == dose] for dose in pair]).astype(float) for pair in pairs]
    found = {
        name: [
            hdlss.feature_tests(X, groups, missing="mean", n_resamples=0, **options).qvalue for X in studies
        ]
        for name, options in OURS.items()
    }
    found["limma, trend"] = in_r(LIMMA, studies, groups)

    def counts(qvalues: list[np.ndarray] | None) -> list[object]:
        if qvalues is None:
            return ["not run"] * 3
        is_found = np.array(qvalues) <= LEVEL
        among_the_best = [spiked[np.argsort(q, kind="stable")[: spiked.sum()]].sum() for q in qvalues]
        return [
            is_found[:, spiked].sum(1).mean(),
            is_found[:, ~spiked].sum(1).mean(),
            np.mean(among_the_best),
        ]

    header = [
        "",
        f"spiked found, of {spiked.sum()}",
        "others found",
        f"spiked among the first {spiked.sum()}",
    ]
    table(
        f"Means over {len(pairs)} pairs of doses", header, ([name, *counts(q)] for name, q in found.items())
    )


if __name__ == "__main__":
    run_parts(__doc__, yeast, spike_ins)
