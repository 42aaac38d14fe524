"""A covariance model as a PyTorch module."""

from typing import Any, Self

import torch

from hdlss_backends import backend_of

from .._linalg.vectors import count_true
from .._matrix import matched_to
from .._prediction.covariance_model import CovarianceModel
from .._prediction.posterior import judge, ranked_shares
from .._types import Missing, Sheet
from ._module import FittedModule


class Density(FittedModule):
    """Maps inputs (..., n_features) to their log density (...) under a covariance model.

    A low density marks an odd input, and `pvalue` says how odd. The result has at least float32, whatever the
    module's type, since a sum over all the features has no digit to spare in half precision. Make one with
    `from_fit`, or with the constructor to receive a `state_dict`. Features go by position.
    """

    _RESIZED = ("components", "strengths")
    _OPTIONAL = (*FittedModule._OPTIONAL, "distances", "shares")

    def __init__(
        self,
        n_features: int,
        n_components: int = 1,
        *,
        missing: Missing = "raise",
        missing_value: float | None = None,
    ) -> None:
        super().__init__(n_features, n_components, missing, missing_value)
        self._hold(strengths=torch.zeros(n_components))

    @classmethod
    def from_fit(cls, model: CovarianceModel) -> Self:
        """A module with a copy of the result of `covariance` from any backend, in its floating type."""
        if not isinstance(model, CovarianceModel):
            raise TypeError(f"model must be the result of hdlss.covariance, not a {type(model).__name__}.")
        model._require_one("Density holds")
        module = cls(model.mean.shape[0], missing=model.missing, missing_value=model.missing_value)
        with backend_of(model.mean).on_device(model.mean):
            scale = model._scale
            module._hold(components=model.components / scale, scale=scale)
            # For each feature, so that half precision holds them.
            distances = model.distances / count_true(model.noise_variances > 0, model.distances.dtype)
            module._hold(distances=distances, shares=ranked_shares(model.distances, model.subject_shares))
        module._hold(
            mean=model.mean,
            strengths=model.strengths,
            coefficients=model.coefficients,
            mean_remainder=model.mean_remainder,
        )
        module._hold_design(model.design)
        return module

    def _log_density(self, rows: torch.Tensor, options: dict[str, Any]) -> torch.Tensor:
        with matched_to(rows, self._fitted(), options) as new:
            return judge(new, self.strengths, with_determinant=True).log_density()

    def _pvalue(self, rows: torch.Tensor, options: dict[str, Any]) -> torch.Tensor:
        with matched_to(rows, self._fitted(), options) as new:
            return judge(new, self.strengths).pvalues(self.distances, self.shares, self.shares.new_ones(1))

    def pvalue(self, inputs: torch.Tensor, covariates: Sheet = None) -> torch.Tensor:
        """What the model's `pvalue` gives.

        Flag inputs by this: training samples have far higher densities.
        """
        if "distances" not in self._buffers:
            raise ValueError(
                "This module has no training distances, as before 0.2.0. Make it again with from_fit."
            )
        return self._for_each_row(self._pvalue, inputs, covariates, ())

    def forward(self, inputs: torch.Tensor, covariates: Sheet = None) -> torch.Tensor:
        """What the model's `log_density` gives. `covariates` has a row for each input, if it removed any."""
        return self._for_each_row(self._log_density, inputs, covariates, ())

    def extra_repr(self) -> str:
        return f"n_features={self.components.shape[1]}, n_components={self.components.shape[0]}"
