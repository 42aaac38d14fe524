"""Project new individuals onto the ancestry axis of a reference panel.

    python examples/ancestry.py [genotypes.npz]

The file holds allele counts `X`, with -1 for missing, and populations `y`. With no file, two close
populations are simulated.
"""

import sys

import numpy as np

import hdlss

rng = np.random.default_rng(0)
if len(sys.argv) > 1:
    with np.load(sys.argv[1]) as file:
        counts, populations = file["X"], file["y"]
else:
    ancestral, drift = rng.uniform(0.1, 0.9, 12_000), 0.004
    frequencies = rng.beta(ancestral / drift, (1 - ancestral) / drift, (2, len(ancestral)))
    counts = rng.binomial(2, frequencies.repeat(90, axis=0)).astype(np.int8)
    populations = np.repeat(["north", "south"], 90)

genotypes = np.ma.masked_less(counts, 0)
in_panel = rng.random(len(genotypes)) < 2 / 3
fit = hdlss.bias_adjusted_pca(genotypes[in_panel], 1, standardize=True, missing="mean")

new = genotypes[~in_panel]
sparser = np.ma.masked_where(rng.random(new.shape) < 0.4, new)
print(f"Unadjusted, new individuals get {fit.shrinkage[0]:.2f} of their true score. Mean scores:")
for label, scores, labels in [
    ("panel", fit.scores, populations[in_panel]),
    ("new, unadjusted", fit.transform(new, adjust=False), populations[~in_panel]),
    ("new, adjusted", fit.transform(new), populations[~in_panel]),
    ("new, 40 % of markers missing", fit.transform(sparser), populations[~in_panel]),
]:
    print(f"{label:>30}:", *(f"{name} {scores[labels == name].mean():+5.1f}" for name in np.unique(labels)))
