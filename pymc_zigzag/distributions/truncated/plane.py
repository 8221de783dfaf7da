"""The transform under which a `TruncatedMvNormal` is sampled on the plane of its equalities."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.symbolic import is_free, present_value
from pymc_zigzag.distributions.truncated.parameters import Form, Parameters, without_unit_axes
from pymc_zigzag.distributions.truncated.variable import TruncatedMvNormalRV
from pymc_zigzag.targets.algebra import unit_scales
from pymc_zigzag.targets.equalities import echelon, preference


class Plane(NamedTuple):
    """The solutions of A_eq x = b_eq are axes @ x[kept] + lift @ b_eq."""

    kept: np.ndarray
    axes: np.ndarray
    lift: np.ndarray

    @classmethod
    def of(cls, A_eq: np.ndarray, wanted: np.ndarray) -> "Plane":
        """The equalities are solved for the coordinates that are most `wanted`."""
        count, width = A_eq.shape
        form = echelon(A_eq, wanted)
        independent = form.pivots >= 0
        solved = form.pivots[independent]
        axes = np.eye(width)
        axes[solved] -= form.rows[independent]
        lift = np.zeros((width, count))
        lift[solved] = form.mixing[independent]
        kept = np.setdiff1d(np.arange(width), solved)
        return cls(kept, axes[:, kept], lift)


class OnPlane(Transform):
    """Drops the coordinates that the equalities determine. It is affine, so the variable stays Gaussian."""

    name = "plane"
    ndim_supp = 1
    keeps_equalities = True  # so the exact steps need not read the density's own check of them

    def __init__(self, plane: Plane) -> None:
        self.plane = plane

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return pt.as_tensor(value)[..., self.plane.kept]

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        b_eq = inputs[-1]
        return pt.dot(value, self.plane.axes.T) + pt.dot(b_eq, self.plane.lift.T)

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        """The density is one of area on the plane."""
        stretch = np.linalg.slogdet(self.plane.axes.T @ self.plane.axes)[1] / 2
        return pt.zeros_like(value[..., 0]) + stretch


@_default_transform.register(TruncatedMvNormalRV)
def _plane_transform(op: TruncatedMvNormalRV, rv: Variable) -> OnPlane | None:
    parameters = without_unit_axes(Parameters(*op.dist_params(rv.owner)))
    A_eq = present_value(parameters.A_eq)
    return OnPlane(Plane.of(A_eq, _room(op.form, parameters, A_eq.shape[1]))) if A_eq.any() else None


def _room(form: Form, parameters: Parameters[Variable], width: int) -> np.ndarray:
    """Each coordinate's `preference` in the row where it is least. What is free counts as one scale, or as no bound."""

    def known(tensor: Variable, otherwise: float | np.ndarray) -> np.ndarray:
        return np.asarray(otherwise) if is_free(tensor) else present_value(tensor)

    matrix = known(parameters.matrix, np.eye(width))
    diagonal = (matrix**2).sum(-1) if form == "chol" else np.einsum("...ii->...i", matrix)
    sds = unit_scales(diagonal) if form == "tau" else np.sqrt(diagonal)
    room = preference(sds, known(parameters.lower, -np.inf), known(parameters.upper, np.inf))
    return room.reshape(-1, width).min(0)
