"""One small model, respelled at random, keeps its target, its log likelihood and its predictive distribution.

Each row has a binary, an ordinal and a continuous item. The answers come from SciPy and from NumPy's own draws.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from checks import assert_mean
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats
from traces import log_likelihood, predict, trace

import pymc_zigzag as zz
from pymc_zigzag.graph import BlockReader, find_blocks
from pymc_zigzag.graph.compile import program

ITEMS = ["binary", "ordinal", "measured"]
CUTPOINTS = [[0.0], [-0.5, 0.5], None]
COV = np.array([[1.0, 0.6, -0.3], [0.6, 1.2, 0.2], [-0.3, 0.2, 0.8]])
BETA = np.array([0.5, -0.4, 0.8])
X = np.array([[1.0], [-1.0], [0.3]])  # as many rows as items, so that no shape tells them apart
LATENT = np.array([[0.7, -0.9, 0.4], [-0.3, 0.1, -1.1], [0.2, 1.4, 0.6]])
ALL = np.arange(3)

pytestmark = [pytest.mark.usefixtures("interpreted"), pytest.mark.filterwarnings("ignore:.*runs from")]


@pytest.fixture(scope="module", autouse=True)
def never_compiled():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(program, "MAX_INTERPRETED", 10**6)
        yield


class Spelling(NamedTuple):
    noise: str
    rows: list  # the order in which the variables hold them
    items: list  # likewise
    scale: list  # of each item's variable
    joined: bool  # from a variable for the first row and one for the others
    split: str
    columns: list | None  # the order of a data frame's, if the data come as one
    missing: list
    later: bool  # whether pm.observe brings the data


spellings = st.builds(
    Spelling,
    st.sampled_from(["centred", "non-centred", "transposed", "chained"]),
    st.permutations(range(3)),
    st.permutations(range(3)),
    st.lists(st.sampled_from([1.0, -2.0, 0.1]), min_size=3, max_size=3),
    st.booleans(),
    st.sampled_from(["none", "rows", "items"]),
    st.none() | st.permutations(range(3)),
    st.lists(st.integers(0, 8), max_size=3),
    st.booleans(),
)


def record(latent):
    ordinal = np.searchsorted(CUTPOINTS[1], latent[..., 1])
    return np.stack([latent[..., 0] > 0, ordinal, latent[..., 2]], axis=-1)


def gaussian_rows(name, noise, mean, fitted_mean, cov):
    """Rows with this mean and covariance, and the map from their value to those of their variables."""
    chol = np.linalg.cholesky(cov)
    if noise == "centred":
        return pm.MvNormal(name, mean, cov), lambda z: {name: z}
    if noise == "chained":
        slope = cov[0, 1:] / cov[0, 0]
        first = pm.Normal(f"{name}_first", mean[:, :1], chol[0, 0])
        rest = pm.MvNormal(f"{name}_rest", mean[:, 1:] + (first - mean[:, :1]) * slope, chol=chol[1:, 1:])
        return pt.concatenate([first, rest], axis=1), lambda z: {first.name: z[:, :1], rest.name: z[:, 1:]}
    if noise == "transposed":
        white = pm.Normal(name, shape=fitted_mean.T.shape)
        return mean + (chol @ white).T, lambda z: {name: np.linalg.solve(chol, (z - fitted_mean).T)}
    white = pm.Normal(name, shape=fitted_mean.shape)
    return mean + white @ chol.T, lambda z: {name: np.linalg.solve(chol, (z - fitted_mean).T).T}


def respell(spelling, data):
    """The model; the rows and items of each of its outcomes; and the map from a latent table to its point."""
    rows, items, scale = np.array(spelling.rows), np.array(spelling.items), np.array(spelling.scale)

    def stored(table, which):
        return table[which][:, items] * scale

    groups = [rows[:1], rows[1:]] if spelling.joined else [rows]
    outcomes = {
        "none": {"y": (ALL, ALL)},
        "rows": {"y": (ALL[:2], ALL), "last": (ALL[2:], ALL)},
        "items": {"y": (ALL, ALL[1:]), "first": (ALL, ALL[:1])},
    }[spelling.split]
    with pm.Model(coords={"row": ALL, "item": ITEMS}) as model:
        mean = X * pm.Normal("beta", shape=3)
        cov = COV[np.ix_(items, items)] * np.outer(scale, scale)
        pieces = [
            gaussian_rows(f"z{i}", spelling.noise, stored(mean, group), stored(X * BETA, group), cov)
            for i, group in enumerate(groups)
        ]
        latent = (pt.concatenate([tensor for tensor, _ in pieces]) / scale)[np.argsort(rows)][:, np.argsort(items)]
        latent = pm.Deterministic("latent", latent, dims=("row", "item"))
        tables = {}
        for name, (down, across) in outcomes.items():
            tables[name] = data[np.ix_(down, across)]
            if spelling.columns is not None:
                tables[name] = pd.DataFrame(data[down], columns=ITEMS).iloc[:, spelling.columns]
            observed = None if spelling.later else tables[name]
            zz.Threshold(name, latent[down][:, across], cutpoints=[CUTPOINTS[j] for j in across], observed=observed)

    def point(table):
        values = [locate(stored(table, group)) for (_, locate), group in zip(pieces, groups, strict=True)]
        return {"beta": BETA} | {name: value for found in values for name, value in found.items()}

    return pm.observe(model, tables) if spelling.later else model, outcomes, point


def row_likelihood(mean, row):
    lower = [[-np.inf, 0, -np.inf], [-np.inf, -0.5, 0.5, -np.inf]]  # by item and code; the last is for a missing one
    upper = [[0, np.inf, np.inf], [-0.5, 0.5, np.inf, np.inf]]
    codes = np.nan_to_num(row[:2], nan=-1).astype(int)
    low, high = ([edges[j][codes[j]] for j in range(2)] for edges in (lower, upper))
    centre, cov, density = mean[:2], COV[:2, :2], 0.0
    if not np.isnan(row[2]):
        slope = COV[2, :2] / COV[2, 2]
        centre = centre + slope * (row[2] - mean[2])
        cov = cov - np.outer(slope, COV[2, :2])
        density = stats.norm.logpdf(row[2], mean[2], np.sqrt(COV[2, 2]))
    return density + np.log(stats.multivariate_normal.cdf(high, centre, cov, lower_limit=low))


def assert_target(model, point, data):
    """The block's energy is the plain one, and a move leaves its region if and only if it changes a record."""
    [block] = find_blocks(model, [value for value in model.value_vars if value.name != "beta"], warn=False)
    reader = BlockReader(block)
    gaps = []
    for step in [np.zeros(9), *(size * np.eye(9)[entry] for entry in range(9) for size in (-1.5, 0.05, 1.5))]:
        table = LATENT + step.reshape(3, 3)
        target, x = reader.read(point(table))
        region = target.region
        excess = np.concatenate([region.lower - x, x - region.upper, region.A @ x - region.b])
        assert (excess.max() < 1e-9) == ((record(table) == data) | np.isnan(data)).all()
        energy = (x - target.centre) @ (target.gradient + target.gradient_at(x)) / 2
        gaps.append(energy + stats.multivariate_normal.logpdf(table - X * BETA, cov=COV).sum())
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-8)


def with_products(records):
    """Each entry, and its products with the next item's and with the next row's."""
    return np.stack([records, records * np.roll(records, 1, -1), records * np.roll(records, 1, -2)], axis=-1)


@pytest.mark.slow
@settings(max_examples=8, phases=[Phase.generate])  # shrinking would take minutes
@given(spellings)
def test_a_respelled_model_is_the_same_model(spelling):
    data = record(LATENT)
    data.flat[spelling.missing] = np.nan
    model, outcomes, point = respell(spelling, data)
    assert_target(model, point, data)

    expected = [row_likelihood(mean, row) for mean, row in zip(X * BETA, data, strict=True)]
    found = log_likelihood(model, beta=BETA)
    assert list(found) == (["y", "last"] if spelling.split == "rows" else ["y"])
    np.testing.assert_allclose(np.concatenate(list(found.values())), expected, atol=1e-3)

    drawn = predict(model, trace(250, latent=LATENT, **point(LATENT)), list(outcomes))
    replicates = np.empty((1, 250, 3, 3))
    for name, (down, across) in outcomes.items():
        replicates[..., down[:, None], across] = drawn[name]
    reference = record(X * BETA + np.random.default_rng(0).multivariate_normal(np.zeros(3), COV, (50_000, 3)))
    assert_mean(with_products(replicates), with_products(reference).mean(0), min_ess=50)
