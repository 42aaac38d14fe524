"""The code in the README, the manual, the examples and the benchmarks runs."""

import os
import re
import runpy
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from bench import manual, tables
from support import needs

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if BLOCK.search(page.read_text("utf-8")) and page.stem not in manual.PAGES
]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["script"])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_blocks_of_a_page_run_in_order(page):
    """The pages carry their own assertions."""
    code = "\n".join(BLOCK.findall(page.read_text("utf-8")))
    for framework in re.findall(r"^import (torch|jax)", code, re.MULTILINE):
        needs(framework)
    with warnings.catch_warnings():  # A page may change the filters.
        exec(compile(code, page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("name", manual.PAGES)
def test_a_study_prints_what_its_page_shows_and_draws_its_figures(name):
    if name == "networks":
        pytest.importorskip("transformers", reason="needs transformers, and downloads a model")
    text = (manual.DOCS / f"{name}.md").read_text("utf-8")
    try:
        assert manual.with_output(text) == text
    finally:
        plt.close("all")
    assert {figure.name for figure in Path().glob("*.png")} == set(re.findall(r"figures/(\w+\.png)", text))


def test_a_printed_table_replaces_the_one_that_a_page_has_under_its_title():
    page = "A\n\n<!-- one -->\n\n| old |\n|---|\n\nB\n\n<!-- two -->\n\n| kept |\n"
    assert tables.with_tables(page, "### one\n\n| new |\n|---|\n") == page.replace("old", "new")


def example(name):
    return runpy.run_path(ROOT / "examples" / f"{name}.py")


def test_the_wavelet_example_beats_pca(capsys):
    example("wavelets")
    sparse, plain = map(float, re.findall(r"Loss.*: ([\d.]+)", capsys.readouterr().out))
    assert sparse < plain / 5


def test_the_ancestry_example_restores_the_scale(capsys):
    example("ancestry")
    panel, unadjusted, *adjusted = (
        abs(float(text)) for text in re.findall(r"north +(\S+)", capsys.readouterr().out)
    )
    assert unadjusted < panel / 2
    assert adjusted == pytest.approx([panel, panel], rel=0.15)


def test_the_regression_example_gains_from_the_adjustment(capsys):
    example("regression")
    plain, adjusted = map(float, re.findall(r"samples ([\d.]+)", capsys.readouterr().out))
    assert adjusted < 1.2 < 1.4 < plain


@pytest.mark.slow
def test_the_activations_example_tells_unseen_nouns_apart(capsys):
    needs("transformers")
    example("activations")
    assert int(re.search(r"in (\d+) of 32", capsys.readouterr().out)[1]) >= 26


def test_the_anndata_example_stores_its_fit():
    assert example("annotated_data")["adata"].obsm["X_pca"].shape == (66, 2)


@pytest.mark.parametrize(
    ("module", "part", "row"),
    [
        ("speed", "permutations", "permutation_test"),
        ("gpu", "fits", "64 x 768"),
        ("gpu", "jobs", "kinship"),
        ("budgets", "main_fit", "pca"),
        ("corners", "targets", "classifier"),
        ("peers", "100x1000000", "pca_lowrank"),
        ("storage", "sparse", "CSR"),
        ("studies", "prediction", "Rand"),
        ("manova", "warning", "3 and 3"),
        ("genotypes", "plink", "hdlss"),
        ("doubts", "scores", "exponential"),
        ("defaults", "kinds", "clusters"),
        ("expression", "subjects", "pairs"),
        ("uneven", "counts", "uneven features"),
        ("networks", "layers", "36 layers"),
        ("shapes", "few", "standardised"),
        ("accuracy", "clusters", "66 leukaemias"),
        ("embeddings", "drift", "none"),
        ("replicates", "spike_ins", "moderate"),
        ("papers", "ishii_yata_aoshima", "Coverage by d"),
    ],
)
@pytest.mark.filterwarnings("ignore::hdlss.warnings.DominantSampleWarning")
@pytest.mark.slow
def test_a_benchmark_prints_its_table(monkeypatch, capsys, module, part, row):
    if module in ("peers", "budgets"):
        needs("torch")
    if module == "budgets":
        needs("triton")
    if module in ("embeddings", "replicates") and "HDLSS_DATA" not in os.environ:
        pytest.skip("set HDLSS_DATA to the folder of real data")
    monkeypatch.setattr(sys, "argv", ["bench", "--quick", "--only", part])
    monkeypatch.delitem(sys.modules, f"bench.{module}", raising=False)  # Other tests import some.
    runpy.run_module(f"bench.{module}", run_name="__main__")
    assert re.search(rf"^\|.*{row}.*\| [\d.]+", capsys.readouterr().out, re.MULTILINE)
