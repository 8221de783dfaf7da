"""Regions of the latents, as batches of centred boxes of about one size."""

import numpy as np

from pymc_zigzag.prediction.covariances import Covariances
from pymc_zigzag.prediction.linear import LatentLaw, LinearLatents
from pymc_zigzag.prediction.regions.base import NO_LIMIT, NOTHING, is_measured
from pymc_zigzag.sweep.algebra.labels import ranks
from pymc_zigzag.tilting.many_boxes import Boxes


class BoxBatch:
    """From the latents' law in a draw to the boxes of some regions."""

    def __init__(self, latents: LinearLatents, regions: np.ndarray, limits: np.ndarray) -> None:
        self.regions = regions  # the number of each box's
        self.limits = limits  # (box, slot)
        self._covariances = Covariances(latents, limits)
        self._fields = {name: np.ascontiguousarray(limits[name]) for name in limits.dtype.names or ()}
        self._has_differences = bool((limits["second"] != NOTHING).any())
        self._has_cuts = bool(((limits["lower_cut"] != NOTHING) | (limits["upper_cut"] != NOTHING)).any())
        self.is_measured = is_measured(limits)

    def values(self, latents: np.ndarray) -> np.ndarray:
        """What the limits bound, at these latents."""
        latents = np.append(latents, 0.0)  # for `NOTHING`
        first = latents[self._fields["first"]]
        return first - latents[self._fields["second"]] if self._has_differences else first

    def pulled_back(self, weights: np.ndarray, size: int) -> np.ndarray:
        """The transpose of `values`."""
        first, second = (
            np.bincount(self._fields[end].ravel() - NOTHING, weights.ravel(), size + 1) for end in ("first", "second")
        )
        return (first - second)[1:]

    def bounds(self, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fields = self._fields
        if not self._has_cuts:
            return fields["lower"], fields["upper"]
        cuts = np.append(cuts, 0.0)
        return fields["lower"] + cuts[fields["lower_cut"]], fields["upper"] + cuts[fields["upper_cut"]]

    def __call__(self, law: LatentLaw) -> Boxes:
        mean = self.values(law.mean)
        lower, upper = self.bounds(law.cuts)
        return Boxes(self._covariances(law.channel_laws), self._covariances.which, lower - mean, upper - mean)


def in_batches(latents: LinearLatents, regions: np.ndarray, limits: np.ndarray) -> list[BoxBatch]:
    """For a vector of limits, and the number of the region to which each belongs. Padding at most doubles a box."""
    size_class = np.ceil(np.log2(np.bincount(regions)[regions]))
    batches = []
    for chosen in (size_class == value for value in np.unique(size_class)):
        numbers, box = np.unique(regions[chosen], return_inverse=True)
        slot = ranks(box)
        table = np.full((numbers.size, slot.max() + 1), NO_LIMIT)
        table[box, slot] = limits[chosen]
        batches.append(BoxBatch(latents, numbers, table))
    return batches
