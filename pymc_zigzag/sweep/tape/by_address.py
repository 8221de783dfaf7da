"""A call to a function that is compiled elsewhere, and known by the handle of `jit/foreign.py`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit import foreign
from pymc_zigzag.jit.calls import Call, record_at
from pymc_zigzag.jit.compiler import Buffer, entry
from pymc_zigzag.sweep.algebra.operations import RoutineBuffers

_CALL_COST = 1000  # rough nanoseconds
_ENTRY_COST = 20


class _Addressed(NamedTuple):
    handle: int
    operands: Buffer
    adjoints: Buffer  # of the results
    into: Buffer
    size: int


@entry
def _call_by_address(pointer: Buffer, weights: Buffer) -> None:
    job = record_at(pointer)
    if not foreign.call(job.handle, (job.operands, job.adjoints, job.into)):
        for i in range(job.size):
            job.into[i] = math.nan


class AddressedCall(Call):
    """The function reads the operands and the results' adjoints. `find_handle` may compile it."""

    def __init__(self, find_handle: Callable[[], int], buffers: RoutineBuffers, into: np.ndarray) -> None:
        record = _Addressed(0, buffers.operands, buffers.result_adjoints, into, into.size)
        super().__init__(_call_by_address, record, _CALL_COST + _ENTRY_COST * (buffers.operands.size + into.size))
        self._find_handle = find_handle

    def link(self) -> tuple[int, int]:
        self.fields["handle"] = self._find_handle()
        return super().link()
