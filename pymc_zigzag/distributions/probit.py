"""Binary and ordinal outcomes: each is the number of cutpoints below its latent."""

import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.cutpoints import Cutpoints, read_cutpoints
from pymc_zigzag.distributions.data.containers import Data
from pymc_zigzag.distributions.data.coordinates import Dims
from pymc_zigzag.distributions.outcomes import CategoryRV
from pymc_zigzag.distributions.symbolic import TensorLike, as_real_tensor, check_broadcast, present_shape
from pymc_zigzag.distributions.wiring.attach import Outcome, latent_axes, latent_layout, observe_latent, title
from pymc_zigzag.distributions.wiring.own_latent import GaussianRows, ShapeLike, attach_with_latent


class MultivariateProbit:
    """Correlated binary or ordinal outcomes: each is the number of cutpoints below a Gaussian latent.

    Adds the observed variable `name` and the free variable `f"{name}_latent"`, which `pm.sample()` gives to
    `ZigzagGibbs`. Posterior predictive draws come from fresh latents.

    Parameters
    ----------
    name : str
        The name of the observed variable.
    mu : tensor_like
        The latents' means. The last axis runs over items, and the others over rows.
    cov, chol : tensor_like
        The covariance between items or its lower Cholesky factor: one matrix, or one for each row. Outcomes say
        nothing about a latent's scale, so this is usually a correlation matrix: see `CorrelationFactor`.
    observed : array_like, data frame or pm.Data, optional
        Categories coded from 0, booleans or ordered categoricals. NaN, None, `pd.NA` and masked entries are missing.
        Columns are matched by name to the coordinates of the last dimension.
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
    ...     zz.MultivariateProbit("y", x @ beta, chol=zz.CorrelationFactor("R", 3), observed=outcomes)
    ...     idata = pm.sample()
    """

    def __new__(
        cls,
        name: str,
        mu: TensorLike = 0.0,
        cov: TensorLike | None = None,
        *,
        chol: TensorLike | None = None,
        observed: Data | None = None,
        cutpoints: Cutpoints = 0.0,
        rowcov: TensorLike | None = None,
        dims: Dims = None,
        shape: ShapeLike = None,
        initval: TensorLike | None = None,
    ) -> Variable:
        part = title(cls.__name__, name)
        rows = GaussianRows(mu, cov, chol, rowcov, dims, shape)
        layout = rows.layout(observed)
        cutpoints, levels = read_cutpoints(part, cutpoints, layout)
        outcome = Outcome(cls.__name__, name, CategoryRV, [cutpoints, pt.constant(levels)], layout)
        data = outcome.read(observed)
        draw = rows.draw(part, layout, like=[] if data is None else [data])
        check_broadcast(part, "`cutpoints`", levels.shape, present_shape(draw))
        return attach_with_latent(outcome, draw, data, dims, initval)


class Threshold:
    """Binary or ordinal outcomes of a latent of your own: each is the number of cutpoints below its latent.

    `pm.sample()` gives the latent to `ZigzagGibbs`. Posterior predictive draws redraw the latent. Where it is an
    expression, they redraw the variables that belong to single rows, and keep those that rows share.

    Parameters
    ----------
    name : str
        The name of the observed variable.
    latent : TensorVariable
        A Gaussian variable, some of its entries, or an expression that is linear in Gaussian variables. With free
        cutpoints prefer the first two: the latents then move along with the cutpoints.
    observed : array_like, data frame or pm.Data, optional
        Outcomes in the latent's shape, as for `MultivariateProbit`.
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

    def __new__(
        cls,
        name: str,
        latent: TensorLike,
        *,
        observed: Data | None = None,
        cutpoints: Cutpoints = 0.0,
        dims: Dims = None,
    ) -> Variable:
        part = title(cls.__name__, name)
        latent = as_real_tensor(latent)
        axes = latent_axes(latent, dims)
        layout = latent_layout(CategoryRV, axes, observed, entries_are_rows=True)
        cutpoints, levels = read_cutpoints(part, cutpoints, layout)
        check_broadcast(part, "`cutpoints`", levels.shape, present_shape(latent))
        outcome = Outcome(
            cls.__name__, name, CategoryRV, [cutpoints, pt.constant(levels)], layout, entries_are_rows=True
        )
        return observe_latent(outcome, latent, observed, dims, axes)
