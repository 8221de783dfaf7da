"""The code in the README and the docs, and the examples that the docs build does not run, at a small size."""

import re
import runpy
import sys
from functools import partialmethod
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_zigzag as zz

pytestmark = pytest.mark.usefixtures("interpreted")

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [page for page in MANUAL if CODE.search(page.read_text("utf-8"))]
SCRIPTS = [path for path in sorted(ROOT.glob("examples/*.py")) if "__main__" in path.read_text("utf-8")]
GALLERY = {
    page.name: re.findall(r"^\[examples/(\w+\.py)\]\(\.\./\.\./examples/\1\)$", page.read_text("utf-8"), re.MULTILINE)
    for page in sorted(ROOT.glob("docs/gallery/*.md"))
}
EXAMPLES = [script for script in SCRIPTS if [script.name] not in GALLERY.values()]


def code_of(page):
    return "\n".join(CODE.findall(page.read_text("utf-8")))


@pytest.fixture(autouse=True)
def small_runs(monkeypatch, tmp_path):
    """Yields the results of `pm.sample`."""
    sample = pm.sample
    results = []

    def briefly(draws=None, **options):
        results.append(sample(**options | {"draws": 50, "tune": 10, "cores": 1, "progressbar": False}))
        return results[-1]

    monkeypatch.setattr(pm, "sample", briefly)
    monkeypatch.setattr(pm.NUTS, "__init__", partialmethod(pm.NUTS.__init__, max_treedepth=2, early_max_treedepth=2))
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    yield results
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_a_pages_code_runs(page, small_runs):
    code = code_of(page)
    if "import bambi" in code and not find_spec("bambi"):  # it needs PyMC 6
        code = code[: code.index("import bambi")]
    exec(compile(code, str(page), "exec"), {"__name__": "__main__"})
    assert len(small_runs) >= len(re.findall(r"^[^#\n]*pm\.sample\(", code, re.MULTILINE))
    for result in small_runs:
        assert all(np.isfinite(draws).all() for draws in result.posterior.data_vars.values())


def test_no_code_escapes_these_tests():
    assert not [page.name for page in MANUAL if re.search(r"^\s*```py(?!thon$)", page.read_text("utf-8"), re.MULTILINE)]


def test_the_explanation_on_the_models_page_is_what_explain_prints(capsys):
    page = ROOT / "docs/models.md"
    exec(code_of(page), {})
    assert f"```text\n{capsys.readouterr().out}```" in page.read_text("utf-8")


def test_every_name_that_the_manual_mentions_is_public():
    assert {name for page in MANUAL for name in re.findall(r"\bzz\.(\w+)", page.read_text("utf-8"))} <= set(zz.__all__)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
@pytest.mark.slow
def test_an_example_saves_its_plot(example, monkeypatch):
    small = ["--taxa", "20"] if "phylogenetic" in example.name else []
    monkeypatch.setattr(sys, "argv", [str(example), "--draws", "60", "--output", "plot.png", *small])
    runpy.run_path(str(example), run_name="__main__")
    assert plt.imread("plot.png").std() > 0


@pytest.mark.parametrize("page", GALLERY)
def test_a_gallery_page_shows_one_script(page):
    """The build replaces that link by the script's model, output and plot."""
    assert GALLERY[page] in [[script.name] for script in SCRIPTS]


def test_the_api_page_lists_the_public_names():
    assert set(re.findall(r"::: pymc_zigzag\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"))) == set(zz.__all__)
