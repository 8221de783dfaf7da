"""What a register can be computed by: an operation on one or two others, or a routine on a whole array of them."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from pymc_zigzag.jit.calls import Call

(
    ADD,
    MULTIPLY,
    DIVIDE,
    POWER,
    MAXIMUM,
    LESS,
    EQUAL,
    KEEP,  # the left operand if the right one is not zero, and otherwise zero
    EXP,
    EXPM1,
    LOG,
    LOG1P,
    SQRT,
    ABS,
    FLOOR,
    SIN,
    ARCTAN,
    TANH,
    SOFTPLUS,
    ERFC,
    ERFCX,
    LOG_GAMMA,
    ARCSIN,
    ARCSINH,
    ERFCINV,
) = range(25)
# In place of an operation: a register may be one of these, or one of a routine's results. Tapes add sums of multiples.
CONSTANT, INPUT, ROUTINE, LINEAR = range(-1, -5, -1)

NUMPY: dict[int, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    ADD: np.add,
    MULTIPLY: np.multiply,
    DIVIDE: np.divide,
    POWER: np.power,
    MAXIMUM: np.maximum,
    LESS: np.less,
    EQUAL: np.equal,
    KEEP: lambda x, y: np.where(y != 0, x, 0.0),
    EXP: lambda x, _: np.exp(x),
    EXPM1: lambda x, _: np.expm1(x),
    LOG: lambda x, _: np.log(x),
    LOG1P: lambda x, _: np.log1p(x),
    SQRT: lambda x, _: np.sqrt(x),
    ABS: lambda x, _: np.abs(x),
    FLOOR: lambda x, _: np.floor(x),
    SIN: lambda x, _: np.sin(x),
    ARCTAN: lambda x, _: np.arctan(x),
    TANH: lambda x, _: np.tanh(x),
    SOFTPLUS: lambda x, _: np.logaddexp(0, x),
    ERFC: lambda x, _: special.erfc(x),
    ERFCX: lambda x, _: special.erfcx(x),
    LOG_GAMMA: lambda x, _: special.gammaln(x),
    ARCSIN: lambda x, _: np.arcsin(x),
    ARCSINH: lambda x, _: np.arcsinh(x),
    ERFCINV: lambda x, _: special.erfcinv(x),
}


class RoutineBuffers(NamedTuple):
    """Flat arrays. The way back fills `operand_adjoints`, and may spoil `result_adjoints`."""

    operands: np.ndarray
    results: np.ndarray
    operand_adjoints: np.ndarray
    result_adjoints: np.ndarray


class Routine(Protocol):
    """A function from one flat array to another, such as a factorisation. Where it fails, its results are NaN."""

    def evaluate(self, operands: np.ndarray) -> np.ndarray: ...

    def forward(self, buffers: RoutineBuffers) -> list[Call]: ...

    def backward(self, buffers: RoutineBuffers) -> list[Call]: ...
