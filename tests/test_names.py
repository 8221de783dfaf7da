"""One word means one thing."""

import ast
from collections import Counter
from pathlib import Path

import pymc_zigzag

HOOKS = {"install"}  # always called through its module


def names_in(path):
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.ClassDef | ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            yield from (n.id for n in ast.walk(node) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store))


def test_no_name_that_files_share_is_defined_twice():
    paths = Path(pymc_zigzag.__file__).parent.rglob("*.py")
    counts = Counter(name for path in paths for name in set(names_in(path)) if not name.startswith("_"))
    assert len(counts) > 500 and {name for name, count in counts.items() if count > 1} <= HOOKS
