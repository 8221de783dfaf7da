"""The probabilities of intervals of single latents."""

import numpy as np
from scipy.special import ndtr

from pymc_zigzag.prediction.covariances import Covariances
from pymc_zigzag.prediction.linear import LatentLaw, LinearLatents
from pymc_zigzag.prediction.regions.base import limits_where
from pymc_zigzag.prediction.regions.intervals import IntervalRegions


class IntervalChances:
    """From the latents' law in a draw to each entry's probability of each category, given nothing."""

    def __init__(self, latents: LinearLatents, regions: IntervalRegions) -> None:
        self._regions = regions
        entries = regions.entries.reshape(-1, 1)
        self._variances = Covariances(latents, limits_where(np.full(entries.shape, True), first=entries))

    def __call__(self, law: LatentLaw, chances: np.ndarray) -> None:
        """Fill `chances`, whose axes are the latent's and the categories. Both tails keep their relative accuracy."""
        shape = (*self._regions.latent_shape, 1)
        sd = np.sqrt(self._variances(law.spreads).ravel())[self._variances.which].reshape(shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = self._regions.edges(law.cuts) - law.mean.reshape(shape)
            scores = distance / sd
        if not sd.all():  # a latent without noise that lies on a cutpoint has not passed it
            scores[(sd == 0) & (distance == 0)] = np.inf
        # The distribution function is a step less a signed tail. Steps and tails are differenced apart.
        is_above = scores > 0
        tails = ndtr(-abs(scores))
        np.negative(tails, out=tails, where=is_above)
        chances[..., 0] = tails[..., 0] + is_above[..., 0]
        chances[..., 1:-1] = np.diff(tails) + np.diff(is_above)
        chances[..., -1] = ~is_above[..., -1] - tails[..., -1]
