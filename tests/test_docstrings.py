"""Each public function explains its arguments, shows a working example and names its source."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import hdlss
from support import needs

DOCS = Path(__file__).parent.parent / "docs"
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (hdlss, hdlss.datasets, hdlss.genotypes, hdlss.metrics, hdlss.plot)
    for name in module.__all__
}
every_function = pytest.mark.parametrize(
    "path", [path for path in PUBLIC if inspect.isfunction(PUBLIC[path])]
)


@every_function
def test_help_explains_every_argument_and_cites_the_manual_s_references(path):
    text = PUBLIC[path].__doc__
    for parameter in inspect.signature(PUBLIC[path]).parameters:
        assert f"    {parameter}: " in text
    assert not re.search(r"\bas\s+in\s+`", text)
    assert text.index("Args:") < text.index("Examples:") < text.index("References:")
    for doi in re.findall(r"doi:(\S+)[.,]", text):
        assert f"https://doi.org/{doi})" in (DOCS / "references.md").read_text("utf-8")


@every_function
def test_the_example_prints_what_it_shows(path, tmp_path, monkeypatch):
    if path == "hdlss.open_vcf":
        needs("cyvcf2")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[path].__doc__, {}, path, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert attempted
    assert not failed


def test_every_public_name_is_on_one_page_of_the_reference():
    listed = re.findall(
        r"^::: (\S+)", "".join(page.read_text("utf-8") for page in DOCS.glob("api/*.md")), re.M
    )
    for path in PUBLIC:
        assert listed.count(path) + (path.count(".") > 1 and listed.count(path.rpartition(".")[0])) == 1, path


def test_each_numbered_formula_of_the_methods_is_cited_in_the_code_and_no_other():
    pages = "".join(page.read_text("utf-8") for page in DOCS.glob("methods/*.md"))
    numbered = re.findall(r"^\(([A-Z]\d+)\)  ", pages, re.M)
    code = "".join(file.read_text("utf-8") for file in DOCS.parent.glob("hdlss/**/*.py"))
    assert sorted(numbered) == sorted(set(re.findall(r"(?<= )\(([A-Z]\d+)\)", code)))
