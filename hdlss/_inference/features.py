"""Which features an effect moves: weighted least squares for each, and sign flips for all together."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np

from hdlss_backends import Array, record, to_host

from .._docstrings import documented
from .._errors import check_integer
from .._labels import tables
from .._labels.designs import orthonormalizer
from .._linalg.multiplicity import count_reaching, f_pvalues
from .._linalg.spectrum import matrix_root, pseudo_inverse
from .._linalg.vectors import (
    orthonormal_rows,
)
from .._matrix import CentredMatrix, centred
from .._matrix.levels import gram_for_noise, precise_for_noise
from .._options import MODEL, ModelOptions
from .._results import STATIC, Result
from .._samples.noise import fit_noise, projector
from .._sources.names import Labels
from .effects import EFFECT, describe_effect, read_effect
from .f_tests import f_tests
from .manova import EFFECT_NEEDS, level_floor
from .resampling import null_distribution, read_resampling, share_reaching, sign_patterns

_RESAMPLES_PER_PASS = 2048
_HIGH_LEVERAGE = 0.15
_CPU_ENTRIES, _DEVICE_ENTRIES = 2**20, 2**24


@record
@dataclass(frozen=True, eq=False, repr=False)
class FeatureTestsResult(Result):
    """The result of `feature_tests`. A constant feature has F = 0 and p = 1.

    Attributes:
        effect: The estimates (..., h, d) in the data's units: each label less the first, and each quantity's
            slope. They are NaN for a feature whose gaps hide a part of the effect.
        statistic: F (..., d).
        pvalue: From the F distribution, not adjusted.
        qvalue: Benjamini and Hochberg's, which bounds the expected share of false findings.
        adjusted_pvalue: Family-wise, from the largest F of each sign pattern.
        null_distribution: That largest F, (..., count).
        weights: The samples' precisions (..., n).
        effect_names: What each row of `effect` estimates.
        feature_names: A tuple of d names, or None.
        columns: Each column of the effect and of the covariates, and how it was read.
    """

    effect: Array
    statistic: Array
    pvalue: Array
    qvalue: Array
    adjusted_pvalue: Array
    null_distribution: Array
    weights: Array
    effect_names: tuple[str, ...] = field(metadata=STATIC)
    feature_names: Labels | None = field(metadata=STATIC)
    columns: tuple[tuple[str, str], ...] = field(metadata=STATIC)

    @property
    def _stack(self) -> tuple[int, ...]:
        return tuple(self.statistic.shape[:-1])

    def top_features(self, count: int = 10) -> list[Any]:
        """The most significant features, best first: names if there are any, and else column indices."""
        self._require_one("A list of features holds")
        order = np.lexsort((-to_host(self.statistic), to_host(self.pvalue)))[
            : check_integer("count", count, 1)
        ]
        return [self.feature_names[index] if self.feature_names else index for index in order.tolist()]

    def feature_table(self) -> Any:
        """A pandas frame, indexed by the features' names. Several effects are named in brackets."""
        self._require_one("A table holds")
        names = (
            ["effect"] if len(self.effect_names) == 1 else [f"effect[{name}]" for name in self.effect_names]
        )
        columns = dict(zip(names, to_host(self.effect), strict=True))
        columns |= {
            name: getattr(self, name) for name in ("statistic", "pvalue", "qvalue", "adjusted_pvalue")
        }
        return tables.table(columns, self.feature_names, "feature")


def _weights(data: CentredMatrix, columns: np.ndarray) -> tuple[Array, bool]:
    """Their roots (..., 1, n), and whether there are gaps."""
    known = columns if data.model.basis is None else np.c_[data.model.basis, columns]
    model = data.model.changed(basis=known @ orthonormalizer(known))
    # A few features of large variance must not decide the levels, nor the effect itself.
    full = data.standardized(model)
    if not data.estimates_weights:
        return data.model.weigh(data.xp.ones_like(full.unit[..., None] * model.design[:1, :])), full.has_gaps
    full = precise_for_noise(full)
    noise = gram_for_noise(full)
    root = fit_noise(noise, model, level_floor(full, data.xp.ones_like(noise.matrix[..., 0, :]))).root
    return data.xp.astype(root, data.dtype)[..., None, :], full.has_gaps


def _residual_basis(data: CentredMatrix, root: Array) -> Array:
    """Orthonormal rows that span the residuals, each near one sample; for pairs, their differences.

    With many covariates the residuals depend strongly on each other. Flipped one by one, they partly fall
    back into the covariates' span, and the largest F comes out far too small.
    """
    from scipy.linalg import qr

    _, order = qr(np.c_[np.ones(data.n_samples), np.asarray(data.model.basis)].T, mode="r", pivoting=True)
    chosen = np.sort(order[data.model.n_terms :])
    rows = data.backend.take_columns(projector(data.model.design, root[..., 0, :]), chosen).mT
    return matrix_root(pseudo_inverse(rows @ rows.mT)) @ rows


@documented(EFFECT, weights="auto")
def feature_tests(
    X: Any, effect: Any, *, n_resamples: int = 9999, rng: Any = None, **options: Unpack[ModelOptions]
) -> FeatureTestsResult:
    """Test an effect in each feature, given the covariates, with adjustments for the number of features.

    A feature with gaps is tested on the samples that have it.

    Args:
        weights: `"auto"` weighs the samples by their estimated noise, without which unequal noise gives many
            false findings. None gives equal weights, and an array precisions, of which 0 drops a sample.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.load_leukemia(balanced=True)
        >>> result = hdlss.feature_tests(data.X, data.y, n_resamples=99, feature_names=data.feature_names)
        >>> print(result.top_features(2))
        ['38319_at', '38147_at']

    References:
        Benjamini and Hochberg (1995), Journal of the Royal Statistical Society B 57,
        doi:10.1111/j.2517-6161.1995.tb02031.x.
    """
    with centred(X, options, replace(EFFECT_NEEDS, keywords=MODEL)) as data:
        xp, backend = data.xp, data.backend
        found = describe_effect(data, read_effect(data, effect))
        rotates = data.model.n_terms > max(1, _HIGH_LEVERAGE * data.n_samples)
        signs = sign_patterns(data.degrees if rotates else data.n_samples, read_resampling(n_resamples, rng))
        data.require_memory((signs.number + data.n_features,), 16, "Use fewer resamples.")
        spreads = found.columns.std(axis=0)
        columns = (found.columns - found.columns.mean(axis=0)) / spreads
        root, has_gaps = _weights(data, columns)
        dtype = data.input_type
        design = xp.concat([data.model.design, data.asarray(columns.T)], axis=0) * root
        shared = {
            name: xp.astype(a, dtype)
            for name, a in (("design", design), ("basis", orthonormal_rows(design)), ("root", root))
        }
        if rotates:
            shared["rotation"] = xp.astype(_residual_basis(data, root), dtype)
        on_device = min(
            _DEVICE_ENTRIES, max(_CPU_ENTRIES, math.prod(data.stack) * data.n_samples * data.n_features // 4)
        )
        entries = _CPU_ENTRIES if backend.on_cpu(data.like) else on_device
        per_column = math.prod(design.shape[:-1]) * max(
            min(signs.number, _RESAMPLES_PER_PASS), data.n_samples
        )
        settings = {"missing": has_gaps, "n_null": data.model.n_terms, "resolution": data.resolution}
        passes: list[dict[str, Array]] = []

        def largest(patterns: Array) -> Array:
            given = {**shared, "signs": xp.astype(patterns, dtype)}
            width = max(8, entries // per_column)
            passes.append(
                data.for_each_feature(
                    f_tests, {**settings, "estimates": not passes}, given, None, "maximum", width
                )
            )
            return passes[-1]["largest"]

        null = null_distribution(data, signs, largest, _RESAMPLES_PER_PASS, reads_data=True)
        tests = passes[0]["tests"]
        statistic, tails = (
            tests[..., 0, :],
            xp.clip(backend.on_host(f_pvalues, tests), float(xp.finfo(dtype).smallest_normal), 1.0),
        )
        counting = functools.partial(count_reaching, n_null=signs.number)
        reached = backend.on_host(counting, xp.concat([null, statistic], axis=-1))[..., signs.number :]
        return FeatureTestsResult(
            effect=passes[0]["effect"] / data.output(data.asarray(spreads[:, None])),
            statistic=statistic,
            pvalue=tails[..., 0, :],
            qvalue=tails[..., 1, :],
            adjusted_pvalue=share_reaching(reached, signs),
            null_distribution=null,
            weights=data.among_all_samples(data.output(root[..., 0, :] ** 2)),
            effect_names=found.names,
            feature_names=data.features.shown,
            columns=found.readings,
        )
