"""What a type checker tells the library's users."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from support import needs

ROOT = Path(__file__).parents[1]
# The pages reuse their variables, which is no fault of our types.
CODES = ("arg-type", "attr-defined", "call-arg", "index", "union-attr")
MISTAKES = """
import hdlss

data = hdlss.datasets.load_leukemia()
hdlss.pca(data.X, feature_names=data.feature_names, sample_names=data.sample_names)
hdlss.manova(data.X, data.samples["lineage"], kind="sum_of_squares", missing="mean")
print(hdlss.load("fit.npz").eigenvalues, hdlss.load("model.npz").mahalanobis(data.X))
print(hdlss.load("probe.npz").predict(data.X), hdlss.load("probe.npz").classes_)
hdlss.pca(data.X, missing="means")  # wrong
hdlss.manova(data.X, data.y, kind="pillai")  # wrong
print(hdlss.load("fit.npz").eigenvalue)  # wrong
hdlss.count_spikes(data.X, "tracy")  # wrong
hdlss.estimators.BiasAdjustedPCA(method="jacknife")  # wrong
"""


@pytest.mark.slow
def test_mypy_catches_a_user_s_mistakes_and_accepts_the_manual_s_calls(tmp_path):
    needs("mypy")
    (tmp_path / "mistakes.py").write_text(MISTAKES)
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
        (tmp_path / f"page_{page.stem.replace('-', '_')}.py").write_text("\n".join(blocks))
    command = [sys.executable, "-m", "mypy", "--allow-redefinition", *map(str, tmp_path.glob("*.py"))]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False).stdout
    errors = re.findall(r"(\w+)\.py:(\d+): error: .*\[([\w-]+)\]", printed)
    of_calls = {(file, int(line)) for file, line, code in errors if code in CODES}
    lines = enumerate(MISTAKES.splitlines(), 1)
    assert of_calls == {("mistakes", number) for number, line in lines if line.endswith("wrong")}, printed
