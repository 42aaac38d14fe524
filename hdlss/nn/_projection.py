"""A fitted decomposition as a PyTorch module."""

from typing import Any, Self

import torch

from hdlss_backends import to_host

from .._decomposition.results import PCAResult
from .._matrix import project_new_samples
from .._types import Missing, Sheet
from ._module import FittedModule


class Projection(FittedModule):
    """Maps inputs (..., n_features) to the scores that a fit's `transform` gives them.

    The fit is held in the buffers `components`, `mean`, `scale` and `shrinkage`, which includes any
    whitening. The projection is computed in at least float32, also under autocast. Make one with `from_fit`,
    or with the constructor to receive a `state_dict`. A fit with covariates adds the buffers `design` and
    `coefficients`.

    On a GPU it never waits for a value, so a sample that `transform` would refuse gets scores that are not
    finite.
    """

    def __init__(
        self,
        n_features: int,
        n_components: int,
        *,
        missing: Missing = "raise",
        missing_value: float | None = None,
    ) -> None:
        super().__init__(n_features, n_components, missing, missing_value)
        self.register_buffer("shrinkage", torch.ones(n_components))

    @classmethod
    def from_fit(cls, fit: PCAResult) -> Self:
        """A module with a copy of a fit from any backend, in the fit's floating type."""
        if not isinstance(fit, PCAResult):
            raise TypeError(
                f"fit must be a decomposition's result, not a {type(fit).__name__}; an estimator has result_."
            )
        if fit.components.ndim != 2:
            raise ValueError(
                f"Projection holds one fit, not a stack of shape {tuple(fit.components.shape[:-2])}."
            )
        module = cls(
            fit.components.shape[1], fit.n_components, missing=fit.missing, missing_value=fit.missing_value
        )
        module._hold(
            components=fit.components,
            mean=fit.mean,
            scale=fit.scale,
            coefficients=fit.coefficients,
            mean_remainder=fit.mean_remainder,
            shrinkage=fit._correction,
        )
        shrinkage = module.shrinkage.to(module.components)
        if fit.whitening is not None:
            shrinkage = shrinkage * torch.tensor(to_host(fit.whitening)).to(shrinkage)
        module._hold(shrinkage=shrinkage)
        module._hold_design(fit.design)
        return module

    def _scores(self, rows: torch.Tensor, options: dict[str, Any]) -> torch.Tensor:
        scores = project_new_samples(rows, self._fitted(), options)
        return (scores / self.shrinkage).to(scores.dtype)

    def forward(self, inputs: torch.Tensor, covariates: Sheet = None) -> torch.Tensor:
        """`covariates` has a row for each input, if the fit removed any. Under tracing it is a tensor."""
        scores = self._for_each_row(self._scores, inputs, covariates, self.components.shape[:1])
        return self._in_type_of(inputs, scores)

    def extra_repr(self) -> str:
        return f"n_features={self.components.shape[1]}, n_components={self.components.shape[0]}"
