"""The probabilities of intervals of single latents."""

import numpy as np

from pymc_zigzag.graph.tensors.ops import spread
from pymc_zigzag.jit.compiler import entry, raw
from pymc_zigzag.jit.elementary import absolute
from pymc_zigzag.jit.normal import CHUNK
from pymc_zigzag.jit.simd import WIDTH, if_below, load, minimum, store
from pymc_zigzag.jit.tails import NEAR, near_tail
from pymc_zigzag.prediction.covariances import StandardDeviations
from pymc_zigzag.prediction.linear import LatentLaw, LinearLatents
from pymc_zigzag.prediction.regions.intervals import IntervalRegions

_LEAST_SD = 1e-150  # in place of none


class IntervalChances:
    """From the latents' law in a draw to each entry's probability of each category, given nothing."""

    def __init__(self, latents: LinearLatents, regions: IntervalRegions) -> None:
        self._regions = regions
        self._deviations = StandardDeviations(latents)
        self._set_of_edges = np.array(spread(regions.edge_shape, regions.latent_shape))

    def __call__(self, law: LatentLaw, chances: np.ndarray) -> bool:
        """Fill `chances`, which has a row for each entry. This rule always serves."""
        edges = self._regions.edges(law.cuts)
        edges = np.array(edges.reshape(-1, edges.shape[-1]), float)
        sd = self._deviations(law).clip(_LEAST_SD)
        _each_entry(law.mean, sd, edges, self._set_of_edges, np.zeros((4, CHUNK)), chances)
        return True


@entry
def _each_entry(
    mean: np.ndarray, sd: np.ndarray, edges: np.ndarray, which: np.ndarray, scratch: np.ndarray, chances: np.ndarray
) -> None:
    """The distribution function is a step plus a signed tail. Differenced apart, those keep the tails' digits."""
    steps, tails, last_steps, last_tails = raw(scratch[0]), raw(scratch[1]), raw(scratch[2]), raw(scratch[3])
    for start in range(0, len(mean), CHUNK):
        count = min(CHUNK, len(mean) - start)
        for i in range(count):
            last_steps[i] = last_tails[i] = 0.0
        for edge in range(edges.shape[1]):
            for i in range(count):
                tails[i] = edges[which[start + i], edge] - mean[start + i]
                steps[i] = sd[start + i]
            for i in range(0, count, WIDTH):
                score = load(tails, i) / load(steps, i)
                tail = if_below(NEAR, absolute(score), 0.0, near_tail(minimum(absolute(score), NEAR)))
                # A latent without noise that lies on a cutpoint has not passed it.
                tail = if_below(2 * _LEAST_SD, load(steps, i), tail, 0.0)
                store(steps, i, if_below(score, 0.0, 0.0, 1.0))
                store(tails, i, if_below(score, 0.0, tail, 0.0 - tail))
            for i in range(count):
                chances[start + i, edge] = max((steps[i] - last_steps[i]) + (tails[i] - last_tails[i]), 0.0)
                last_steps[i] = steps[i]
                last_tails[i] = tails[i]
        for i in range(count):
            chances[start + i, edges.shape[1]] = (1.0 - last_steps[i]) - last_tails[i]
