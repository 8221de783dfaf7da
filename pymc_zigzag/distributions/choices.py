"""Choices and rankings: outcomes that show only the order of a row's latent utilities."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.data.arranging import arrange
from pymc_zigzag.distributions.data.codes import as_floats, category_axis
from pymc_zigzag.distributions.data.containers import Data
from pymc_zigzag.distributions.data.coordinates import Dims
from pymc_zigzag.distributions.data.layout import Slots, informed
from pymc_zigzag.distributions.outcomes import ChoiceRV, RankingRV, check_availability
from pymc_zigzag.distributions.symbolic import TensorLike, as_real_tensor, present_shape, present_value, require_fixed
from pymc_zigzag.distributions.wiring.attach import Outcome, latent_axes, latent_layout, observe_latent, title
from pymc_zigzag.graph.tensors.ops import Shape


class Choice:
    """The position of the largest utility in each row: a multinomial probit, when the utilities are Gaussian.

    `pm.sample()` gives the utilities to `ZigzagGibbs`, and posterior predictive draws redraw them, as for
    `Threshold`.

    Parameters
    ----------
    name : str
        The name of the observed variable.
    utilities : TensorVariable
        A Gaussian variable, or an expression that is linear in Gaussian variables. The last axis runs over the
        alternatives.
    observed : array_like, series or pm.Data, optional
        One choice for each row: a label among the coordinates of the utilities' last dimension, a position from 0, or
        a categorical with a category for each alternative. NaN, None, `pd.NA` and masked entries are missing.
    available : array_like, data frame or pm.Data, optional
        Booleans in the utilities' shape: which alternatives each row could choose from. By default all.
    dims : optional
        By default those of the utilities, without the last.

    Examples
    --------
    >>> with pm.Model(coords={"trip": range(3), "mode": ["bus", "car", "rail"]}):
    ...     u = pm.MvNormal("u", pm.ZeroSumNormal("taste", dims="mode"), cov, dims=("trip", "mode"))
    ...     zz.Choice("taken", u, observed=["car", "rail", "car"])
    """

    def __new__(
        cls,
        name: str,
        utilities: TensorLike,
        *,
        observed: Data | None = None,
        available: Data | None = None,
        dims: Dims = None,
    ) -> Variable:
        part = title(cls.__name__, name)
        utilities = as_real_tensor(utilities)
        shape = present_shape(utilities)
        parameters = [_count_alternatives(part, shape)]
        axes = latent_axes(utilities, dims)
        layout = latent_layout(ChoiceRV, axes, observed)
        if available is not None:
            parameters.append(_read_available(part, available, informed(layout, (category_axis(observed),)), shape))
        outcome = Outcome(cls.__name__, name, ChoiceRV, parameters, layout)
        return observe_latent(outcome, utilities, observed, dims, axes)


class Ranking:
    """The order of the utilities in each row, in full or for the best few: a Thurstonian model.

    `pm.sample()` gives the utilities to `ZigzagGibbs`. Posterior predictive draws redraw them, as for `Threshold`,
    and are full rankings.

    Parameters
    ----------
    name : str
        The name of the observed variable.
    utilities : TensorVariable
        As for `Choice`.
    observed : array_like, data frame or pm.Data, optional
        Each alternative's place, in the utilities' shape: 0 for the best, then 1, and so on without ties. NaN, None,
        `pd.NA` and masked entries are below all that are ranked, so a row of nothing else is missing. Columns are
        matched by name to the coordinates of the utilities' last dimension.
    dims : optional
        By default those of the utilities.

    Examples
    --------
    >>> with pm.Model(coords={"judge": range(2), "wine": ["red", "rosé", "white"]}):
    ...     u = pm.Normal("u", pm.ZeroSumNormal("merit", dims="wine"), dims=("judge", "wine"))
    ...     zz.Ranking("place", u, observed=[[2, 0, 1], [np.nan, np.nan, 0]])
    """

    def __new__(cls, name: str, utilities: TensorLike, *, observed: Data | None = None, dims: Dims = None) -> Variable:
        utilities = as_real_tensor(utilities)
        count = _count_alternatives(title(cls.__name__, name), present_shape(utilities))
        axes = latent_axes(utilities, dims)
        outcome = Outcome(cls.__name__, name, RankingRV, [count], latent_layout(RankingRV, axes, observed))
        return observe_latent(outcome, utilities, observed, dims, axes)


def _count_alternatives(part: str, shape: Shape) -> Variable:
    if not shape or shape[-1] < 2:
        raise ValueError(f"{part}: `utilities` has shape {shape}, but needs two or more entries on its last axis.")
    return pt.constant(np.int64(shape[-1]))


def _read_available(part: str, available: Data, layout: Slots, shape: Shape) -> Variable:
    available = arrange(part, "available", available, layout)
    if isinstance(available, Variable):
        require_fixed(part, "The choice sets are part of the data: give an array or pm.Data.", available=available)
        check_availability(part, present_value(available), shape)
        return available
    values = as_floats(part, available, lambda: "Give True or False.", "available")
    check_availability(part, values, shape)
    return pt.constant(values.astype(bool))
