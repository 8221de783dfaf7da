"""Programs that numba runs."""

import ctypes
import pickle
import signal
import sys

import numba
import numpy as np
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse

from pymc_zigzag.graph.compile import program
from pymc_zigzag.graph.compile.numba_backend import run

X = np.array([0.1, 0.2])


@pytest.fixture(scope="module")
def compiled():
    x = pt.tensor("x", shape=(2,))
    dense = pytensor.shared(np.array([1.0, 2]))
    sparse = pytensor.shared(scipy.sparse.csr_matrix([[0, 3.0], [0, 0]]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(program, "MAX_INTERPRETED", 0)
        made = program.CompiledGraph([pt.exp(dense) * x, pytensor.sparse.structured_dot(sparse, x[:, None]), 2 * dense])
    made.refresh()
    return made


@pytest.mark.slow
def test_a_copy_reads_dense_and_sparse_data(compiled):
    copy = pickle.loads(pickle.dumps(compiled))
    copy.refresh()
    for found, wanted in zip(copy([X]), [np.exp([1, 2]) * X, [[0.6], [0]], [2, 4]], strict=True):
        np.testing.assert_allclose(found, wanted)


@pytest.mark.skipif(sys.platform == "win32", reason="needs the C library's `raise`")
def test_ctrl_c_within_machine_code_stays_a_keyboard_interrupt():
    send = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)(("raise", ctypes.CDLL(None)))
    number = int(signal.SIGINT)

    @numba.njit
    def interrupted(x):
        send(number)
        return x + 1, x + 2

    with pytest.raises(KeyboardInterrupt):
        run(interrupted, X)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
