"""An LKJ prior on a correlation matrix, through its partial correlations.

Lewandowski, Kurowicka and Joe (2009) show that the partial correlations of a C-vine are then independent beta
variables. The Cholesky factor follows from them by a cumulative sum, so the graph is small and compiles quickly.
"""

import numbers

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.data.coordinates import Dims, mark_dims
from pymc_zigzag.distributions.symbolic import as_real_tensor, is_free, present_value
from pymc_zigzag.distributions.wiring.attach import title


class CorrelationFactor:
    """The lower Cholesky factor of a correlation matrix with an LKJ prior, the same under PyMC 5 and PyMC 6.

    Returns the factor, to be given as `chol`, and records the matrix as the deterministic `name`. The free variable
    is `f"{name}_partial"`: the partial correlations below the diagonal, row by row, scaled to lie between 0 and 1.

    Parameters
    ----------
    name : str
        The name under which the correlation matrix is recorded.
    n : int
        The number of its rows.
    eta : float or scalar tensor, default 1
        The prior's density is proportional to the determinant to the power `eta - 1`. So 1 is uniform over
        correlation matrices, and larger values favour weaker correlations.
    dims : str or pair of str, optional
        The matrix's dimensions. Given one, its columns get a dimension `f"{dims}_other"` with the same labels.

    Examples
    --------
    >>> with pm.Model(coords={"item": ["owns", "rents", "shares"]}):
    ...     chol = zz.CorrelationFactor("correlation", 3, eta=2, dims="item")
    ...     zz.MultivariateProbit("y", pm.Normal("mean", dims="item"), chol=chol, observed=outcomes)
    """

    def __new__(cls, name: str, n: int, eta: float | Variable = 1.0, dims: Dims = None) -> Variable:
        part = title(cls.__name__, name)
        if not isinstance(n, numbers.Integral) or n < 2:
            raise ValueError(f"{part}: `n` must be a whole number, 2 or more, but is {n!r}.")
        eta = as_real_tensor(eta)
        if eta.ndim or not (is_free(eta) or 0 < present_value(eta) < np.inf):
            raise ValueError(f"{part}: `eta` must be one positive number.")
        dims = _matrix_dims(part, n, dims)
        rows, columns = np.tril_indices(n, -1)
        concentration = eta + (n - 2 - columns) / 2
        share = pm.Beta(f"{name}_partial", concentration, concentration, shape=rows.size)
        places = rows * n + columns
        partial = as_real_tensor(np.eye(n).ravel())[places].set(2 * share - 1).reshape((n, n))
        # Each partial correlation leaves 1 - partial² of a row's variance to the entries on its right.
        log_left = (
            as_real_tensor(np.zeros(n * n))[places + 1].set(pt.log(2 * share) + pt.log(2 - 2 * share)).reshape((n, n))
        )
        factor = partial * pt.exp(0.5 * pt.cumsum(log_left, axis=1))
        # A diagonal that varied by rounding would get a meaningless R-hat.
        pm.Deterministic(name, pt.switch(np.eye(n, dtype=bool), 1.0, pt.dot(factor, factor.T)), dims=dims)
        mark_dims(factor, dims)
        return factor


def _matrix_dims(part: str, n: int, dims: Dims) -> tuple[str, str] | None:
    """Two distinct dimensions of length `n`, which are added to the model if need be."""
    if dims is None:
        return None
    model = pm.modelcontext(None)
    names = convert_dims(dims)
    if len(names) not in (1, 2):
        raise ValueError(f"{part}: `dims` must name one dimension or two, but is {dims!r}.")
    first = names[0]
    second = f"{first}_other" if names[-1] == first else names[-1]
    for dim in first, second:
        if dim in model.dim_lengths and (length := int(present_value(model.dim_lengths[dim]))) != n:
            raise ValueError(f"{part}: the dimension {dim!r} has length {length}, but `n` is {n}.")
    for dim in first, second:
        if dim not in model.dim_lengths:
            model.add_coord(dim, model.coords.get(first), length=n)
    return first, second
