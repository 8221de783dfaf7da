"""Hold a block against PyMC's own log density, run by PyTensor's Python back end with no rewriting of ours."""

import numpy as np
import pytensor
import pytest
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.math import Sum

from pymc_zigzag.graph import BlockReader, find_blocks
from pymc_zigzag.graph.blocks import reader
from pymc_zigzag.graph.compile import program
from pymc_zigzag.graph.model.logp_terms import initial_point

PYTHON = Mode(linker="py", optimizer=None)
# The two rewrites without which PyMC's graphs do not run: checks are walls, and CAR sums a number along an axis.
SCALAR_SUM = node_rewriter([Sum])(
    lambda _, node: None if node.inputs[0].ndim else [node.inputs[0].astype(node.out.dtype)]
)
NEEDED = in2out(local_check_parameter_to_ninf_switch, SCALAR_SUM)
MEAN = np.array([0.3, -0.4, 0.1])
COV = np.array([[1.0, 0.6, 0.3], [0.6, 1.5, -0.2], [0.3, -0.2, 0.8]])


def start(model):
    return {variable.name: value for variable, value in initial_point(model).items()}


def only_block(model, *names, warn=False):
    values = [model.rvs_to_values[model[name]] for name in names] or None
    [block] = find_blocks(model, values, warn=warn)
    return block


def dense(target):
    return np.stack([target.precision @ unit for unit in np.eye(target.centre.size)])


def energy(target, x):
    step = x - target.centre
    return target.gradient @ step + step @ (target.precision @ step) / 2


def contains(region, x):
    return (region.lower <= x).all() and (x <= region.upper).all() and (region.A @ x <= region.b).all()


def assert_agrees(model, block, *, jacobian=False, reader=None, walls=None, **given):
    """At random points, the region is where the model has mass, and the log densities differ by a constant.

    A point outside a transform's range is one that does not survive being written and read back.
    """
    rng, reader = np.random.default_rng(1), reader or BlockReader(block)
    graph = clone_replace(model.logp(jacobian=jacobian))
    graph = rewrite_graph(graph, include=[], custom_rewrite=NEEDED)
    logp = pytensor.function(model.value_vars, graph, mode=PYTHON, on_unused_input="ignore")
    point = {k: v + rng.uniform(-0.3, 0.3, v.shape) if v.dtype == float else v for k, v in start(model).items()} | given
    point = {name: np.asarray(value) for name, value in point.items()}
    region = (target := reader.read(point)[0]).region
    gaps, outside = [], 0
    for trial in range(600):
        x = rng.normal(size=region.lower.size) * rng.choice([0.3, 1, 3])
        if trial % 2:  # random points seldom satisfy many bounds
            x = np.where(x < region.lower, 2 * region.lower - x, np.where(x > region.upper, 2 * region.upper - x, x))
        x = np.where(region.free, x, region.lower)
        inside = contains(region, x)
        if (len(gaps) if inside else outside) >= 12:
            continue
        moved = reader.write(point, x)
        with np.errstate(all="ignore"):
            density = logp(**moved) if np.allclose(reader.read(moved)[1], x, atol=1e-9) else -np.inf
        assert inside == (density > -9000), f"at {x} the log density is {density}"
        outside += not inside
        gaps += [density + energy(target, x)] * int(inside)
    assert len(gaps) >= 3
    assert walls is None or walls == (outside > 0)
    np.testing.assert_allclose(gaps, gaps[0], rtol=0, atol=1e-6)
    return target


@pytest.fixture(autouse=True)
def no_compilation(monkeypatch, interpreted):
    """Neither of inner graphs nor of readers, in the modules that import this."""
    monkeypatch.setattr(program, "MAX_INTERPRETED", 10**6)
    monkeypatch.setattr(reader, "TOY", np.inf)
    with pytensor.config.change_flags(cxx=""):
        yield
