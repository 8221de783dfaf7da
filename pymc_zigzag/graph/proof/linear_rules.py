"""Linear operations on tensors, as maps from the matrices that describe their inputs to that of their output."""

from collections.abc import Callable
from itertools import count

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph.basic import Variable
from pytensor.tensor import subtensor
from pytensor.tensor.blockwise import Blockwise

from pymc_zigzag.graph.proof.language import Context, UnreadableError
from pymc_zigzag.graph.proof.symbolic_matrix import Matrix, require_fits
from pymc_zigzag.graph.proof.symbolic_vector import Values
from pymc_zigzag.graph.tensors import ops
from pymc_zigzag.graph.tensors.analysis import evaluate
from pymc_zigzag.graph.tensors.ops import Shape, kind, places, real


def mover(context: Context, variable: Variable) -> tuple[list[Variable], Callable[[list[Matrix]], Matrix]]:
    """The inputs that indexing, joining or reshaping copies from, and the same copying for rows of matrices.

    The operation itself says where entries go, when it is run on their positions.
    """
    facts = context.facts
    where = ops.moved_inputs(variable)
    sources = [variable.owner.inputs[i] for i in where]
    starts = np.cumsum([0, *map(facts.size, sources)])
    labels = [ops.numbered(facts.shape(source), start) for source, start in zip(sources, starts, strict=False)]
    selection = _selection(context, ops.move_again(variable, labels), int(starts[-1]))
    if isinstance(selection, Matrix):
        return sources, lambda parts: selection @ Matrix.stack(parts)
    return sources, lambda parts: Matrix.stack(parts).take(selection)


def _selection(context: Context, origin: Variable, size: int) -> np.ndarray | Matrix:
    """The position that each entry comes from or, if other variables choose it, a matrix of all that they might."""
    facts = context.facts
    if context.depends(origin):
        raise UnreadableError("is used as an index")
    if context.pin(origin):
        return np.asarray(facts.value(origin)).astype(int).ravel()
    height = facts.size(origin)
    candidates = _candidates(context, origin)
    if candidates is None:
        require_fits(height * size)
        candidates = np.broadcast_to(np.arange(size), (height, size))
    chosen = Values.symbols(pt.eq(facts.flat(origin)[:, None], candidates).ravel(), candidates.size)
    return Matrix.of(height, np.repeat(np.arange(height), candidates.shape[1]), candidates.ravel(), chosen)


def _candidates(context: Context, origin: Variable) -> np.ndarray | None:
    """For a gather with one varying index, the positions that its values lead to, for each entry."""
    facts = context.facts
    inputs = origin.owner.inputs
    varying = [index for index in inputs if not context.pin(index)]
    if kind(origin) not in ops.GATHERS or len(varying) != 1 or not ops.is_tensor(varying[0]) or not facts.size(origin):
        return None
    known = {v: facts.value(v) for v in inputs}
    found = list[np.ndarray]()
    for value in count():
        require_fits(value * facts.size(origin))
        try:
            found.append(evaluate([origin], known | {varying[0]: np.full_like(known[varying[0]], value)})[0].ravel())
        except IndexError:
            break
    return np.stack(found, axis=1).astype(int)


def increment(context: Context, variable: Variable) -> Matrix:
    """The form of x after x[index] += y."""
    facts = context.facts
    op = variable.owner.op
    x, y, *index = variable.owner.inputs
    if isinstance(op, Blockwise):
        raise UnreadableError("passes through a batched `inc_subtensor`")
    labels = ops.numbered(facts.shape(x))
    name = kind(variable)
    gather = getattr(subtensor, name.replace("Inc", ""))
    goal = (gather(op.idx_list) if hasattr(op, "idx_list") and not name.endswith("1") else gather())(labels, *index)
    if not context.pin(*facts.shapers(goal)):
        raise UnreadableError("has a shape that depends on another variable")
    added = context.form(y).take(ops.spread(facts.shape(y), facts.shape(goal)))
    selection = _selection(context, goal, facts.size(x))
    if getattr(op, "ignore_duplicates", False) and (
        isinstance(selection, Matrix) or np.unique(selection).size < selection.size
    ):
        raise UnreadableError("passes through an `inc_subtensor` that ignores repeated indices")
    if isinstance(selection, Matrix):
        return context.form(x) + selection.transposed(facts.size(x)) @ added
    return context.form(x) + added.merged(selection, facts.size(x))


def cumulative_sum(context: Context, variable: Variable) -> Matrix:
    """The form of a `cumsum`, as a product with a triangle of ones."""
    [operand] = variable.owner.inputs
    axis = variable.owner.op.axis
    labels = places(context.facts.shape(variable))
    labels = np.moveaxis(labels, axis or 0, -1)
    require_fits(labels.size * labels.shape[-1] / 2)
    later, earlier = np.tril_indices(labels.shape[-1])
    return Matrix.of(labels.size, labels[..., later].ravel(), labels[..., earlier].ravel()) @ context.form(operand)


def convolution_triples(context: Context, variable: Variable) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The positions (in the output, the first input, the second) of each product in a convolution."""
    first, second = (places(context.facts.shape(v)) for v in variable.owner.inputs[:2])
    out = places(context.facts.shape(variable))
    n = first.shape[-1]
    k = second.shape[-1]
    require_fits(out.size * min(n, k))
    # A valid convolution is the middle of a full one.
    at, short = np.indices((out.shape[-1], min(n, k))).reshape(2, -1)
    long = at + (n + k - 1 - out.shape[-1]) // 2 - short
    kept = (long >= 0) & (long < max(n, k))
    i, j = (long[kept], short[kept]) if n >= k else (short[kept], long[kept])
    a, b, c = (labels.ravel() for labels in np.broadcast_arrays(out[..., at[kept]], first[..., i], second[..., j]))
    return a, b, c


def matrix_places(left: Shape, right: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions in the two factors of a matrix product and in its result, as batches of matrices."""
    left = (1, *left) if len(left) == 1 else left
    right = (*right, 1) if len(right) == 1 else right
    batch = np.broadcast_shapes(left[:-2], right[:-2])
    a, b = (np.broadcast_to(places(shape), batch + shape[-2:]) for shape in (left, right))
    return a, b, places((*batch, left[-2], right[-1]))


def multiply(context: Context, constant: Variable, operand: Matrix, shape: Shape, on_left: bool) -> Matrix:
    """constant @ operand, or operand @ constant, for an operand of the given shape."""
    facts = context.facts
    own = context.facts.shape(constant)
    if not ops.is_tensor(constant):
        if context.pin(constant):
            return _multiply_sparse(scipy.sparse.coo_array(facts.value(constant)), operand, shape, on_left)
        require_fits(facts.size(constant))
        constant = constant.toarray()
    if on_left:
        mine, theirs, out = matrix_places(own, shape)
    else:
        theirs, mine, out = (labels.swapaxes(-1, -2) for labels in matrix_places(shape, own))
    values = context.values(constant)
    require_fits(np.count_nonzero(values.scale) * (mine.size / max(len(values), 1)) * out.shape[-1])
    *batch, i, k = np.nonzero((values.scale != 0)[mine])
    entries = np.repeat(mine[*batch, i, k], out.shape[-1])
    return Matrix.of(out.size, out[*batch, i].ravel(), theirs[*batch, k].ravel(), values[entries]) @ operand


def _multiply_sparse(matrix: scipy.sparse.coo_array, operand: Matrix, shape: Shape, on_left: bool) -> Matrix:
    if on_left:
        theirs = places(shape).reshape(matrix.shape[1], -1)
        out = places((matrix.shape[0], theirs.shape[1]))
    else:
        matrix = matrix.T
        theirs = places(shape).reshape(-1, matrix.shape[1]).T
        out = places((theirs.shape[1], matrix.shape[0])).T
    values = Values.numbers(np.repeat(matrix.data, out.shape[1]))
    return Matrix.of(out.size, out[matrix.row].ravel(), theirs[matrix.col].ravel(), values) @ operand


def solve(context: Context, variable: Variable) -> Matrix:
    """The form of a solve with a matrix that does not depend on the block."""
    op = ops.core(variable.owner.op)
    matrix, operand = variable.owner.inputs
    shape = context.facts.shape(operand)
    size = context.facts.shape(matrix)[-1]
    require_fits(size**2)
    inverse = Blockwise(type(op)(**op._props_dict() | {"b_ndim": 2}))(real(matrix), real(np.eye(size)))
    if kind(variable) == "SolveTriangular":
        inverse = inverse * real(np.tri(size) if op.lower else np.tri(size).T)
    return multiply(context, inverse, context.form(operand), shape if op.b_ndim == 2 else (*shape, 1), on_left=True)
