"""Principal component regression, as in Table 3 of Lee, Zou and Wright (n = 100, g = 300)."""

import numpy as np
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.metrics import mean_squared_error
from sklearn.pipeline import make_pipeline

from hdlss.estimators import BiasAdjustedPCA

rng = np.random.default_rng(0)


def draw(n_samples):
    """Of 5000 genes, 300 differ between two groups, and drive the outcome."""
    X = 3.5 + 2 * rng.standard_normal((n_samples, 5000))
    X[:, :300] += np.repeat([-0.5, 0.5], n_samples // 2)[:, None]
    return X, 2 * X[:, :300].mean(axis=1) + rng.standard_normal(n_samples)


(X, y), (X_new, y_new) = draw(100), draw(1000)
for reducer in (PCA(1, random_state=0), BiasAdjustedPCA(1)):
    model = make_pipeline(reducer, LinearRegression()).fit(X, y)
    error = mean_squared_error(y_new, model.predict(X_new))
    print(f"{type(reducer).__name__}: squared error on new samples {error:.2f}, where the best possible is 1")
