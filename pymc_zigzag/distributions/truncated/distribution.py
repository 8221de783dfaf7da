"""`TruncatedMvNormal` as users call it: its arguments, read and checked."""

from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse
from numpy.typing import ArrayLike
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.data.arranging import arrange, arrange_start
from pymc_zigzag.distributions.data.containers import Axis
from pymc_zigzag.distributions.data.coordinates import rows_axes
from pymc_zigzag.distributions.data.labelled import labelled
from pymc_zigzag.distributions.data.layout import Slots, informed, layout_of, with_observed
from pymc_zigzag.distributions.data.matrices import arrange_matrix, item_axes
from pymc_zigzag.distributions.gaussian import read_matrix, read_mean
from pymc_zigzag.distributions.symbolic import as_real_tensor, check_broadcast, is_free, present_shape, present_value
from pymc_zigzag.distributions.truncated.density import EQUALITY_ROUNDING, log_density
from pymc_zigzag.distributions.truncated.labels import arrange_constraints, arrange_vectors
from pymc_zigzag.distributions.truncated.normalising import require_normalisable
from pymc_zigzag.distributions.truncated.parameters import (
    NAME,
    Form,
    Parameters,
    as_target,
    by_row,
    is_constant,
    without_unit_axes,
)
from pymc_zigzag.distributions.truncated.plane import Plane
from pymc_zigzag.distributions.truncated.variable import InteriorPoint, TruncatedMvNormalRV
from pymc_zigzag.targets.equalities import CANCELLED

Argument: TypeAlias = ArrayLike | Variable


class TruncatedMvNormal(pm.Continuous):
    """A Gaussian vector restricted to ``lower <= x <= upper``, ``A @ x <= b`` and ``A_eq @ x == b_eq``.

    `pm.sample()` gives an unobserved one to the zigzag steps. The density holds its normalising constant, except for
    a prior with fixed parameters, where no posterior depends on it.

    Labelled arguments are matched by name to the coordinates of the last dimension, and `b` to the rows of `A`.

    Parameters other than `A` and `A_eq` may be random variables, provided that there are at most 16 bounded
    coordinates and inequalities, and that all constraints are linearly independent. The constant's logarithm then has
    a typical error of 1e-6 for up to three of them, and of 1e-4 to 1e-3 for more.

    Parameters
    ----------
    name : str
        The name of the variable. PyMC's usual keywords, such as `observed`, `dims` and `shape`, apply; leading axes
        are independent rows.
    mu : tensor_like
        The mean before truncation.
    cov, chol, tau : tensor_like
        The covariance before truncation, its lower Cholesky factor, or the precision. Give one.
    lower, upper : tensor_like, optional
        Bounds, which may be infinite.
    A, b : tensor_like, optional
        Inequalities on each row: `A` has shape ``(m, k)`` for rows of ``k`` entries, and `b` has shape ``(m,)``.
    A_eq, b_eq : tensor_like, optional
        Equalities on each row, in the same form. `A_eq` is a plain array, whose rows may be redundant.

    Examples
    --------
    >>> with pm.Model():
    ...     shares = zz.TruncatedMvNormal("shares", 0, np.eye(3), lower=0, A_eq=np.ones(3), b_eq=1)
    ...     pm.Normal("y", x @ shares, pm.HalfNormal("sigma"), observed=y)

    >>> with pm.Model():
    ...     zz.TruncatedMvNormal("scores", pm.Normal("mu", shape=2), cov, lower=0, observed=scores_of_those_admitted)
    """

    rv_op = TruncatedMvNormalRV()

    def __new__(cls, name: str, *args: Argument, **kwargs: Any) -> Variable:
        observed = kwargs.get("observed")
        mu = args[0] if args else kwargs.get("mu")
        layout = with_observed(layout_of(rows_axes(kwargs.get("dims"), mu)), observed)
        layout = _informed(layout, dict(zip(("mu", "cov"), args, strict=False)) | kwargs)
        kwargs["observed"] = arrange_vectors(observed, layout)
        kwargs["initval"] = arrange_start(NAME, kwargs.get("initval"), layout)
        rv = super().__new__(cls, name, *args, is_prior=observed is None, layout=layout, **kwargs)
        if (data := pm.modelcontext(None).rvs_to_values.get(rv)) is not None and not is_free(data):
            _require_inside(present_value(data), without_unit_axes(Parameters(*rv.owner.op.dist_params(rv.owner))))
        return rv

    @classmethod
    def dist(
        cls,
        mu: Argument = 0.0,
        cov: Argument | None = None,
        *,
        chol: Argument | None = None,
        tau: Argument | None = None,
        lower: Argument | None = None,
        upper: Argument | None = None,
        A: Argument | None = None,
        b: Argument | None = None,
        A_eq: ArrayLike | None = None,
        b_eq: Argument | None = None,
        **kwargs: Any,
    ) -> Variable:
        """The distribution outside a model, for `pm.draw`, `pm.logp` and `pm.Mixture`."""
        given = {"mu": mu, "cov": cov, "chol": chol, "tau": tau, "lower": lower, "upper": upper, "A": A, "A_eq": A_eq}
        layout = kwargs.pop("layout", None) or _informed(layout_of(rows_axes(None, mu)), given)
        form, matrix = _read_matrix({"cov": cov, "chol": chol, "tau": tau}, layout)
        width = present_shape(matrix)[-1]
        parameters = Parameters(
            _read_vector("mu", read_mean(NAME, arrange(NAME, "mu", mu, layout)), width),
            matrix,
            _read_vector("lower", -np.inf if lower is None else arrange(NAME, "lower", lower, layout), width),
            _read_vector("upper", np.inf if upper is None else arrange(NAME, "upper", upper, layout), width),
            *_read_constraints(A, b, layout, width, equal=False),
            *_read_constraints(A_eq, b_eq, layout, width, equal=True),
        )
        if not is_constant(parameters.A_eq) or parameters.A_eq.ndim > 2:
            raise ValueError(
                f"{NAME}: `A_eq` sets the variable's dimension, so it must be one plain array for all rows."
            )
        _require_room(form, parameters)
        parameters = _without_decided_inequalities(parameters)
        if any(map(is_free, parameters)):
            require_normalisable(form, without_unit_axes(parameters))
        return super().dist(list(parameters), form=form, **kwargs)


_logprob.register(TruncatedMvNormalRV)(log_density)


@_support_point.register(TruncatedMvNormalRV)
def _start(
    op: TruncatedMvNormalRV, rv: Variable, rng: Variable, size: Variable, mu: Variable, *rest: Variable
) -> Variable:
    return InteriorPoint(op.form)(pt.full_like(rv, mu), *rest)


def _informed(layout: Slots, given: dict[str, Any]) -> Slots:
    """With the labels of the first argument that has any, where the model has none."""
    layout = informed(layout, labelled(given.get("mu")).axes)
    layout = informed(layout, *(item_axes(given.get(name)) for name in ("cov", "chol", "tau")))
    layout = informed(layout, *(labelled(given.get(name)).axes for name in ("lower", "upper")))
    columns = [axis for name in ("A", "A_eq") for axis in labelled(given.get(name)).axes[-1:]]
    return layout if layout[-1].namings else informed(layout, *((Axis(labels=axis.labels),) for axis in columns))


def _read_matrix(matrices: dict[Form, Argument | None], layout: Slots) -> tuple[Form, Variable]:
    given = [form for form, matrix in matrices.items() if matrix is not None]
    if len(given) != 1:
        raise ValueError(f"{NAME}: give exactly one of `cov`, `chol` and `tau`.")
    [form] = given
    matrix = read_matrix(NAME, form, arrange_matrix(NAME, form, matrices[form], layout), definite=form != "tau")
    width = present_shape(matrix)[-1]
    return form, pt.specify_shape(matrix, (*matrix.type.shape[:-2], width, width))


def _read_vector(name: str, value: Argument, length: int) -> Variable:
    """With a last axis of this length."""
    vector = as_real_tensor(value)
    check_broadcast(NAME, f"`{name}`", present_shape(vector)[-1:], (length,))
    if not is_free(vector) and np.isnan(present_value(vector)).any():
        raise ValueError(f"{NAME}: `{name}` holds NaN. An entry without a limit takes an infinite one.")
    return vector + pt.zeros(length)


def _read_constraints(
    A: Argument | None, b: Argument | None, layout: Slots, width: int, equal: bool
) -> tuple[Variable, Variable]:
    """`A` and `b`, or `A_eq` and `b_eq` if they are to be `equal`."""
    left, right = ("A_eq", "b_eq") if equal else ("A", "b")
    if (A is None) != (b is None):
        raise ValueError(f"{NAME}: give both `{left}` and `{right}`, or neither.")
    if A is None:
        return as_real_tensor(np.zeros((1, width))), as_real_tensor([0.0 if equal else np.inf])
    A, b = arrange_constraints(left, right, A, b, layout)
    rows = pt.atleast_2d(as_real_tensor(scipy.sparse.coo_array(A).toarray() if scipy.sparse.issparse(A) else A))
    shape = present_shape(rows)
    if shape[-1] != width:
        raise ValueError(f"{NAME}: `{left}` has shape {shape}, but needs a column for each of the {width} entries.")
    return rows, _read_vector(right, b, shape[-2])


def _require_room(form: Form, parameters: Parameters[Variable]) -> None:
    """Refuse now a region that is empty whatever the free parameters are."""
    width = present_shape(parameters.mu)[-1]
    lenient = Parameters(
        mu=np.zeros(width),
        matrix=np.eye(width),
        lower=np.full(width, -np.inf),
        upper=np.full(width, np.inf),
        A=np.zeros((1, width)),
        b=np.full(1, np.inf),
        A_eq=np.zeros((1, width)),
        b_eq=np.zeros(1),
    )._asdict()
    free = {name for name, tensor in parameters._asdict().items() if is_free(tensor)}
    for pair in ({"A", "b"}, {"A_eq", "b_eq"}):
        free |= pair if free & pair else set()
    arrays = [lenient[name] if name in free else present_value(tensor) for name, tensor in parameters._asdict().items()]
    try:
        as_target(form, by_row(Parameters(*arrays))[1])
    except ValueError as error:
        raise ValueError(f"{NAME}: {error}") from None


def _without_decided_inequalities(parameters: Parameters[Variable]) -> Parameters[Variable]:
    """Drop inequalities that the equalities imply. Rounding would let one that holds exactly cut the region."""
    A_eq = present_value(parameters.A_eq)
    if not A_eq.any():
        return parameters
    axes = Plane.of(A_eq, np.ones(A_eq.shape[1])).axes
    if not axes.size:
        raise ValueError(f"{NAME}: the equalities leave a single point, so nothing is random. Use that point as data.")
    if not all(map(is_constant, (parameters.A, parameters.b, parameters.b_eq))):
        return parameters
    A = present_value(parameters.A)
    decided = (abs(A @ axes) <= CANCELLED * (abs(A) @ abs(axes))).all(-1)
    return parameters._replace(b=as_real_tensor(np.where(decided, np.inf, present_value(parameters.b))))


def _require_inside(data: np.ndarray, parameters: Parameters[Variable]) -> None:
    """Refuse data that break a fixed constraint: they would make the density zero at every start."""
    fixed = {name: present_value(tensor) for name, tensor in parameters._asdict().items() if not is_free(tensor)}
    broken = {"`lower`": data < fixed.get("lower", -np.inf), "`upper`": data > fixed.get("upper", np.inf)}
    if {"A", "b"} <= fixed.keys():
        broken["`A` and `b`"] = (fixed["A"] * data[..., None, :]).sum(-1) > fixed["b"]
    if "b_eq" in fixed:
        terms = abs(data) @ abs(fixed["A_eq"]).T + abs(fixed["b_eq"])
        broken["`A_eq` and `b_eq`"] = abs(data @ fixed["A_eq"].T - fixed["b_eq"]) > EQUALITY_ROUNDING * terms
    for name, where in broken.items():
        if where.any():
            row = np.argwhere(where)[0][:-1].tolist()
            raise ValueError(
                f"{NAME}: `observed` breaks {name} in row {row}, which is {data[tuple(row)].tolist()}. Truncated "
                "data lie within the constraints; for values recorded at or beyond a limit use zz.CensoredMvNormal."
            )
