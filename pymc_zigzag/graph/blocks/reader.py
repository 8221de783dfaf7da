"""At each draw: from PyMC's point to a target and a position, and back."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from pytensor.graph.basic import Variable

from pymc_zigzag.errors import RegionError, TargetError, UnsupportedModelError
from pymc_zigzag.graph.blocks.block import Block
from pymc_zigzag.graph.blocks.ordering import Arrays
from pymc_zigzag.graph.compile.numba_backend import Point
from pymc_zigzag.graph.compile.program import CompiledGraph
from pymc_zigzag.graph.tensors.analysis import Facts
from pymc_zigzag.graph.tensors.numpy_eval import Value
from pymc_zigzag.graph.tensors.ops import Shape
from pymc_zigzag.targets.precision import Precision
from pymc_zigzag.targets.target import Region, Target

TOY = 200  # a block with fewer entries is a toy, whose functions are seldom worth compiling
_FAR = 700.0  # stands for an infinite transformed value; its exponential is still a number


class BlockReader:
    """Turns PyMC's point into a block's target and position, and a new position back into a point.

    This runs at every draw, so it keeps the last target and rebuilds only the parts whose inputs have changed.
    """

    def __init__(self, block: Block, calls: float = math.inf) -> None:
        """`calls` is how often it will read a new point, if that is known."""
        self.block = block
        graphs = block.arrays.flat()
        self._arrays = CompiledGraph(
            [*graphs, *(guard.holds for guard in block.guards)], toy=block.size < TOY, calls=calls
        )
        self._backward = CompiledGraph(block.backward, calls=calls)
        self._forward = CompiledGraph(block.forward, calls=calls)
        self._positions = Arrays.from_flat(range(len(graphs)))  # of each array among the outputs of `_arrays`
        self._guards = list(enumerate(block.guards, len(graphs)))
        self._input_names = [variable.name for variable in self._arrays.inputs]
        self._precision_needs = Facts({}).leaves_of(block.arrays.precision)
        self._region_needs = Facts({}).leaves_of(block.arrays.region)
        self._precision_inputs = [i for i, v in enumerate(self._arrays.inputs) if v in self._precision_needs]
        self._region_inputs = [i for i, v in enumerate(self._arrays.inputs) if v in self._region_needs]
        self._varying_energy = [i for i in self._positions.energy if i in self._arrays.varying]
        ends = np.cumsum([0, *map(math.prod, block.shapes)]).tolist()
        self._slices = list(map(slice, ends, ends[1:]))
        self._in_order = np.array_equal(block.layout.places, np.arange(block.layout.length))
        self._is_untransformed = all(v is value for v, value in zip(block.variables, block.values, strict=True))
        self.reset()

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_data": None, "_precision": None, "_region": None, "_target": None}

    def reset(self) -> None:
        """Forget the last target and the data."""
        self._data: dict[Variable, Value] | None = None  # as they were when last read
        self._last_inputs = [b""] * len(self._input_names)
        self._precision: Precision | None = None
        self._region: Region | None = None
        self._target: Target | None = None

    def read(self, point: Point) -> tuple[Target, np.ndarray]:
        """The block's `target`, and its position, which may be anywhere or NaN."""
        return self.target(point), self._position(point)

    def target(self, point: Point) -> Target:
        """The block's distribution given the rest of the point.

        The target, its precision and its region are the very same objects for as long as their inputs are unchanged.
        """
        self.read_data()
        inputs = [np.asarray(point[name]) for name in self._input_names]
        now = [value.tobytes() for value in inputs]
        last = self._last_inputs
        if now != last:
            self._last_inputs = now
            self._target = None
            if any(now[i] != last[i] for i in self._precision_inputs):
                self._precision = None
            if any(now[i] != last[i] for i in self._region_inputs):
                self._region = None
        if self._target is None:
            self._target = self._build(inputs)
        return self._target

    def write(self, point: Point, x: np.ndarray) -> Point:
        """A new point, with the block at x."""
        block = self.block
        flat = x if self._in_order else x[block.layout.places]
        pieces = [flat[part].reshape(shape) for part, shape in zip(self._slices, block.shapes, strict=True)]
        values = [piece.copy() for piece in pieces] if self._is_untransformed else self._transformed(point, pieces)
        new = dict(point)
        for variable, value in zip(block.values, values, strict=True):
            new[variable.name] = value
        return new

    def read_data(self) -> None:
        """Take in whatever `pm.set_data` has replaced, or refuse it if the proof relied on it."""
        block = self.block
        if self._data is None:
            changed = list(block.data_shapes)
        elif not (changed := [data for data, value in self._data.items() if data.container.storage[0] is not value]):
            return
        for data in changed:
            require_shape(data, block.data_shapes[data])
            if data in block.pinned and not _same(data.container.storage[0], block.pinned[data]):
                raise _outdated(data, "serves as an index, a size or a sparse matrix, and has changed")
        if not self._arrays.data.isdisjoint(changed):
            self._target = None
        if not self._precision_needs.isdisjoint(changed):
            self._precision = None
        if not self._region_needs.isdisjoint(changed):
            self._region = None
        try:
            for program in (self._arrays, self._backward, self._forward):
                program.refresh()
        except np.linalg.LinAlgError as error:
            raise TargetError(f"A matrix in the model cannot be factorised ({error}). Check the covariances.") from None
        self._data = {data: data.container.storage[0] for data in block.data_shapes}
        self._unchecked = list(self._positions.energy)  # outputs that may not be finite

    def _position(self, point: Point) -> np.ndarray:
        block = self.block
        if self._is_untransformed:
            pieces = [np.asarray(point[variable.name]) for variable in block.values]
        else:
            pieces = self._backward([point[variable.name] for variable in self._backward.inputs])
        for name, piece, shape in zip(block.names, pieces, block.shapes, strict=True):
            if piece.shape != shape:
                raise UnsupportedModelError(f"{name} has shape {piece.shape}, but had {shape} when its step was made.")
        flat = np.concatenate(pieces, axis=None, dtype=float)
        if self._in_order:
            return flat
        x = np.zeros(block.layout.length)
        x[block.layout.places] = flat
        return x

    def _transformed(self, point: Point, pieces: list[np.ndarray]) -> list[np.ndarray]:
        """PyMC's value variables, from the block's variables in the space in which they are Gaussian."""
        if self._data is None:
            self.read_data()
        own = dict(zip(self.block.variables, pieces, strict=True))
        values = self._forward([own[v] if v in own else point[v.name] for v in self._forward.inputs])
        for i, variable in enumerate(self.block.values):
            if variable not in own and not np.isfinite(values[i]).all():  # on a wall, to rounding
                values[i] = np.nan_to_num(values[i], nan=-_FAR, posinf=_FAR, neginf=-_FAR)
        return values

    def _build(self, inputs: list[np.ndarray]) -> Target:
        try:
            outputs = self._arrays(inputs)
        except np.linalg.LinAlgError as error:
            raise self._invalid(inputs, f"A matrix cannot be factorised ({error}).") from None
        self._validate(inputs, outputs)
        positions = self._positions
        if self._precision is None:
            self._precision = self.block.layout.precision(*[outputs[i] for i in positions.precision])
        if self._region is None:
            self._region = self.block.layout.region(*[outputs[i] for i in positions.region])
        return Target(self._precision, outputs[positions.centre], outputs[positions.gradient], self._region)

    def _validate(self, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> None:
        """Raise unless the energy is finite and all that the proof took for granted holds."""
        for i in self._unchecked:
            if np.count_nonzero(np.isfinite(outputs[i])) < outputs[i].size:  # half the cost of `.all()`
                raise self._invalid(
                    inputs,
                    f"The mean or the precision that {', '.join(self.block.gaussian_terms)} give is NaN or infinite. "
                    "A covariance may not be positive definite, a scale may be zero, or data may hold NaN.",
                )
        for i, guard in self._guards:
            if outputs[i]:
                continue
            if guard.obstacle is not None:
                raise self._invalid(inputs, f"With the present values, in {guard.term} it {guard.obstacle.reason}.")
            message = (
                f"The region is empty: {guard.term} is -inf whatever the block's value. A bound may be NaN, "
                "or a sign of 0 may stand before `> 0` and need `>= 0`."
            )
            raise self._invalid(inputs, message, RegionError)
        self._unchecked = self._varying_energy

    def _invalid(
        self, inputs: Sequence[np.ndarray], message: str, kind: type[TargetError] = TargetError
    ) -> TargetError:
        """An error with this message, unless an input that is not finite is the plainer cause."""
        bad = [name for name, value in zip(self._input_names, inputs, strict=True) if not np.isfinite(value).all()]
        return TargetError(f"{', '.join(bad)} is NaN or infinite.") if bad else kind(message)


def require_shape(data: Variable, shape: Shape) -> None:
    """Refuse data whose shape is no longer the one that a proof relied on."""
    if (now := np.shape(data.container.storage[0])) != shape:
        raise _outdated(data, f"had shape {shape} and now has shape {now}")


def _same(value: Value, old: Value) -> bool:
    return not (value != old).nnz if scipy.sparse.issparse(value) else np.array_equal(value, old, equal_nan=True)


def _outdated(data: Variable, what: str) -> UnsupportedModelError:
    name = f"The data {data.name}" if data.name else "A dimension's length"
    return UnsupportedModelError(f"{name} {what} since the step was made. Make a new step after `pm.set_data`.")
