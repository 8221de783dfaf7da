"""Variables that a step sums out while it moves the rest, such as missing outcomes, and then draws afresh."""

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_zigzag.graph.compile.numba_backend import Point
from pymc_zigzag.graph.model.logp_terms import ModelTerms
from pymc_zigzag.graph.tensors.numpy_eval import Interpreter


class SummedOut:
    """These variables have no children, so their distribution given all else is the one that the model states."""

    def __init__(self, terms: ModelTerms) -> None:
        self.values = [unknown.value for unknown in terms.summed_out]
        draws = terms.facts.fold([terms.prior_draw(unknown) for unknown in terms.summed_out])
        self._draw = Interpreter(draws)
        leaves = terms.facts.leaves_of(draws)
        self._parents = [unknown.value for unknown in terms.unknowns if unknown.value in leaves]
        densities = terms.from_values([term.density for term in terms.dropped])
        self._densities = Interpreter(terms.facts.fold(densities))
        self._read = [unknown.value for unknown in terms.unknowns if unknown.value in terms.facts.leaves_of(densities)]
        self._generators = [v for v in ancestors(draws) if v.owner is None and isinstance(v.type, RandomType)]

    def log_density(self, point: Point) -> float:
        """What their own terms add to that of the other variables."""
        return sum(map(np.sum, self._densities({value: np.asarray(point[value.name]) for value in self._read})))

    def redraw(self, point: Point, rng: np.random.Generator) -> Point:
        """The point, with a fresh draw of each of these variables."""
        given = {parent: np.asarray(point[parent.name]) for parent in self._parents}
        # An operation draws from a copy of its generator, so the step's own would not advance.
        given |= {generator: np.random.default_rng(rng.integers(2**63)) for generator in self._generators}
        draws = zip(self.values, self._draw(given), strict=True)
        return point | {value.name: np.asarray(draw, value.dtype) for value, draw in draws}
