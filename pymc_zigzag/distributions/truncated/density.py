"""The log density of a `TruncatedMvNormal`, in the terms that the exact steps read as a Gaussian within constraints."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.transform_value import TransformedValue
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.symbolic import is_free, present_value
from pymc_zigzag.distributions.truncated.normalising import inverse_factor, log_normaliser
from pymc_zigzag.distributions.truncated.parameters import Form, Parameters, without_unit_axes
from pymc_zigzag.distributions.truncated.variable import TruncatedMvNormalRV

EQUALITY_ROUNDING = 1e-7  # as a share of its terms: data in single precision still meet an equality


def log_density(
    op: TruncatedMvNormalRV,
    values: Sequence[Variable],
    rng: Variable,
    size: Variable,
    *inputs: Variable,
    **options: bool,
) -> Variable:
    """It is normalised, unless it is a prior with fixed parameters, whose constant no posterior depends on."""
    [value] = values
    parameters = without_unit_axes(Parameters(*inputs))
    residual = value - parameters.mu
    density = -0.5 * (residual * _times(_precision(op.form, parameters.matrix), residual)).sum(-1)
    density += pt.switch((value >= parameters.lower) & (value <= parameters.upper), 0.0, -np.inf).sum(-1)
    density += pt.switch(_times(parameters.A, value) <= parameters.b, 0.0, -np.inf).sum(-1)

    # All this is decided here, since pm.do and pm.observe change a variable after it was made.
    if not (op.is_prior and _is_models_own(value, options)) or any(map(is_free, parameters)):
        constant = log_normaliser(op.form, parameters)
        density = check_parameters(
            density - constant, abs(constant) < np.inf, msg="positive definite covariance, and lower < upper"
        )
    if value.ndim < inputs[0].ndim and hasattr(size.type, "shape"):  # one value for all rows
        density = pt.broadcast_to(density, tuple(size))
    if present_value(parameters.A_eq).any():
        gap = abs(_times(parameters.A_eq, value) - parameters.b_eq)
        terms = _times(abs(parameters.A_eq), abs(value)) + abs(parameters.b_eq)
        density = check_parameters(density, gap <= EQUALITY_ROUNDING * terms, msg="A_eq @ value == b_eq")
    return density


def _is_models_own(value: Variable, options: dict[str, bool]) -> bool:
    """Whether PyMC asks for a model's term in an unobserved value. `pm.logp` passes no `use_jacobian`."""
    is_transformed = value.owner is not None and isinstance(value.owner.op, TransformedValue)
    return is_transformed or ("use_jacobian" in options and is_free(value))


def _precision(form: Form, matrix: Variable) -> Variable:
    if form == "tau":
        return matrix
    root = inverse_factor(matrix if form == "chol" else pt.linalg.cholesky(matrix))
    return root.mT @ root


def _times(matrix: Variable, rows: Variable) -> Variable:
    """The product with each row, of one matrix or of each row's own."""
    return pt.dot(rows, matrix.T) if matrix.ndim == 2 else (matrix * rows[..., None, :]).sum(-1)
