"""Runs the gallery's scripts while mkdocs builds the manual.

A line that holds only a link to a script in `examples/` becomes the script's model, its output and its plot. All the
scripts run in this process, so that they share PyMC's imports and compiled functions.
"""

import ast
import contextlib
import functools
import io
import logging
import re
import runpy
import sys
import tempfile
import textwrap
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import matplotlib
import pymc as pm
import pytensor
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import pymc_zigzag as zz

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
LINK = re.compile(r"^\[examples/(\w+\.py)\]\(\S+\)$", re.MULTILINE)
SECTIONS = """\
```python
{model}
```

```text
{output}```

![The plot that {name} saves]({plot})

<details markdown="1">
<summary>The whole script, <code>examples/{name}</code></summary>

```python
{source}```

</details>
"""


class Result(NamedTuple):
    output: str
    plot: bytes


def model_code(source: str) -> str:
    """The script's `with` blocks: those that build its model, sample it and predict from it."""
    blocks = sorted(
        (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.With)), key=lambda n: n.lineno
    )
    return "\n\n".join(textwrap.dedent(ast.get_source_segment(source, block, padded=True)) for block in blocks)


@functools.cache
def run(script: Path, source: str) -> Result:
    """`source` is part of the cache's key, so that `mkdocs serve` runs a script again only when it has changed."""
    output = io.StringIO()
    quiet = {"progressbar": False}
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(sys, "argv", [str(script), "--output", f"{folder}/plot.png"]),
        mock.patch.object(sys, "path", [str(EXAMPLES), *sys.path]),
        mock.patch.object(pm, "sample", functools.partial(pm.sample, chains=2, cores=1, **quiet)),
        mock.patch.object(
            pm, "sample_posterior_predictive", functools.partial(pm.sample_posterior_predictive, **quiet)
        ),
        mock.patch.object(zz, "probabilities", functools.partial(zz.probabilities, **quiet)),
        # The sampler has its own kernels. PyMC's functions take longer to compile than to run in Python.
        pytensor.config.change_flags(mode="FAST_COMPILE", traceback__limit=0),
        contextlib.redirect_stdout(output),
    ):
        runpy.run_path(str(script), run_name="__main__")
        return Result(output.getvalue(), Path(folder, "plot.png").read_bytes())


def on_files(files: Files, config: MkDocsConfig) -> Files:
    matplotlib.use("Agg")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    for page in files.documentation_pages():
        for link in LINK.finditer(page.content_string):
            script = EXAMPLES / link[1]
            source = script.read_text("utf-8")
            result = run(script, source)
            plot = Path(page.src_uri).with_name(f"{script.stem}.png")
            files.append(File.generated(config, plot.as_posix(), content=result.plot))
            shown = {"name": script.name, "model": model_code(source), "output": result.output, "plot": plot.name}
            page.content_string = page.content_string.replace(link[0], SECTIONS.format(source=source, **shown))
    return files
