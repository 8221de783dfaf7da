"""Exact draws of the fresh variables, given that the latents are within some limits.

Let d be the fresh variables' deviations, with covariance C, and w = S d the quantities that the limits bound. Then
d less its regression on w is independent of w, and so of the limits. An exact draw is therefore d' + C Sᵀ (S C Sᵀ)⁻¹
(w - S d'), for d' from the prior and w from its own truncated Gaussian (Matheron's rule).
"""

import numpy as np

from pymc_zigzag.errors import UnsupportedModelError
from pymc_zigzag.graph.compile.numba_backend import Point
from pymc_zigzag.jit.random import new_seed
from pymc_zigzag.prediction.batches import in_batches
from pymc_zigzag.prediction.dependence import Dependence
from pymc_zigzag.prediction.linear import ChannelLaw, LatentLaw, LinearLatents
from pymc_zigzag.prediction.sources import Source
from pymc_zigzag.tilting.envelope import MOST_COORDINATES, TiltingError
from pymc_zigzag.tilting.many_draws import pulls_into

_REFIT = "Give fewer known outcomes, or refit with the unknown ones missing, and read their latents from the posterior."


class Deviations:
    """Of all sources, given a vector of limits."""

    def __init__(self, latents: LinearLatents, limits: np.ndarray) -> None:
        self._latents = latents
        groups = Dependence(latents).groups(limits)
        if (most := np.bincount(groups).max(initial=0)) > MOST_COORDINATES:
            raise UnsupportedModelError(
                f"{most:,} known outcomes of {latents.names} depend on each other, and exact draws can be given at "
                f"most {MOST_COORDINATES:,}. {_REFIT}"
            )
        self._batches = in_batches(latents, groups, limits)

    def draw(self, law: LatentLaw, rng: np.random.Generator) -> Point:
        size = self._latents.size
        channels = list(zip(self._latents.channels, law.channel_laws, strict=True))
        priors = [_from_prior(source, numbers, rng) for (source, _), numbers in channels]
        free = np.zeros(size)
        for ((_, slopes), numbers), prior in zip(channels, priors, strict=True):
            free += np.bincount(slopes.rows, numbers.slopes * prior.take(slopes.columns), size)
        pull = self._pull(law, free, rng)
        drawn = {}
        for ((source, slopes), numbers), prior in zip(channels, priors, strict=True):
            own = np.bincount(slopes.columns, numbers.slopes * pull[slopes.rows], prior.size).reshape(prior.shape)
            drawn[source.deviation.name] = prior + _transformed(own, source, numbers.cov, numbers.rowcov)
        return drawn

    def _pull(self, law: LatentLaw, free: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """p such that the centred latents `free`, plus their covariance times p, are a draw within the limits."""
        pull = np.zeros(free.size)
        for batch in self._batches:
            try:
                pull += batch.pulled_back(pulls_into(batch(law), batch.values(free), new_seed(rng)), free.size)
            except TiltingError as error:
                raise UnsupportedModelError(
                    f"Cannot draw exactly given the known outcomes of {self._latents.names}: {error}. They contradict "
                    f"each other, or are too many. {_REFIT}"
                ) from None
        return pull


def _from_prior(source: Source, numbers: ChannelLaw, rng: np.random.Generator) -> np.ndarray:
    if numbers.chol is None or not np.isfinite(numbers.chol).all():
        raise ValueError(f"The covariance of {source.owner} is NaN or not positive definite.")
    return _transformed(rng.standard_normal(source.deviation.type.shape), source, numbers.chol, numbers.rowchol)


def _transformed(table: np.ndarray, source: Source, matrices: np.ndarray, left: np.ndarray | None) -> np.ndarray:
    """Each row times its matrix, and then the whole times `left`."""
    table = table @ matrices[0].T if len(matrices) == 1 else np.einsum("nij,nj->ni", matrices[source.which], table)
    return table if left is None else left @ table
