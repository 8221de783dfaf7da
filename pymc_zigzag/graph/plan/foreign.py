"""An operation that the tape does not know, compiled by PyTensor and called by its address. Only it is any slower."""

from functools import cached_property

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.blocks.reasons import NO_GRADIENT
from pymc_zigzag.graph.compile.c_function import NativeFunction
from pymc_zigzag.graph.tensors.analysis import Facts, evaluate
from pymc_zigzag.graph.tensors.ops import is_tensor, real, rebuild, spelling
from pymc_zigzag.jit.calls import Call
from pymc_zigzag.sweep.algebra.operations import RoutineBuffers
from pymc_zigzag.sweep.errors import NoPlanError
from pymc_zigzag.sweep.tape.by_address import AddressedCall


def operands_of(facts: Facts, variable: Variable) -> list[Variable]:
    """The nearest dense tensors through which the parameters enter it."""
    found: list[Variable] = []
    for operand in filter(facts.leaves, variable.owner.inputs):
        if not is_tensor(operand) and operand.owner is None:
            raise NoPlanError(f"the density has a random draw, a sparse matrix or a varying shape, in {variable}")
        found += [operand] if is_tensor(operand) else operands_of(facts, operand)
    return list(dict.fromkeys(found))


class ForeignRoutine:
    """From the `operands_of` a variable, raveled and joined, to its entries. It is compiled when first linked."""

    def __init__(self, facts: Facts, variable: Variable) -> None:
        operands = operands_of(facts, variable)
        ends = np.cumsum([0, *map(facts.size, operands)]).tolist()
        self._size = facts.size(variable)
        self._flat = pt.tensor("flat", shape=(ends[-1],), dtype="float64")
        self._adjoints = pt.tensor("adjoints", shape=(self._size,), dtype="float64")
        pieces = {
            operand: operand.type.filter_variable(
                self._flat[start:end].reshape(facts.shape(operand)).astype(operand.dtype)
            )
            for operand, start, end in zip(operands, ends, ends[1:], strict=False)
        }
        self._results = real(rebuild([variable], pieces)[0]).ravel()
        try:
            total = (self._results * self._adjoints).sum()
            self._gradient = pytensor.grad(total, self._flat, disconnected_inputs="ignore")
        except NO_GRADIENT:
            raise NoPlanError(f"the parameters pass through `{spelling(variable)}`, which has no gradient") from None

    def evaluate(self, operands: np.ndarray) -> np.ndarray:
        try:
            return evaluate([self._results], {self._flat: operands})[0]
        except (ArithmeticError, IndexError, ValueError, AssertionError):
            return np.full(self._size, np.nan)

    @cached_property
    def _forward(self) -> NativeFunction:
        return NativeFunction([self._flat, self._adjoints], [self._results], self._size)

    @cached_property
    def _backward(self) -> NativeFunction:
        return NativeFunction([self._flat, self._adjoints], [self._gradient], self._flat.type.shape[0])

    def forward(self, buffers: RoutineBuffers) -> list[Call]:
        return [AddressedCall(lambda: self._forward.bind({}), buffers, buffers.results)]

    def backward(self, buffers: RoutineBuffers) -> list[Call]:
        return [AddressedCall(lambda: self._backward.bind({}), buffers, buffers.operand_adjoints)]
