"""What a table of outcomes says of their latents. Read `base.py` first; the other files serve one kind of outcome."""

from pymc_zigzag.distributions.outcomes import CategoryRV, CensoredRV, ChoiceRV, OutcomeRV, RankingRV
from pymc_zigzag.graph.tensors.ops import Shape
from pymc_zigzag.prediction.regions.base import Regions
from pymc_zigzag.prediction.regions.intervals import CategoryRegions, CensoredRegions
from pymc_zigzag.prediction.regions.orders import ChoiceRegions, RankingRegions
from pymc_zigzag.prediction.subject import Subject

_BY_OUTCOME: dict[type[OutcomeRV], type[Regions]] = {
    CategoryRV: CategoryRegions,
    CensoredRV: CensoredRegions,
    ChoiceRV: ChoiceRegions,
    RankingRV: RankingRegions,
}


def regions_of(subject: Subject, latent_shape: Shape) -> Regions:
    return _BY_OUTCOME[type(subject.op)](subject, latent_shape)
