"""Where the classes and functions that released pickles name have gone.

A pickle names the private module that defined each class. When Python asks for one of those modules that no
longer exists, the finder below makes a module that looks each name up in its new homes.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# From each old module to those that now hold its names. All are relative to the package.
MOVED: dict[str, tuple[str, ...]] = {
    "_decomposition.clustering": ("_prediction.clustering",),
    "_decomposition.covariance_model": ("_prediction.covariance_model",),
    "_decomposition.result": ("_decomposition.results", "genotypes"),
    "_inference.discriminant": ("_prediction.discriminant",),
    "_inference.distances": ("_prediction.distances",),
    "_inference.feature_result": ("_inference.effects.features.result",),
    "_inference.features": ("_inference.effects.features.result",),
    "_inference.intervals": ("_inference.spectrum.intervals",),
    "_inference.layers": ("_inference.comparisons.layers",),
    "_inference.lfd": ("_inference.means.lfd",),
    "_inference.loadings": ("_inference.spectrum.loadings",),
    "_inference.manova": ("_inference.effects.manova",),
    "_inference.pairwise": ("_inference.effects.pairwise",),
    "_inference.permutation": ("_inference.means.permutation",),
    "_inference.sets": ("_inference.effects.sets",),
    "_inference.similarity": ("_inference.comparisons.similarity",),
    "_matrix.new_samples": ("_saving.released",),
    "_sources.checkpoint_files": ("_sources.networks.checkpoint_files",),
    "_sources.checkpoints": ("_sources.networks.checkpoints",),
    "_sources.leaves": ("_sources.networks.leaves",),
    "_sources.names": ("_names.names",),
    "_sources.places": ("_sources.genotypes.places",),
    "_sources.plink": ("_sources.genotypes.plink",),
    "_sources.plink_text": ("_sources.genotypes.plink_text",),
    "_sources.trees": ("_sources.networks.trees",),
    "_sources.vcf": ("_sources.genotypes.vcf",),
}


class _MovedModules(MetaPathFinder, Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, module = fullname.partition(".")
        return ModuleSpec(fullname, self) if package == "hdlss" and module in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for home in reversed(MOVED[module.__name__.partition(".")[2]]):
            names = vars(importlib.import_module(f"hdlss.{home}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})


def redirect_moved_modules() -> None:
    """Let Python find the old modules. The finder comes last, so it costs other imports nothing."""
    sys.meta_path.append(_MovedModules())
