"""Genotypes beside `plink2`, as whole processes. It must be on the PATH, and linked to a fast BLAS."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import hdlss

from .report import run_parts, table

OPEN = "import sys, warnings, hdlss; warnings.simplefilter('ignore'); panel = hdlss.open_plink(sys.argv[1]); "
CALLS = {
    "pca": "hdlss.pca(panel, 10, standardize='binomial', missing='mean')",
    "bias_adjusted_pca": "hdlss.bias_adjusted_pca(panel, 10, standardize='binomial', missing='mean')",
    "ancestry": "hdlss.genotypes.ancestry(panel).to_plink(sys.argv[1])",
}
_HEADER = ["", "seconds", "peak GB", "over PLINK"]


def measure(*command: object) -> list[float]:
    """Seconds, and the peak of memory in GB."""
    started = time.perf_counter()
    # A small parent, since a child's peak starts from that of the process that it was forked from.
    report = (
        "import resource, subprocess as s, sys; s.run(sys.argv[1:], check=True, stdout=s.DEVNULL); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    peak = subprocess.check_output([sys.executable, "-c", report, *map(str, command)])
    return [time.perf_counter() - started, int(peak) / 1e6]


def _plink(stem: Path, name: str, *flags: object) -> list[float]:
    if not shutil.which("plink2"):
        return [np.nan, np.nan]
    return measure("plink2", "--bfile", stem, *flags, "--threads", os.cpu_count(), "--out", f"{stem}_{name}")


def _three_steps(stem: Path) -> list[float]:
    king = _plink(stem, "king", "--king-cutoff", 0.0884)
    prune = _plink(stem, "prune", "--indep-pairwise", "500kb", 0.2)
    chosen = ["--keep", f"{stem}_king.king.cutoff.in.id", "--extract", f"{stem}_prune.prune.in"]
    last = _plink(stem, "last", *chosen, "--pca", "meanimpute")
    return [king[0] + prune[0] + last[0], max(king[1], prune[1], last[1])]


def _compare(n_people: int, n_markers: int, calls: list[str], *approximate: str) -> None:
    def rows():
        pca = _plink(stem, "pca", "--pca", "meanimpute", *approximate)
        yield [" ".join(["`plink2 --pca`", *approximate]), *pca, 1.0]
        for name in calls:
            seconds, peak = measure(sys.executable, "-c", OPEN + CALLS[name], stem)
            yield [f"hdlss `{name}`", seconds, peak, seconds / pca[0]]

    with tempfile.TemporaryDirectory() as folder:
        stem = Path(folder) / "study"
        hdlss.datasets.write_genotypes(stem, n_people, n_markers, n_populations=12, rng=0)
        title = f"Ten components of {n_people:,} people of 12 populations, at {n_markers:,} markers"
        table(title, _HEADER, rows())


def ancestry(quick: bool) -> None:
    """The two take turns, since single runs of either vary by a fifth."""
    n_people, n_markers, n_turns = (200, 2000, 1) if quick else (2500, 100_000, 5)
    with tempfile.TemporaryDirectory() as folder:
        stem = Path(folder) / "study"
        hdlss.datasets.write_genotypes(stem, n_people, n_markers, n_populations=12, rng=0)
        ours = [sys.executable, "-c", OPEN + CALLS["ancestry"], stem]
        turns = np.array([[measure(*ours), _three_steps(stem)] for _ in range(n_turns)])
        if shutil.which("plink2"):  # This fails unless PLINK takes our file.
            _plink(stem, "covar", "--covar", f"{stem}.eigenvec", "--write-covar")
    found, peer = np.median(turns, axis=0)
    ratio = np.median(turns[:, 0, 0] / turns[:, 1, 0])
    rows = [["`plink2`, three steps", *peer, 1.0], ["hdlss `ancestry`", *found, ratio]]
    table(f"Ancestry of {n_people:,} people at {n_markers:,} markers", _HEADER, rows)


def plink(quick: bool) -> None:
    _compare(*((200, 2000) if quick else (2500, 100_000)), ["pca", "bias_adjusted_pca"])


def more_markers(quick: bool) -> None:
    _compare(*((200, 8000) if quick else (2500, 400_000)), ["pca"], "approx")


def more_people(quick: bool) -> None:
    _compare(*((800, 2000) if quick else (10_000, 100_000)), ["pca"], "approx")


def close_pair(quick: bool) -> None:
    def explained(scores: np.ndarray) -> float:
        design = np.c_[np.ones(pair.sum()), scores[pair]]
        return 1 - np.linalg.lstsq(design, populations[pair])[1][0] / np.var(populations[pair]) / pair.sum()

    def distance(scores: np.ndarray) -> float:
        return np.linalg.norm(scores[populations == 0].mean(axis=0) - scores[populations == 1].mean(axis=0))

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(1 if quick else 4):
            panel, study = (
                hdlss.datasets.write_genotypes(Path(folder, name), rng=[seed, i], species=seed)
                for i, name in enumerate(("panel", "study"))
            )
            populations, pair, source = panel.populations, panel.populations < 2, hdlss.open_plink(panel.path)
            plain, fit = (
                hdlss.pca(source, standardize="binomial", missing="mean"),
                hdlss.genotypes.ancestry(source, 2),
            )
            scale = distance(fit.transform(hdlss.open_plink(study.path))) / distance(fit.scores)
            rows.append([seed, explained(plain.scores), explained(fit.scores), float(scale)])
    table(
        "The close pair's contrast in two components",
        ["seed", "`pca`", "`ancestry`", "scale of new people"],
        rows,
    )


def assignment(quick: bool) -> None:
    """600 people of HapMap 3 are the panel, and the others are assigned."""
    folder = Path(os.environ.get("HDLSS_DATA", ""), "plink")
    if not (folder / "hapmap3.bed").is_file():
        print("(skipped: set HDLSS_DATA to a folder that holds plink/hapmap3.bed)")
        return
    people = hdlss.open_plink(folder / "hapmap3.bed")
    labels = pd.read_csv(folder / "hapmap3_populations.txt", sep="\t", index_col="IID")["population"]
    found = {share: [] for share in (1, 0.2, 0.03)}
    for seed in range(1 if quick else 5):
        rng = np.random.default_rng(seed)
        in_panel = rng.permutation(people.shape[0]) < 600
        fit = hdlss.genotypes.ancestry(people.select(in_panel), 6)
        for share, runs in found.items():
            assigned = fit.assign(people.select(~in_panel, rng.random(people.shape[1]) < share), labels)
            is_right = assigned["population"] == labels[assigned.index]
            runs.append([is_right.mean(), assigned["probability"].mean(), np.mean(assigned["pvalue"] < 0.01)])
    table(
        "Held-out people of HapMap 3, in per cent",
        ["share of the markers", "right", "mean probability", "p under 0.01"],
        ([f"{share:.0%}", *(100 * np.mean(runs, axis=0))] for share, runs in found.items()),
    )

    def left_out(population: str) -> list[object]:
        is_own = (labels[list(people.sample_names)] == population).to_numpy()
        fit = hdlss.genotypes.ancestry(people.select(~is_own), 6)
        return [population, 100 * np.mean(fit.assign(people.select(is_own), labels)["pvalue"] < 0.01)]

    populations = sorted(set(labels))[: 1 if quick else None]
    table("A population that the panel lacks", ["", "% with p under 0.01"], map(left_out, populations))


if __name__ == "__main__":
    run_parts(__doc__, ancestry, plink, more_markers, more_people, close_pair, assignment)
