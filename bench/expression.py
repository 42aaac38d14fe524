"""Feature tests on real expression noise, beside limma and sva where `Rscript` has them."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import hdlss

from .data import real_data
from .measure import best_time
from .report import run_parts, table

N_FEATURES, LEVEL = 2000, 0.05
EFFECT_SIZE = 4  # the planted effects' spread, in standard errors
# The noise has lost its class means, and some studies ignore their subjects on purpose. Both would be
# refused.
ANYWAY = {"assume": "independent"}
OURS = {
    "default": {},
    "`moderate=True`": {"moderate": True},
    "`hidden_factors=True`": {"hidden_factors": True},
    "400 `controls`": {"controls": range(N_FEATURES - 400, N_FEATURES)},
}
R_START = """
suppressMessages(library(limma)); a <- commandArgs(TRUE); design <- as.matrix(read.table(a[2]))
n <- nrow(design); block <- design[, 1]; design <- design[, -1]
all <- matrix(readBin(a[1], "double", file.size(a[1]) / 8), as.integer(a[4])); found <- c()
q <- function(fit) p.adjust(eBayes(fit[, 1 + seq_len(a[5])], trend = TRUE)$F.p.value, "BH")
for (start in seq(1, ncol(all), n)) { x <- all[, start:(start + n - 1)]; found <- c(found, {%s}) }
writeBin(found, a[3])
"""
PEERS = {
    "limma, trend": "q(lmFit(x, design))",
    "sva and limma": "capture.output(s <- tryCatch(sva::sva(x, design, design[, 1, drop = FALSE]), error = "
    "function(e) list(n.sv = 0))); q(lmFit(x, if (s$n.sv) cbind(design, s$sv) else design))",
}
BLOCKED = (
    "r <- duplicateCorrelation(x, design, block = block)$consensus; "
    "q(lmFit(x, design, block = block, correlation = r))"
)


def in_r(code, studies, design, blocks=None, n_tested=1):
    """Rows of what `code` gives for each study; None without R or its packages."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        script, *files = (Path(folder, name) for name in ("script", "x", "design", "found"))
        script.write_text(R_START % code)
        np.array(studies, float).tofile(files[0])
        np.savetxt(
            files[1], np.c_[np.zeros(len(design)) if blocks is None else blocks, np.ones(len(design)), design]
        )
        sizes = (str(studies[0].shape[1]), str(n_tested))
        done = subprocess.run(["Rscript", script, *files, *sizes], capture_output=True)
        return None if done.returncode else np.fromfile(files[2]).reshape(len(studies), -1)


@functools.cache
def noise_sources():
    """Each data set on a log scale, without duplicates and class means; and a difference of two classes."""
    found = []
    for name in ("all_leukemia", "lung", "su", "covid19"):
        data = real_data(name) or (name == "all_leukemia" and hdlss.datasets.load_leukemia()[:2])
        if data:
            X, y = (part[np.sort(np.unique(data[0][:, :50], axis=0, return_index=True)[1])] for part in data)
            if name == "covid19":
                counts = hdlss.from_counts(X)
                X = np.log2(1e6 * X[:, counts.kept] / counts.library_sizes[:, None] + 0.2)
            labels, sizes = np.unique(y, return_counts=True)
            first, second = (X[y == label] for label in labels[np.argsort(-sizes)[:2]])
            pooled = np.vstack([X[y == label] - X[y == label].mean(axis=0) for label in labels]) + X.mean(
                axis=0
            )
            found.append((pooled, second.mean(axis=0) - first.mean(axis=0)))
    return found


def draw(rng, run, n_samples):
    X, difference = noise_sources()[run % len(noise_sources())]
    columns = rng.choice(np.flatnonzero(X.std(axis=0) > 0), N_FEATURES, replace=False)
    return (
        X[np.ix_(rng.choice(len(X), n_samples, replace=False), columns)],
        X.std(axis=0)[columns],
        difference[columns],
    )


def study(kind, size, run):
    rng, groups = np.random.default_rng([size, run]), np.repeat([0, 1], size)
    X, spreads, difference = draw(rng, run, 2 * size)
    effect = (
        (np.arange(N_FEATURES) < N_FEATURES // 10)
        * rng.normal(0, EFFECT_SIZE, N_FEATURES)
        * spreads
        * np.sqrt(2 / size)
    )
    if kind == "confounded":
        first = hdlss.pca(X, 1).scores[:, 0]
        X = X[np.argsort(first / first.std() + rng.normal(size=len(X)))]
    if kind == "broad":
        order = np.argsort(-np.abs(difference) / spreads)
        X, effect = X[:, order], difference[order] * (np.arange(N_FEATURES) < N_FEATURES // 2)
    effect = effect * (kind != "null")
    return X + np.outer(groups, effect), effect != 0


def rates(qvalues, moved):
    """In per cent: the null studies with a finding; or the false among the findings, and the power."""
    if qvalues is None:
        return ["not run"] * (1 + bool(np.any(moved)))
    found, moved = np.array(qvalues) <= LEVEL, np.array(moved)
    if not moved.any():
        return [100.0 * found.any(axis=1).mean()]
    return [
        100.0 * np.mean((found & ~moved).sum(axis=1) / np.maximum(found.sum(axis=1), 1)),
        100.0 * found[moved].mean(),
    ]


def power(quick):
    kinds = ("null", "planted", "confounded", "broad")

    def rows(size):
        groups, runs = (
            np.repeat([0, 1], size),
            {kind: 2 if quick else 160 if kind == "null" else 40 for kind in kinds},
        )
        studies = [
            [*zip(*(study(kind, size, run) for run in range(runs[kind])), strict=True)] for kind in kinds
        ]
        for name in (*OURS, *(() if quick else PEERS)):
            cells = [f"{size} against {size}", name]
            for data, moved in studies:
                if name in OURS:
                    found = [
                        hdlss.feature_tests(X, groups, n_resamples=0, **ANYWAY, **OURS[name]).qvalue
                        for X in data
                    ]
                else:
                    data, moved = (part[: 20 if "sva" in name else None] for part in (data, moved))
                    found = in_r(PEERS[name], data, groups)
                cells += rates(found, moved)
            yield cells

    header = [
        "",
        "",
        "null: any finding",
        *(f"{kind}: {rate}" for kind in kinds[1:] for rate in ("false", "power")),
    ]
    table(
        "Feature tests, in per cent",
        header,
        (row for size in ((3,) if quick else (3, 5, 10, 20)) for row in rows(size)),
    )


def designs():
    """Each sample's subject, the effect, and any other columns."""
    equal, unequal = (
        np.repeat(np.arange(10), 3),
        np.repeat(np.arange(12), [1, 2, 3, 4, 5, 1, 2, 3, 4, 5, 2, 3]),
    )
    paired, time = np.r_[np.repeat(np.arange(4), 2), 4:16], np.tile([-1.0, 0, 1], 10)
    return {
        "5 and 5 subjects, 3 samples each": (equal, equal >= 5, None),
        "5 and 7 subjects, 1 to 5 samples each": (unequal, unequal >= 5, None),
        "3 groups of 3 subjects, 3 samples each": (equal[:27], np.eye(3)[equal[:27] // 3, 1:], None),
        "4 pairs and 12 single samples": (paired, np.arange(20) % 2, None),
        "group x time, with a slope for each subject": (equal, (equal >= 5) * time, np.c_[equal >= 5, time]),
    }


def subjects(quick):
    def row(name, share_range, blocks, effect, others):
        studies, count, effect = [], blocks.max() + 1, effect.astype(float)
        for run in range(2 if quick else 200):
            X = draw(np.random.default_rng(run), run, len(blocks) + count * (1 if others is None else 2))[0]
            own = X[:count][blocks] + (
                0 if others is None else others[:, 1:] * (X[count : 2 * count] - X.mean(axis=0))[blocks]
            )
            shares, mean = np.random.default_rng([1, run]).uniform(*share_range, N_FEATURES), X.mean(axis=0)
            studies.append(
                mean + shares**0.5 * (own - mean) + (1 - shares) ** 0.5 * (X[-len(blocks) :] - mean)
            )
        cells = [name]
        for given in (None, blocks):
            options = {"covariates": others, "subjects": given, **ANYWAY}
            cells += rates(
                [hdlss.feature_tests(X, effect, n_resamples=0, **options).qvalue for X in studies], False
            )
            cells += rates(
                [[hdlss.manova(X, effect, n_resamples=499, rng=0, **options).pvalue] for X in studies], False
            )
        design = effect if others is None else np.c_[effect, others]
        n_tested = effect.size // len(effect)
        return cells + rates(None if quick else in_r(BLOCKED, studies[:16], design, blocks, n_tested), False)

    header = [
        "",
        "features, taken as independent",
        "`manova`, so too",
        "features, `subjects=`",
        "`manova`, `subjects=`",
        "`duplicateCorrelation`",
    ]
    # duplicateCorrelation assumes that subjects have one share of every feature's variance.
    for kind, share_range in {"shares from 0 to 1": (0, 1), "one share": (0.5, 0.5)}.items():
        table(
            f"Null studies with a finding, in per cent; {kind}",
            header,
            (row(name, share_range, *parts) for name, parts in designs().items()),
        )


def speed(quick):
    rng, groups, d = np.random.default_rng(0), np.arange(80) % 2, 2000 if quick else 20_000
    X = rng.normal(size=(80, d))
    sets = {index: rng.choice(d, 50, replace=False) for index in range(d // 20)}

    def rows():
        for data in (X, X.astype(np.float32)):
            signs = rng.choice([-1, 1], (9999, 80)).astype(data.dtype)
            product = best_time(lambda: np.max(signs @ data, axis=1))  # noqa: B023
            ours = best_time(lambda: hdlss.feature_tests(data, groups, rng=0))  # noqa: B023
            yield [
                f"`feature_tests`, {data.dtype}, over the signs' product and its maximum",
                ours,
                ours / product,
            ]
        limma = in_r("min(replicate(5, system.time(eBayes(lmFit(x, design), trend = TRUE))[3]))", [X], groups)
        ours = best_time(lambda: hdlss.feature_tests(X, groups, moderate=True, n_resamples=0))
        yield [
            "with `n_resamples=0`, over `lmFit` and `eBayes`",
            ours,
            "not run" if limma is None else ours / limma[0, 0],
        ]
        ours = best_time(lambda: hdlss.set_tests(X, groups, sets, rng=0))
        yield [
            f"{len(sets):,} sets of 50, over one `manova`",
            ours,
            ours / best_time(lambda: hdlss.manova(X, groups, rng=0)),
        ]

    table(f"80 x {d:,}", ["", "seconds", "ratio"], rows())


if __name__ == "__main__":
    run_parts(__doc__, power, subjects, speed)
