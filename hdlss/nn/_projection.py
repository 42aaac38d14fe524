"""A fitted decomposition as a PyTorch module."""

import dataclasses
import json
from typing import TYPE_CHECKING, Any, Self

from hdlss_backends import backend_of, to_host

from .._decomposition.results import PCAResult
from .._errors import check_choice, import_extra
from .._labels.designs import Design
from .._matrix import Fitted, project_new_samples
from .._options import checked_code
from .._types import Missing, Sheet

if TYPE_CHECKING:
    import torch
else:
    torch = import_extra("torch", "torch")

_OPTIONAL_BUFFERS = ("design", "coefficients", "mean_remainder")


class Projection(torch.nn.Module):
    """Maps inputs (..., n_features) to the scores that a fit's `transform` gives them.

    The fit is held in the buffers `components`, `mean`, `scale` and `shrinkage`, which includes any
    whitening. The projection is computed in at least float32, also under autocast. Make one with `from_fit`,
    or with the constructor to receive a `state_dict`. A fit with covariates adds the buffers `design` and
    `coefficients`.

    On a GPU it never waits for a value, so a sample that `transform` would refuse gets scores that are not
    finite.
    """

    # For a module that was pickled without them.
    missing_value: float | None = None
    _design: Design | None = None

    def __init__(
        self,
        n_features: int,
        n_components: int,
        *,
        missing: Missing = "raise",
        missing_value: float | None = None,
    ) -> None:
        super().__init__()
        check_choice("missing", missing, Missing)
        self.missing = missing
        self.missing_value = checked_code(missing_value)
        self.register_buffer("components", torch.zeros(n_components, n_features))
        self.register_buffer("mean", torch.zeros(n_features))
        self.register_buffer("scale", torch.ones(n_features))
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
        values = {
            name: getattr(fit, name)
            for name in ("components", "mean", "scale", "coefficients", "mean_remainder")
        }
        for name, value in (values | {"shrinkage": fit._correction}).items():
            if value is not None:
                module.register_buffer(
                    name, value.detach().clone() if torch.is_tensor(value) else torch.tensor(to_host(value))
                )
        module.shrinkage = module.shrinkage.to(module.components)
        if fit.whitening is not None:
            module.shrinkage = module.shrinkage * torch.tensor(to_host(fit.whitening)).to(module.shrinkage)
        if fit.design is not None:
            module._design = fit.design
            text = json.dumps(dataclasses.asdict(fit.design)).encode()
            module.register_buffer(
                "design", torch.tensor(list(text), dtype=torch.uint8, device=module.mean.device)
            )
        return module

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        for name in _OPTIONAL_BUFFERS:
            value = state_dict.get(prefix + name)
            if value is not None:
                dtype = self.mean.dtype if value.is_floating_point() else value.dtype
                self.register_buffer(name, torch.empty_like(value, dtype=dtype, device=self.mean.device))
            elif name in self._buffers:
                delattr(self, name)
        stored = state_dict.get(prefix + "design")
        self._design = None if stored is None else Design.from_plain(json.loads(bytes(stored.tolist())))
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def forward(self, inputs: "torch.Tensor", covariates: Sheet = None) -> "torch.Tensor":
        """`covariates` has a row for each input, if the fit removed any. Under tracing it is a tensor."""
        if torch.is_tensor(covariates) and self._design is not None:
            covariates = covariates.reshape(-1, len(self._design.terms))
        rows = inputs.reshape(-1, inputs.shape[-1])
        if rows.shape[0] == 0:
            return inputs.new_zeros((*inputs.shape[:-1], self.components.shape[0]))
        options = {
            "missing": self.missing,
            "missing_value": self.missing_value,
            "progress": False,
            "covariates": covariates,
        }
        fitted = Fitted(
            self.components,
            self.mean,
            self.scale,
            mean_remainder=self._buffers.get("mean_remainder"),
            design=self._design,
            coefficients=self._buffers.get("coefficients"),
        )
        with backend_of(rows).without_reads(rows):
            scores = project_new_samples(rows, fitted, options)
        scores = (scores / self.shrinkage).to(scores.dtype).unflatten(0, inputs.shape[:-1] or (1,))
        # A model cast to half precision expects its own type back.
        scores = scores.to(inputs.dtype) if inputs.dtype == self.components.dtype else scores
        return scores if inputs.ndim > 1 else scores[0]

    def extra_repr(self) -> str:
        return f"n_features={self.components.shape[1]}, n_components={self.components.shape[0]}"
