"""What a row's likelihood holds beside the Gaussian mass of its region."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.symbolic import present_value
from pymc_zigzag.errors import TargetError
from pymc_zigzag.graph import BlockReader
from pymc_zigzag.graph.compile.numba_backend import Point
from pymc_zigzag.graph.compile.program import CompiledGraph
from pymc_zigzag.graph.proof.symbolic_matrix import Matrix
from pymc_zigzag.likelihood.tables import Table
from pymc_zigzag.targets.algebra import unit_scales
from pymc_zigzag.targets.interior import interior_point


class OtherFactor:
    """The logarithm of a factor for each entry of a table. It is computed once if no parameter enters it."""

    def __init__(self, graph: Variable, latents: list[str], complete: Callable[[Point], Point] = dict) -> None:
        self._program = CompiledGraph([graph])
        self._program.refresh()
        self._complete = complete  # gives the `latents` a value
        self._known: np.ndarray | None = None
        self.parameters = [variable for variable in self._program.inputs if variable.name not in latents]

    def __call__(self, point: Point) -> np.ndarray:
        if self._known is None or self.parameters:
            point = self._complete(point)
            self._known = self._program([point[variable.name] for variable in self._program.inputs])[0].ravel()
        return self._known


def factor_of(table: Table, rvs: list[Variable], reader: BlockReader) -> OtherFactor | None:
    """For a table that constrains the block of `rvs`. None where every factor is 1."""
    if table.is_ours:
        return _jacobian(table, rvs)
    if table.is_potential:
        return None

    def inside(point: Point) -> Point:
        target, _ = reader.read(point)
        scales = unit_scales(target.precision.diagonal)
        return reader.write(point, interior_point(target.region, target.centre, scales))

    # Within the region the term's density is constant, but need not be 1: a uniform's is one over its width.
    return OtherFactor(table.expression.graph, reader.block.names, inside)


def _jacobian(table: Table, rvs: list[Variable]) -> OtherFactor | None:
    """The mass holds a measurement's density along its unit slope, and the data are in the slope's own units."""
    node = table.term.owner
    latent = table.expression
    measured = present_value(node.op.measured(latent.model.rvs_to_values[table.term], *node.inputs[2:]))
    measured = np.broadcast_to(measured, latent.shape).ravel()
    if not measured.any():
        return None
    slopes, affine = latent.slopes([rv for rv in rvs if rv in latent.inputs])
    if not (affine & (slopes.counts > 0))[measured].all():
        raise TargetError("A continuous item has to be a linear function of the latents, and no constant one.")
    slopes = slopes.keep(measured[slopes.rows])
    squares = Matrix(slopes.height, slopes.rows, slopes.columns, slopes.values * slopes.values).row_sums()
    return OtherFactor(-0.5 * pt.log(squares.tensor() + ~measured), [])
