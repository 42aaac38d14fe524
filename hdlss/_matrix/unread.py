"""Data that has been opened, and of which no value has been read yet."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from hdlss_backends import Array, Coding, Partial, Task

from .._memory import Memory
from .._options import Options
from .._passes.moments import new_origin
from .._passes.scan import Scan
from .._samples.cohort import Cohort
from .._samples.model import SampleModel
from .._samples.study import Study
from .._sources.storage import Storage
from .needs import Needs


class Context(NamedTuple):
    """What all the matrices of one call share."""

    whole: Storage  # It has the samples of weight 0 too.
    study: Study
    options: Options
    needs: Needs


class Plan(NamedTuple):
    """How the first pass is to be made."""

    storage: Storage
    model: SampleModel
    request: Scan
    memory: Memory | None = None  # That of prepared data.


class DataMatrix:
    """The data under a model of its samples. `read` makes the first pass, and gives a `CentredMatrix`.

    A method checks its arguments against this one, so that a mistake in them costs no pass.
    """

    def __init__(self, plan: Plan, model: SampleModel, context: Context) -> None:
        # These are for this folder alone. A method asks the matrix for what it means.
        self.plan = plan
        self.context = context
        self.storage = storage = plan.storage
        self.options = context.options

        self.model = model
        self.features = storage.features
        self.backend = storage.backend
        self.xp = storage.backend.xp
        self.dtype = model.dtype
        self.like = storage.like

        # These are the symbols of the formulas.
        self.stack = storage.shape[:-2]
        self.n_samples = model.n_samples
        self.n_features = storage.shape[-1]
        self.degrees = model.degrees
        self.is_tall = self.n_samples > self.n_features and self.options.missing != "pairwise"
        self.cohort = Cohort(
            model=model,
            study=context.study,
            all_samples=context.whole.samples,
            n_all_samples=context.whole.shape[-2],
            sheet=context.whole.sheet if self.options.sheet is None else self.options.sheet,
            samples=storage.samples,
            stack=self.stack,
            n_features=self.n_features,
            input_type=storage.dtype,
            resolution=storage.resolution,
            common_seed=storage.common_seed,
        )

    def under(self, model: SampleModel) -> Self:
        """Return the data under another model. The first pass is still made under the planned one."""
        return type(self)(self.plan, model, self.context)

    def for_each_feature(
        self,
        kernel: Callable[..., Partial],
        settings: dict[str, Any],
        shared: dict[str, Array],
        sliced: dict[str, Array] | None = None,
        has_gaps: bool = False,
        **facts: Any,
    ) -> dict[str, Array]:
        """Run `kernel(block, **settings, **shared, **sliced)` on blocks that are not centred.

        `facts` are further fields of the task. Each feature may have been shifted, by what the kernel's
        column `"level"` gets back.
        """
        dtype = self.storage.dtype
        origin = new_origin(self.storage)
        task = Task(kernel, Coding(dtype, has_gaps), settings, sliced or {}, shared, origin=origin, **facts)
        found = self.storage.sweep(task, "Features")
        if origin is not None and "level" in found:
            found["level"] = found["level"] + self.backend.asarray(origin.values, self.like, dtype)
        return found

    def raw_features(self, positions: np.ndarray) -> Array:
        """Return some features (..., n, k) as they are, with NaN in their gaps, each up to a constant."""
        return self.storage.values(positions, new_origin(self.storage))
