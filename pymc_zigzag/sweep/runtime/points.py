"""Between PyMC's points and the sweep's state."""

import numpy as np

from pymc_zigzag.jit.calls import Call, CallSequence, nested
from pymc_zigzag.jit.simd import aligned_zeros
from pymc_zigzag.sweep.algebra.design import Design
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.recorder import Registers, joined
from pymc_zigzag.sweep.algebra.sparse_runs import Weights
from pymc_zigzag.sweep.runtime.shared_products import SharedProducts
from pymc_zigzag.sweep.runtime.thread_pool import ThreadPool
from pymc_zigzag.sweep.structure import UNIT, Structure
from pymc_zigzag.sweep.tape.program import Tape

_FIRST = 2  # the point's place


class Points:
    """A point is θ, the given variables and the block's values. `reading` and `writing` are lists of calls.

    One vector holds the remainder, the log Jacobian, the point, a 1, and the taped variables in their own space.
    """

    def __init__(
        self, structure: Structure, place: np.ndarray, inputs: Registers, state: np.ndarray, pool: ThreadPool
    ) -> None:
        """The `state` holds the values of the `inputs`, and then each coordinate at its `place`."""
        self._structure = structure
        self._inputs = inputs
        self._state = state
        self._pool = pool
        self._held = joined([structure.parameters, structure.given])
        self._in_state = np.r_[: structure.parameters.size, inputs.size - structure.given.size : inputs.size]
        translation = structure.translation
        self._direct = (
            _FIRST + self._held.size + translation.values.size
        )  # where the variables start that are not taped
        self._one = self._direct + translation.size - translation.own.size
        self._vector = aligned_zeros(self._one + 1 + translation.own.size)
        self._vector[_FIRST : self._one] = np.nan
        self._vector[self._one] = 1
        self.point = self._vector[_FIRST : self._one]
        self.reading = self._reading(inputs.size + place)
        self.writing = self._writing(inputs.size + place)

    @property
    def remainder(self) -> float:
        """After `writing`, like the next."""
        return self._vector[0]

    @property
    def log_jacobian(self) -> float:
        """From the coordinates to PyMC's space."""
        return self._vector[1]

    def _weighted(self, products: list[Call], weights: Weights, inputs: Registers, source: np.ndarray) -> list[Call]:
        """The products, after the calls that find their weights."""
        values = np.ones(weights.registers.size)
        finding = Tape(self._structure.recorder, inputs, weights.registers).forward(source, values) * (values.size > 1)
        return [nested(CallSequence([*finding, *weights.folding, *products], values))]

    def _reading(self, places: np.ndarray) -> list[Call]:
        translation = self._structure.translation
        taped = translation.own.size
        sources = np.r_[self._one + 1 : self._one + 1 + taped, self._direct : self._one]
        copies = Linear.of(np.r_[self._in_state, places[UNIT]], np.r_[_FIRST : _FIRST + self._held.size, self._one])
        matrix = Design.join([Design(copies), translation.projection.renumbered(sources).moved(places)])
        weights = Weights()
        products = SharedProducts(self._pool, weights, gap=1)
        filling = products.product(matrix, self._vector, self._state, self._inputs.size + self._structure.size)
        tape = Tape(self._structure.recorder, joined([self._held, translation.values]), translation.own_from_values)
        transforming = tape.forward(self.point, self._vector[self._one + 1 :]) if taped else []
        return [*transforming, *self._weighted([filling], weights, self._held, self.point)]

    def _writing(self, places: np.ndarray) -> list[Call]:
        structure = self._structure
        translation = structure.translation
        held = self._held.size
        taped = translation.own.size
        own, direct = translation.embedding.renumbered(places).parted(np.array([0, taped, translation.size]))
        own = Design.join([Design(Linear.of(np.arange(held), self._in_state)), own.shifted(held)])
        known = aligned_zeros(held + taped)
        weights = Weights()
        products = SharedProducts(self._pool, weights, gap=1)
        filling = [
            products.product(own, self._state, known, known.size),
            products.product(
                direct.shifted(-taped), self._state, self._vector[self._direct :], translation.size - taped
            ),
        ]
        outputs = joined([structure.remainder, translation.log_jacobian, self._held, translation.values_from_own])
        tape = Tape(structure.recorder, joined([self._held, translation.own]), outputs)
        return [*self._weighted(filling, weights, self._inputs, self._state), *tape.forward(known, self._vector)]
