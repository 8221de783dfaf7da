"""Graphs called from a kernel, against NumPy."""

import cloudpickle
import numba
import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
from pytensor.graph import Apply, Op

from pymc_zigzag import UnsupportedModelError
from pymc_zigzag.graph.compile.c_function import FlatVariables, NativeFunction
from pymc_zigzag.jit.compiler import raw
from pymc_zigzag.jit.foreign import call


@numba.njit(nogil=True, _nrt=False)
def run(handle, buffers):
    return call(handle, raw(buffers))


@pytest.mark.slow
def test_inputs_context_and_shared_data_reach_the_graph():
    x, m, k = pt.tensor(shape=(2,)), pt.tensor(shape=(2, 3)), pt.vector("k", dtype="int32")
    data = pytensor.shared(np.ones((4, 2)))
    function = NativeFunction([x, m], [(data @ x).sum(), m.T, x[k], k[0] > 0], size=10)
    inputs = np.array([1.0, -2.0]), np.arange(6.0).reshape(2, 3)
    data.set_value(np.asfortranarray(np.arange(10.0).reshape(5, 2)))
    expected = np.r_[(data.get_value() @ inputs[0]).sum(), inputs[1].T.ravel(), -2, 1, 1]
    for each in (function, cloudpickle.loads(cloudpickle.dumps(function))):
        output = np.zeros(10)
        assert run(each.bind({"k": np.array([1, 0])}), (*inputs, output))
        np.testing.assert_allclose([output, each(*inputs)], [expected, expected])

    output = np.zeros(20)
    assert not run(function.bind({"k": np.ones(9, int)}), (*inputs, output))
    assert not output[10:].any()
    with pytest.raises(ValueError, match="new step"):
        function(*inputs)


class Fussy(Op):
    """numba has to call Python for this."""

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        if inputs[0] < 0:
            raise KeyboardInterrupt if inputs[0] < -1 else ValueError("negative")
        outputs[0][0] = np.array(2 * inputs[0])


@pytest.mark.skipif(not hasattr(pm.distributions.multivariate, "PosDefMatrix"), reason="only PyMC 5 has it")
@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_definiteness_is_tested_without_python():
    m = pt.tensor(shape=(2, 2))
    function = NativeFunction([m], [pm.distributions.multivariate.matrix_pos_def(m)], size=1)
    function.bind({})
    assert [function([[1, rho], [rho, 1]])[0] for rho in (0.9, 1.1, -1.1)] == [1, 0, 0]


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_errors_are_failures_but_ctrl_c_is_not():
    x = pt.scalar()
    function = NativeFunction([x], [Fussy()(pytensor.raise_op.assert_op(x, x < 5))], size=1)
    handle, output = function.bind({}), np.zeros(1)
    assert not run(handle, (np.array([6.0]), output))
    assert not run(handle, (np.array([-0.5]), output))
    with pytest.raises(KeyboardInterrupt):
        run(handle, (np.array([-2.0]), output))
    assert run(handle, (np.array([3.0]), output))
    assert output[0] == 6
    with pytest.raises(ValueError, match="negative"):
        function(-0.5)


def test_shared_sparse_matrices_are_refused():
    x = pt.tensor(shape=(2, 1))
    product = pytensor.sparse.structured_dot(pytensor.shared(scipy.sparse.csr_matrix(np.eye(2))), x)
    with pytest.raises(UnsupportedModelError, match="constant"):
        NativeFunction([x], [product], size=2)


def test_flat_variables():
    a, b = pt.matrix("a"), pt.lscalar("b")
    point = {"a": np.arange(6.0).reshape(2, 3), "b": np.array(4)}
    flat = FlatVariables([a, b], point)
    np.testing.assert_equal(flat.split(flat.join(point)), point)
    assert flat.substitute([a[1, 0] * b])[0].eval({flat.input: flat.join(point)}, mode="FAST_COMPILE") == 12
    with pytest.raises(ValueError, match="a had shape"):
        flat.join(point | {"a": np.zeros((3, 2))})
