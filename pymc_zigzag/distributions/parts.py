"""The model parts that observe a Gaussian latent through walls."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims, convert_shape
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.answers import AnswerRV, CategoryRV, CensoredRV, ChoiceRV
from pymc_zigzag.distributions.attach import answer, check_answer, register
from pymc_zigzag.distributions.cutpoints import read_cutpoints
from pymc_zigzag.distributions.data import read
from pymc_zigzag.distributions.gaussian import gaussian
from pymc_zigzag.distributions.latent import LatentRV
from pymc_zigzag.distributions.limits import read_limits
from pymc_zigzag.distributions.symbolic import check_broadcast, present_shape, real


class MultivariateProbit:
    """Correlated binary or ordinal answers: each is the number of cutpoints below a Gaussian latent.

    Adds the observed variable `name` and the free variable `f"{name}_latent"`, which `pm.sample()` gives to
    `ZigzagNUTS`. Posterior predictive draws come from fresh latents.

    Parameters
    ----------
    name : str
        The name of the observed variable.
    mu : tensor_like
        The latents' means. The last axis runs over items, and the others over rows.
    cov, chol : tensor_like
        The covariance between items or its lower Cholesky factor: one matrix, or one for each row. Answers say
        nothing about a latent's scale, so this is usually a correlation matrix.
    observed : array_like, pandas object or pm.Data, optional
        Categories coded from 0, booleans or ordered categoricals. NaN, None, `pd.NA` and masked entries are missing.
    cutpoints : tensor_like or list, default 0
        A number or an increasing vector, for all items. For a set per item, a matrix with a row for each, or a list
        with a vector for each; None in that list marks a continuous item, whose latent is observed as it is.
        Cutpoints may be random variables.
    rowcov : tensor_like, optional
        A covariance between rows. The latents are then matrix normal, with covariance `rowcov ⊗ cov`.
    dims, shape : optional
        As for any PyMC variable. By default the shape follows the parameters, and then the data.
    initval : optional
        A start for the latents. None is needed.

    Examples
    --------
    >>> with pm.Model():
    ...     beta = pm.Normal("beta", shape=(2, 3))
    ...     zz.MultivariateProbit("y", x @ beta, cov=correlation, observed=answers)
    ...     idata = pm.sample()
    """

    def __new__(
        cls,
        name: str,
        mu: Any = 0.0,
        cov: Any = None,
        *,
        chol: Any = None,
        observed: Any = None,
        cutpoints: Any = 0.0,
        rowcov: Any = None,
        dims: Any = None,
        shape: Any = None,
        initval: Any = None,
    ) -> Any:
        part, dims = f"{cls.__name__} {name!r}", convert_dims(dims)
        cutpoints, levels = read_cutpoints(part, cutpoints)
        data = None if observed is None else read(part, observed, levels)
        draw = gaussian(part, mu, cov, chol, rowcov, _shape(dims, shape), [] if data is None else [data])
        check_broadcast(part, "`cutpoints`", levels.shape, present_shape(draw))
        parameters = [cutpoints, pt.constant(levels)]
        latent = _add_latent(part, name, CategoryRV, draw, parameters, data, dims, initval)
        return answer(cls.__name__, name, CategoryRV, latent, parameters, data, dims, whole=bool(levels.all()))


class CensoredMvNormal:
    """Gaussian rows whose entries are recorded as a limit when they lie beyond it.

    Adds the observed variable `name` and the free variable `f"{name}_latent"`: the uncensored values, which equal
    the data wherever those lie between the limits. `pm.sample()` gives it to `ZigzagNUTS`.

    Parameters
    ----------
    name : str
        The name of the observed variable.
    mu : tensor_like
        The means before censoring. The last axis runs over columns, and the others over rows.
    cov, chol : tensor_like
        The covariance between columns or its lower Cholesky factor: one matrix, or one for each row.
    lower, upper : array_like or pm.Data, optional
        The limits: one for all entries, for each column or for each entry. They may be infinite.
    observed : array_like, pandas object or pm.Data, optional
        The records. One that equals a limit is censored, as in `pm.Censored`. NaN, None, `pd.NA` and masked entries
        are missing.
    rowcov : tensor_like, optional
        A covariance between rows, as for `MultivariateProbit`.
    dims, shape : optional
        As for any PyMC variable. By default the shape follows the parameters, and then the data.
    initval : optional
        A start for the latents. None is needed.
    """

    def __new__(
        cls,
        name: str,
        mu: Any = 0.0,
        cov: Any = None,
        *,
        chol: Any = None,
        lower: Any = None,
        upper: Any = None,
        observed: Any = None,
        rowcov: Any = None,
        dims: Any = None,
        shape: Any = None,
        initval: Any = None,
    ) -> Any:
        part, dims = f"{cls.__name__} {name!r}", convert_dims(dims)
        data = None if observed is None else read(part, observed)
        like = [real(array) for array in (data, lower, upper) if array is not None]
        draw = gaussian(part, mu, cov, chol, rowcov, _shape(dims, shape), like)
        advice = "Limits of censoring are part of the data: give arrays or pm.Data."
        limits = read_limits(part, lower, upper, present_shape(draw), advice)
        latent = _add_latent(part, name, CensoredRV, draw, limits, data, dims, initval)
        return answer(cls.__name__, name, CensoredRV, latent, limits, data, dims, whole=False)


class Threshold:
    """Binary or ordinal answers to a latent of your own: each is the number of cutpoints below its latent.

    `pm.sample()` gives the latent to `ZigzagNUTS`. Posterior predictive draws redraw the latent; where it is an
    expression, they redraw those of its variables that have an entry for each row.

    Parameters
    ----------
    name : str
        The name of the observed variable.
    latent : TensorVariable
        A Gaussian variable, some of its entries, or an expression that is linear in Gaussian variables. With free
        cutpoints prefer the first two: the latents then move along with the cutpoints.
    observed : array_like, pandas object or pm.Data, optional
        Answers in the latent's shape, as for `MultivariateProbit`.
    cutpoints : tensor_like or list, default 0
        As for `MultivariateProbit`.
    dims : optional
        By default those of the latent.

    Examples
    --------
    >>> with pm.Model():
    ...     z = pm.GaussianRandomWalk("z", init_dist=pm.Normal.dist(), shape=len(rained))
    ...     zz.Threshold("rain", z, observed=rained)
    """

    def __new__(cls, name: str, latent: Any, *, observed: Any = None, cutpoints: Any = 0.0, dims: Any = None) -> Any:
        part, latent = f"{cls.__name__} {name!r}", real(latent)
        cutpoints, levels = read_cutpoints(part, cutpoints)
        data = None if observed is None else read(part, observed, levels)
        shape, parameters = present_shape(latent), [cutpoints, pt.constant(levels)]
        check_broadcast(part, "`cutpoints`", levels.shape, shape)
        check_answer(part, CategoryRV, shape, data, *parameters)
        dims = convert_dims(dims) or _dims_of(latent)
        return answer(cls.__name__, name, CategoryRV, latent, parameters, data, dims, whole=bool(levels.all()))


class Choice:
    """The index of the largest utility in each row: a multinomial probit, when the utilities are Gaussian.

    `pm.sample()` gives the utilities to `ZigzagNUTS`, and posterior predictive draws redraw them, as for `Threshold`.

    Parameters
    ----------
    name : str
        The name of the observed variable.
    utilities : TensorVariable
        A Gaussian variable, or an expression that is linear in Gaussian variables. The last axis runs over the
        alternatives.
    observed : array_like, pandas object or pm.Data, optional
        One choice for each row: an index from 0, a categorical with a category for each alternative, or a label
        among the coordinates of the utilities' last dimension. NaN, None, `pd.NA` and masked entries are missing.
    dims : optional
        By default those of the utilities, without the last.

    Examples
    --------
    >>> with pm.Model(coords={"trip": range(3), "mode": ["bus", "car", "rail"]}):
    ...     u = pm.MvNormal("u", pm.ZeroSumNormal("taste", dims="mode"), cov, dims=("trip", "mode"))
    ...     zz.Choice("taken", u, observed=["car", "rail", "car"])
    """

    def __new__(cls, name: str, utilities: Any, *, observed: Any = None, dims: Any = None) -> Any:
        part, utilities = f"{cls.__name__} {name!r}", real(utilities)
        shape, known = present_shape(utilities), _dims_of(utilities)
        if not shape or shape[-1] < 2:
            raise ValueError(f"{part}: `utilities` has shape {shape}, but needs two or more entries on its last axis.")
        labels = pm.modelcontext(None).coords.get(known[-1]) if known else None
        data = None if observed is None else read(part, observed, shape[-1], labels, ranked=False)
        parameters = [pt.constant(np.int64(shape[-1]))]
        check_answer(part, ChoiceRV, shape[:-1], data, *parameters)
        dims = convert_dims(dims) or (known and known[:-1]) or None
        return answer(cls.__name__, name, ChoiceRV, utilities, parameters, data, dims, whole=True)


def _dims_of(variable: Variable) -> tuple[str, ...] | None:
    return pm.modelcontext(None).root.named_vars_to_dims.get(variable.name)


def _shape(dims: tuple[str, ...] | None, shape: Any) -> Any:
    lengths = pm.modelcontext(None).dim_lengths
    if shape is None and dims is not None and all(dim in lengths for dim in dims):
        return tuple(lengths[dim] for dim in dims)
    return convert_shape(shape)


def _add_latent(
    part: str, name: str, link: type[AnswerRV], draw: Variable, parameters: list, data: Any, dims: Any, initval: Any
) -> Variable:
    check_answer(part, link, present_shape(draw), data, *parameters)
    latent = LatentRV.build(draw, real(-np.inf), real(np.inf))
    return register(pm.modelcontext(None), latent, f"{name}_latent", dims=dims, initval=initval)
