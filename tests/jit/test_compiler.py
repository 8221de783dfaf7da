"""What the decorators promise."""

import os
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from pymc_zigzag.jit import compiler


class Pair(NamedTuple):
    whole: int
    half: float


@pytest.mark.parametrize("function", [lambda x: Pair(1, 0.5), lambda x: (1, Pair(1, 0.5)), lambda x: x])
def test_an_entry_may_not_return_what_python_has_to_build(function):
    with pytest.raises(numba.TypingError, match="Ctrl-C"):
        compiler.entry(function)(np.zeros(1))


def test_a_record_leaves_as_a_plain_tuple():
    result = compiler.entry(lambda n: compiler.as_tuple(Pair(n, n / 2)))(3)
    assert type(result) is tuple and result == (3, 1.5)


@pytest.mark.slow
def test_without_the_jit_the_package_imports_and_sampling_says_why_it_cannot_run():
    script = "import pymc_zigzag as zz; print('imported'); zz.sample(zz.TruncatedGaussian([0.0], cov=[[1.0]]), 1)"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, timeout=300)
    assert "imported" in run.stdout
    assert "RuntimeError: pymc_zigzag cannot run while NUMBA_DISABLE_JIT is set" in run.stderr


@pytest.mark.slow
def test_private_copies_do_not_stand_in_for_shared_functions():
    """The optimiser changes a private copy's arguments, so other code that reached it would crash."""

    @numba.njit
    def shared(unused, x):
        return np.sort(x)[1] + np.cumsum(x)[1]

    def twice(x):
        return shared(x, x) + shared(x, -x)

    x = np.array([3.0, 1, 2])
    assert numba.njit(twice, pipeline_class=compiler.LeanCompiler)(x) == numba.njit(twice)(x) == 0
