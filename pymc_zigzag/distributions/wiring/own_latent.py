"""The Gaussian latent that `MultivariateProbit` and `CensoredMvNormal` add beside their outcome."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import convert_dims, convert_shape
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.data.arranging import arrange, arrange_start
from pymc_zigzag.distributions.data.containers import Data
from pymc_zigzag.distributions.data.coordinates import Dims, rows_axes
from pymc_zigzag.distributions.data.labelled import labelled
from pymc_zigzag.distributions.data.layout import Slots, informed, layout_of, with_observed
from pymc_zigzag.distributions.data.matrices import arrange_matrix, arrange_rowcov, item_axes
from pymc_zigzag.distributions.gaussian import gaussian, read_factor, read_mean
from pymc_zigzag.distributions.latent import LatentRV
from pymc_zigzag.distributions.symbolic import TensorLike, as_real_tensor, present_shape
from pymc_zigzag.distributions.wiring.attach import Outcome, attach, register

ShapeLike: TypeAlias = int | Variable | Sequence[int | Variable] | None


class GaussianRows(NamedTuple):
    """The user's arguments that describe the latent."""

    mu: TensorLike
    cov: TensorLike | None
    chol: TensorLike | None
    rowcov: TensorLike | None
    dims: Dims
    shape: ShapeLike

    def layout(self, observed: Data | None, *others: Data | None) -> Slots:
        """By the model's labels, or else by those of the data, the parameters and the `others`, in that order."""
        layout = with_observed(layout_of(rows_axes(self.dims, self.mu)), observed)
        layout = informed(layout, labelled(self.mu).axes, item_axes(self.cov), item_axes(self.chol))
        return informed(layout, *(labelled(other).axes for other in others))

    def draw(self, part: str, layout: Slots, like: list[Variable]) -> Variable:
        """An unregistered latent. What the parameters leave open of its shape comes from the tensors it is `like`."""
        mu = read_mean(part, arrange(part, "mu", self.mu, layout))
        cov = arrange_matrix(part, "cov", self.cov, layout)
        chol = read_factor(part, cov=cov, chol=arrange_matrix(part, "chol", self.chol, layout))
        rowcov = arrange_rowcov(part, self.rowcov, layout)
        lengths = pm.modelcontext(None).dim_lengths
        dims = convert_dims(self.dims)
        if self.shape is None and dims is not None and all(dim in lengths for dim in dims):
            return gaussian(part, mu, chol, rowcov, [lengths[dim] for dim in dims], like)
        return gaussian(part, mu, chol, rowcov, convert_shape(self.shape), like)


def attach_with_latent(
    outcome: Outcome, draw: Variable, data: Variable | None, dims: Dims, initval: TensorLike | None
) -> Variable:
    """Add the latent and its outcome. Bad data are refused first, so that an error leaves the model as it was."""
    outcome.check(data, present_shape(draw))
    initval = arrange_start(outcome.part, initval, outcome.layout)
    latent = LatentRV.build(draw, as_real_tensor(-np.inf), as_real_tensor(np.inf))
    latent = register(latent, f"{outcome.name}_latent", dims=convert_dims(dims), initval=initval)
    return attach(outcome, latent, data, dims)
