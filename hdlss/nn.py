"""A fitted projection as a PyTorch module."""

from typing import TYPE_CHECKING, Self

from hdlss_backends import to_host

from ._decomposition.result import PCAResult
from ._errors import check_choice, import_extra
from ._matrix import Fitted, project_new_samples
from ._matrix.opening import MISSING, checked_code
from ._options import DEFAULTS

if TYPE_CHECKING:
    import torch
else:
    torch = import_extra("torch", "torch")

__all__ = ["Projection"]


class Projection(torch.nn.Module):
    """Maps inputs (..., n_features) to the scores that a fit's `transform` gives them.

    The fit is held in the buffers `components`, `mean`, `scale` and `shrinkage`. The projection is
    computed in at least float32, also under autocast. Make one with `from_fit`, or with the constructor
    to receive a `state_dict`.
    """

    missing_value: float | None = None  # for a module that was pickled without one

    def __init__(
        self,
        n_features: int,
        n_components: int,
        *,
        missing: str = "raise",
        missing_value: float | None = None,
    ) -> None:
        super().__init__()
        check_choice("missing", missing, MISSING)
        self.missing, self.missing_value = missing, checked_code(missing_value)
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
                f"Projection holds one fit, not a batch of shape {tuple(fit.components.shape[:-2])}."
            )
        module = cls(
            fit.components.shape[1], fit.n_components, missing=fit.missing, missing_value=fit.missing_value
        )
        for name, default in list(module.named_buffers()):
            value = getattr(fit, name, None)
            if value is None:
                value = default.to(module.components)
            setattr(
                module,
                name,
                value.detach().clone() if torch.is_tensor(value) else torch.tensor(to_host(value)),
            )
        return module

    def forward(self, inputs: "torch.Tensor") -> "torch.Tensor":
        rows = inputs.reshape(-1, inputs.shape[-1])
        if rows.shape[0] == 0:
            return inputs.new_zeros((*inputs.shape[:-1], self.components.shape[0]))
        options = {
            **DEFAULTS,
            "missing": self.missing,
            "missing_value": self.missing_value,
            "progress": False,
        }
        scores = project_new_samples(rows, Fitted(self.components, self.mean, self.scale), options)
        scores = (scores / self.shrinkage).to(scores.dtype).unflatten(0, inputs.shape[:-1] or (1,))
        # A model cast to half precision expects its own type back.
        scores = scores.to(inputs.dtype) if inputs.dtype == self.components.dtype else scores
        return scores if inputs.ndim > 1 else scores[0]

    def extra_repr(self) -> str:
        return f"n_features={self.components.shape[1]}, n_components={self.components.shape[0]}"
