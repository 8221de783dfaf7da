"""The masses of regions within rows, together with all that is known of the rows on which those depend."""

import numpy as np
import scipy.sparse

from pymc_zigzag.errors import UnsupportedModelError
from pymc_zigzag.prediction.batches import BoxBatch, in_batches
from pymc_zigzag.prediction.linear import LatentLaw, LinearLatents
from pymc_zigzag.prediction.regions.base import is_limit
from pymc_zigzag.tilting.many_boxes import Boxes
from pymc_zigzag.tilting.masses import BUDGET, Masses

_LEAST_EIGENVALUE = 1e-12  # of a correlation matrix that is not singular


def with_other_rows(
    rows: np.ndarray, limits: np.ndarray, known: np.ndarray, informing: scipy.sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """For `RegionMasses`: each of some regions' own `limits`, and the `known` ones that are `informing` its row."""
    own, slot = np.nonzero(is_limit(limits))
    foreign = informing[rows].tocoo()
    return np.concatenate([own, foreign.row]), np.concatenate([limits[own, slot], known.ravel()[foreign.col]])


class RegionMasses:
    """From the latents' law in a draw to the log masses of `count` regions. A measurement counts with its density."""

    def __init__(self, latents: LinearLatents, count: int, regions: np.ndarray, limits: np.ndarray) -> None:
        """`limits` is a vector, and `regions` says to which each belongs."""
        self._names = latents.names
        self._count = count
        self._batches = in_batches(latents, regions, limits)
        budget = BUDGET / latents.draw_count / max(sum(batch.limits.size for batch in self._batches), 1)
        self._masses = []
        for batch in self._batches:
            pilots = [_opened(batch, law)[0] for law in latents.pilots]
            self._require_regular(pilots[0].cov)
            self._masses.append(Masses(budget * batch.limits.size, pilots))

    def _require_regular(self, cov: np.ndarray) -> None:
        scales = np.sqrt(np.diagonal(cov, axis1=1, axis2=2).clip(0))
        is_spread = np.isfinite(cov).all() and scales.all()
        if not is_spread or np.linalg.eigvalsh(cov / scales[..., None] / scales[:, None]).min() < _LEAST_EIGENVALUE:
            raise self._singular()

    def _singular(self) -> UnsupportedModelError:
        return UnsupportedModelError(
            f"The latents of {self._names} have a covariance that is singular or NaN. Each outcome needs noise of its "
            "own for this probability. Average the draws of `zz.sample_given` instead."
        )

    def __call__(self, law: LatentLaw) -> np.ndarray:
        logs = np.zeros(self._count)
        for batch, masses in zip(self._batches, self._masses, strict=True):
            boxes, empty = _opened(batch, law)
            logs[batch.regions] = masses(boxes)
            logs[batch.regions[empty]] = -np.inf
        if np.isnan(logs).any():
            raise self._singular()
        return logs


def _opened(batch: BoxBatch, law: LatentLaw) -> tuple[Boxes, np.ndarray]:
    """The boxes without their empty intervals, as between two equal cutpoints; and the boxes that had any."""
    boxes = batch(law)
    is_empty = (boxes.lower >= boxes.upper) & ~batch.is_measured
    if not is_empty.any():
        return boxes, np.zeros(0, int)
    boxes.lower[is_empty] = -np.inf
    boxes.upper[is_empty] = np.inf
    return boxes, np.flatnonzero(is_empty.any(1))
