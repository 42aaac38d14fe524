"""What the modules of fitted results share: their buffers, and the shape of their inputs."""

import dataclasses
import json
from collections.abc import Callable
from typing import Any

import torch

from hdlss_backends import Array, backend_of, to_host

from .._errors import check_choice
from .._labels.designs import Design
from .._matrix import Fitted
from .._options import checked_code
from .._sources.provenance import PLAIN
from .._types import Missing, Sheet


class FittedModule(torch.nn.Module):
    """A module that holds a fit in buffers. Text, such as a design, is held as the bytes of its JSON."""

    # These buffers take their shapes from a state that is loaded, and the optional ones may be absent.
    _OPTIONAL: tuple[str, ...] = ("design", "coefficients", "mean_remainder")
    _RESIZED: tuple[str, ...] = ()
    # These serve a module that was pickled without them.
    missing_value: float | None = None
    _design: Design | None = None

    def __init__(self, n_features: int, n_rows: int, missing: Missing, missing_value: float | None) -> None:
        super().__init__()
        check_choice("missing", missing, Missing)
        self.missing = missing
        self.missing_value = checked_code(missing_value)
        self.register_buffer("components", torch.zeros(n_rows, n_features))
        self.register_buffer("mean", torch.zeros(n_features))
        self.register_buffer("scale", torch.ones(n_features))

    def _hold(self, **arrays: Array | None) -> None:
        """Keep copies of arrays from any backend."""
        for name, array in arrays.items():
            if array is not None:
                copy = array.detach().clone() if torch.is_tensor(array) else torch.tensor(to_host(array))
                self.register_buffer(name, copy)

    def _hold_text(self, name: str, value: Any) -> None:
        text = json.dumps(value).encode()
        self.register_buffer(name, torch.tensor(list(text), dtype=torch.uint8, device=self.mean.device))

    def _hold_design(self, design: Design | None) -> None:
        if design is not None:
            self._design = design
            self._hold_text("design", dataclasses.asdict(design))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        for name in (*self._OPTIONAL, *self._RESIZED):
            value = state_dict.get(prefix + name)
            if value is not None:
                dtype = self.mean.dtype if value.is_floating_point() else value.dtype
                self.register_buffer(name, torch.empty_like(value, dtype=dtype, device=self.mean.device))
            elif name in self._OPTIONAL and name in self._buffers:
                delattr(self, name)
        stored = state_dict.get(prefix + "design")
        self._design = None if stored is None else Design.from_plain(read_text(stored))
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _fitted(self) -> Fitted:
        return Fitted(
            self.components,
            self.mean,
            self.scale,
            mean_remainder=self._buffers.get("mean_remainder"),
            design=self._design,
            coefficients=self._buffers.get("coefficients"),
            provenance=PLAIN,  # PyTorch before 2.12 cannot compile this as a default.
        )

    def _for_each_row(
        self,
        compute: Callable[[torch.Tensor, dict[str, Any]], torch.Tensor],
        inputs: torch.Tensor,
        covariates: Sheet,
        tail: tuple[int, ...],
    ) -> torch.Tensor:
        """Apply a function of rows and options to inputs (..., d). Each row's result has the shape `tail`."""
        if torch.is_tensor(covariates) and self._design is not None:
            covariates = covariates.reshape(-1, len(self._design.names))
        rows = inputs.reshape(-1, inputs.shape[-1])
        if rows.shape[0] == 0:
            return inputs.new_zeros((*inputs.shape[:-1], *tail))
        options = {
            "missing": self.missing,
            "missing_value": self.missing_value,
            "progress": False,
            "covariates": covariates,
        }
        with backend_of(rows).without_reads(rows):
            found = compute(rows, options)
        return found.unflatten(0, inputs.shape[:-1]) if inputs.ndim > 1 else found[0]

    def _in_type_of(self, inputs: torch.Tensor, outputs: torch.Tensor) -> torch.Tensor:
        """A model that was cast to half precision expects its own type back."""
        return outputs.to(inputs.dtype) if inputs.dtype == self.components.dtype else outputs


def read_text(buffer: torch.Tensor) -> Any:
    return json.loads(bytes(buffer.tolist()))
