"""The package as a whole: its names, its imports and its command."""

import ast
import graphlib
import importlib.util
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import hdlss
import hdlss_backends
from hdlss.__main__ import main
from support import needs

ROOT = Path(hdlss.__file__).parent
FRAMEWORKS = {"torch", "jax", "cupy", "dask", "distributed"}
# A module may import from its own layer, and from the layers before it.
LAYERS = [
    {"_conditions", "_docstrings", "_errors", "_host", "_memory", "_options", "_progress", "_random"}
    | {"_moving", "_results", "_types", "warnings"},
    {"_linalg", "_names"},
    {"_sources"},
    {"_labels"},
    {"_samples"},
    {"_passes"},
    {"_matrix"},
    {"_saving"},
    {"_decomposition"},
    {"_inference"},
    {"_prediction"},
    {"", "__init__", "__main__", "_check", "_check_calls", "_loading", "datasets", "estimators", "genotypes"}
    | {"metrics", "nn", "plot"},
]
METHODS = [
    file
    for folder in ("_decomposition", "_inference", "_prediction")
    for file in (ROOT / folder).rglob("*.py")
]


def imports(file):
    package = ".".join(file.relative_to(ROOT.parent).parts[:-1]) if ROOT in file.parents else "hdlss_backends"
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for name in [node.module] if node.module else [alias.name for alias in node.names]:
                yield importlib.util.resolve_name("." * node.level + name, package)


def layer(name):
    return next(index for index, names in enumerate(LAYERS) if name in names)


def test_imports_point_one_way():
    for file in ROOT.rglob("*.py"):
        own = layer(file.relative_to(ROOT).parts[0].removesuffix(".py"))
        for module in imports(file):
            package, part, *_ = [*module.split("."), ""]
            assert package != "hdlss" or layer(part) <= own, (file, module)
            assert package != "hdlss_backends" or not part.startswith("_"), (file, module)
    for file in Path(hdlss_backends.__file__).parent.glob("*.py"):
        assert "hdlss" not in {module.partition(".")[0] for module in imports(file)}, file


def test_no_method_names_a_framework_or_a_storage():
    files = [*METHODS, *ROOT.glob("_linalg/*.py")]
    assert len(files) > 30
    for file in files:
        modules = set(imports(file))
        assert not {module.partition(".")[0] for module in modules} & {*FRAMEWORKS, "h5py", "zarr"}, file
        assert not modules & {f"hdlss._sources.{name}" for name in ("sparse", "streamed", "distributed")}, (
            file
        )


def test_methods_see_the_data_only_through_the_door():
    inside = {"context", "memo", "residuals", "storage"}
    for file in METHODS:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("data", "self.data"):
                assert node.attr not in inside, (file, node.lineno)
                assert not isinstance(node.ctx, ast.Store), (file, node.lineno)
            assert getattr(node, "id", None) != "Task", (file, node.lineno)
        assert not any(module.startswith("hdlss._passes") for module in imports(file)), file


def test_the_core_knows_no_subject():
    subjects = tuple(f"hdlss._sources.{name}" for name in ("genotypes", "counts", "networks"))
    files = [
        f
        for part in ("_matrix", "_passes", "_samples", "_decomposition")
        for f in (ROOT / part).rglob("*.py")
    ]
    assert len(files) > 40
    for file in files:
        assert not any(module.startswith(subjects) for module in imports(file)), file
        assert not re.search("genotype|allele|kinship|read counts|network", file.read_text(), re.I), file


def test_every_warning_has_a_parent_that_says_what_to_do():
    w = hdlss.warnings
    parents = (
        w.InputWarning,
        w.AssumptionWarning,
        w.NumericalWarning,
        w.WeakEvidenceWarning,
        w.NoticeWarning,
    )
    for name in set(w.__all__) - {"ValidityWarning"}:
        assert sum(issubclass(getattr(w, name), parent) for parent in parents) == 1, name
    X = np.random.default_rng(0).normal(size=(12, 300))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", w.ValidityWarning)
        hdlss.noise_reduced_pca(X)  # Pure noise is weak evidence, and the result is not wrong.
        with pytest.raises(w.LabelSpellingWarning):
            hdlss.manova(X, ["a", "A", "b"] * 4)


def test_no_modules_import_each_other():
    graph = {
        ".".join(file.relative_to(ROOT.parent).with_suffix("").parts): set(imports(file))
        for file in ROOT.glob("_*/**/*.py")
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 80


def test_importing_loads_nothing_heavy():
    code = "import sys, hdlss; hdlss.pca([[1, 2], [3, 5], [4, 4]]); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "hdlss" in loaded
    assert not loaded & {*FRAMEWORKS, "sklearn", "scipy.stats", "matplotlib", "pandas"}


def test_all_lists_every_public_name_and_each_is_documented():
    public = {name for name, value in vars(hdlss).items() if callable(value) and not name.startswith("_")}
    assert public - {"ModuleType"} == set(hdlss.__all__)
    for module in (
        hdlss,
        hdlss.datasets,
        hdlss.estimators,
        hdlss.genotypes,
        hdlss.metrics,
        hdlss.plot,
        hdlss.warnings,
    ):
        assert all(getattr(module, name).__doc__ for name in module.__all__)


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("torch", "torch", lambda: importlib.reload(importlib.import_module("hdlss.nn"))),
        ("matplotlib.pyplot", "plot", lambda: hdlss.plot.scree(hdlss.pca([[1, 2], [3, 5], [4, 4]]))),
        ("pywt", "wavelets", lambda: hdlss.datasets.make_signal("poly")),
    ],
)
def test_a_missing_extra_gives_the_install_command(monkeypatch, module, extra, use):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        use()


@pytest.mark.parametrize("backend", ["numpy", "torch", "jax"])
def test_the_command_prints_the_published_analysis(capsys, backend):
    needs(backend)
    main(["--backend", backend, "--device", "cpu"])
    printed = capsys.readouterr().out
    for text in ("445.6", "298.2", "17 and 50", "38319_at", "66 of 66", " ms"):
        assert text in printed


def test_the_command_explains_a_device_that_is_not_there(capsys):
    needs("torch")
    with pytest.raises(SystemExit):
        main(["--backend", "torch", "--device", "cuda:99"])
    assert "cannot use the device cuda:99" in capsys.readouterr().err
