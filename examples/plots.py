"""The four plots, on the leukaemia data. Needs the extra "plot". Writes plots.png, or the file given."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import hdlss

data = hdlss.datasets.load_leukemia(balanced=True)
known = np.arange(66) % 3 > 0
X, y = data.X[known], data.y[known]
fit = hdlss.automatic_sparse_pca(X, 2, omega=0.1, feature_names=data.feature_names)

figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
hdlss.plot.scores(fit, y, new=data.X[~known], new_groups=data.y[~known], ax=axes[0, 0])
hdlss.plot.loadings(fit, 0, 15, ax=axes[0, 1])
hdlss.plot.scree(hdlss.noise_reduced_pca(X, 8), ax=axes[1, 0])
hdlss.plot.null_distribution(hdlss.lfd_test(X, y, rng=0), ax=axes[1, 1])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "plots.png", dpi=90)
