"""The examples, and the code in the README and the docs, at a small size."""

import re
import runpy
import sys
from functools import partialmethod
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm
import pytest

import pymc_zigzag as zz

pytestmark = pytest.mark.usefixtures("interpreted")

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if CODE.search(page.read_text("utf-8"))]
EXAMPLES = [path for path in sorted(ROOT.glob("examples/*.py")) if "__main__" in path.read_text("utf-8")]


@pytest.fixture(autouse=True)
def small_runs(monkeypatch, tmp_path):
    sample = pm.sample

    def briefly(draws=None, **options):
        return sample(**options | {"draws": 50, "tune": 10, "cores": 1, "progressbar": False})

    monkeypatch.setattr(pm, "sample", briefly)
    monkeypatch.setattr(pm.NUTS, "__init__", partialmethod(pm.NUTS.__init__, max_treedepth=2, early_max_treedepth=2))
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs(page):
    namespace = {"__name__": "__main__"}
    exec(compile("\n".join(CODE.findall(page.read_text("utf-8"))), str(page), "exec"), namespace)
    assert namespace["zz"] is zz


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_an_example_saves_its_plot(example, monkeypatch):
    small = ["--taxa", "20"] if "phylogenetic" in example.name else []
    monkeypatch.setattr(sys, "argv", [str(example), "--draws", "60", "--output", "plot.png", *small])
    runpy.run_path(str(example), run_name="__main__")
    assert plt.imread("plot.png").std() > 0


def test_the_api_page_lists_the_public_names():
    assert set(re.findall(r"::: pymc_zigzag\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"))) == set(zz.__all__)
