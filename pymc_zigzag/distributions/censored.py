"""Gaussian measurements, of which some are known only to lie beyond a limit."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.data.arranging import arrange
from pymc_zigzag.distributions.data.codes import as_floats
from pymc_zigzag.distributions.data.containers import Data
from pymc_zigzag.distributions.data.coordinates import Dims
from pymc_zigzag.distributions.data.layout import Slots
from pymc_zigzag.distributions.outcomes import CensoredRV
from pymc_zigzag.distributions.symbolic import (
    TensorLike,
    as_real_tensor,
    check_broadcast,
    present_shape,
    present_value,
    require_fixed,
)
from pymc_zigzag.distributions.wiring.attach import Outcome, title
from pymc_zigzag.distributions.wiring.own_latent import GaussianRows, ShapeLike, attach_with_latent

_WHY_FIXED = "Censoring is part of the data: give arrays or pm.Data."
_FLAGS = "Give -1 where the value is at most the record, 0 where it is the record, and 1 where it is at least that."


class CensoredMvNormal:
    """Gaussian rows whose entries are recorded as a limit when they lie beyond it: a multivariate tobit model.

    Adds the observed variable `name` and the free variable `f"{name}_latent"`: the uncensored values, which equal
    the data wherever those are not censored. `pm.sample()` gives it to `ZigzagGibbs`.

    Parameters
    ----------
    name : str
        The name of the observed variable.
    mu : tensor_like
        The means before censoring. The last axis runs over columns, and the others over rows.
    cov, chol : tensor_like
        The covariance between columns or its lower Cholesky factor: one matrix, or one for each row.
    lower, upper : array_like or pm.Data, optional
        The limits: one for all entries, for each column or for each entry. They may be infinite. A record that equals
        a limit is censored, as in `pm.Censored`.
    censored : array_like, data frame or pm.Data, optional
        Flags that say which records are censored, whatever the limits: -1 where the value is at most the record, 0
        where it is the record, and 1 where it is at least that. Predictions know nothing of them, and are censored
        only at `lower` and `upper`.
    observed : array_like, data frame or pm.Data, optional
        The records. NaN, None, `pd.NA` and masked entries are missing. Columns are matched by name to the coordinates
        of the last dimension.
    rowcov : tensor_like, optional
        A covariance between rows, as for `MultivariateProbit`.
    dims, shape : optional
        As for any PyMC variable. By default the shape follows the parameters, and then the data.
    initval : optional
        A start for the latents. None is needed.

    Examples
    --------
    >>> with pm.Model():
    ...     mean = pm.Normal("mean", shape=2)
    ...     zz.CensoredMvNormal("level", mean, cov, observed=[[0.5, 1.3], [0.9, 0.2]], censored=[[-1, 0], [0, -1]])
    """

    def __new__(
        cls,
        name: str,
        mu: TensorLike = 0.0,
        cov: TensorLike | None = None,
        *,
        chol: TensorLike | None = None,
        lower: TensorLike | None = None,
        upper: TensorLike | None = None,
        censored: Data | None = None,
        observed: Data | None = None,
        rowcov: TensorLike | None = None,
        dims: Dims = None,
        shape: ShapeLike = None,
        initval: TensorLike | None = None,
    ) -> Variable:
        part = title(cls.__name__, name)
        rows = GaussianRows(mu, cov, chol, rowcov, dims, shape)
        layout = rows.layout(observed, lower, upper, censored)
        limits = _read_limits(part, -np.inf if lower is None else lower, np.inf if upper is None else upper, layout)
        flags = [] if censored is None else [_read_flags(part, censored, layout)]
        outcome = Outcome(cls.__name__, name, CensoredRV, limits + flags, layout)
        data = outcome.read(observed)
        draw = rows.draw(part, layout, like=outcome.parameters if data is None else [data])
        for argument, tensor in zip(["`lower`", "`upper`", "`censored`"], outcome.parameters, strict=False):
            check_broadcast(part, argument, present_shape(tensor), present_shape(draw))
        return attach_with_latent(outcome, draw, data, dims, initval)


def _read_limits(part: str, lower: TensorLike, upper: TensorLike, layout: Slots) -> list[Variable]:
    given = {"lower": lower, "upper": upper}
    limits = {name: as_real_tensor(arrange(part, name, limit, layout)) for name, limit in given.items()}
    require_fixed(part, _WHY_FIXED, **limits)
    low, high = map(present_value, limits.values())
    for name, value in zip(limits, (low, high), strict=True):
        if np.isnan(value).any():
            raise ValueError(f"{part}: `{name}` holds NaN. An entry without a limit takes an infinite one.")
    try:
        low, high = np.broadcast_arrays(low, high)
    except ValueError:
        raise ValueError(f"{part}: `lower` has shape {low.shape}, but `upper` has shape {high.shape}.") from None
    if (empty := (low > high) | (low == np.inf) | (high == -np.inf)).any():
        raise ValueError(f"{part}: no number lies above `lower`, {low[empty][0]}, and below `upper`, {high[empty][0]}.")
    return list(limits.values())


def _read_flags(part: str, censored: Data, layout: Slots) -> Variable:
    censored = arrange(part, "censored", censored, layout)
    if isinstance(censored, Variable):
        require_fixed(part, _WHY_FIXED, censored=censored)
        flags = censored
        booleans = censored.dtype == "bool"
    else:
        flags = pt.constant(as_floats(part, censored, lambda: _FLAGS, "censored"))
        booleans = any(isinstance(flag, bool | np.bool_) for flag in np.asarray(censored, dtype=object).flat)
    if booleans:
        raise ValueError(
            f"{part}: `censored` holds booleans, which do not say on which side. {_FLAGS} For detection limits that "
            "is `-1 * flags`, and for survival times `1 * flags`."
        )
    return flags
