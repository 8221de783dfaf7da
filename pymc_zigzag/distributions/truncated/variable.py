"""The random variable behind `TruncatedMvNormal`: its draws, and a start inside its region."""

import contextlib
import functools
import pickle
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.tensor.random.op import RandomVariable

from pymc_zigzag.chains.independent import TiltingSampler
from pymc_zigzag.chains.runner import run_chains
from pymc_zigzag.distributions.truncated.parameters import NAME, Form, Parameters, as_target, by_row
from pymc_zigzag.targets.algebra import unit_scales
from pymc_zigzag.targets.gaussian import TruncatedGaussian, reduced, restore
from pymc_zigzag.targets.interior import interior_point
from pymc_zigzag.tilting.envelope import TiltingError

_PROPOSALS = 4096  # for each row, which cost about as much as preparing to tilt it
_MOST_ENTRIES = 2**20  # of the proposals that are held at once
_CHAIN_LENGTH = 80  # transitions, from a start in the middle of the mass


class TruncatedMvNormalRV(RandomVariable):
    """Its inputs are `Parameters`. `is_prior` says that it is a model's own unobserved variable."""

    name = NAME
    signature = "(k),(k,k),(k),(k),(m,k),(m),(q,k),(q)->(k)"
    dtype = "float64"
    _print_name = (NAME, f"\\operatorname{{{NAME}}}")
    __props__ = ("name", "signature", "dtype", "inplace", "form", "is_prior")
    zigzag_latent = True

    def __init__(self, *args: Any, form: Form = "tau", is_prior: bool = False, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.form = form
        self.is_prior = is_prior

    def __str__(self) -> str:
        return NAME

    def __call__(self, *parameters: Variable, **kwargs: Any) -> Variable:
        """PyMC builds every variable from one operation, so `form` and `is_prior` arrive as keywords."""
        chosen = {name: kwargs.pop(name) for name in ("form", "is_prior") if name in kwargs}
        return RandomVariable.__call__(type(self)(**self._props_dict() | chosen), *parameters, **kwargs)

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        """By plain rejection, then by tilting. Rows that are beyond both get the end of a zigzag chain."""
        *arrays, size = arguments
        shape, rows = by_row(Parameters(*arrays), () if size is None else tuple(size))
        draws, left = _by_rejection(self.form, rows, rng)
        if left.size:
            target, sampler = _prepare(self.form, pickle.dumps(Parameters(*(array[left] for array in rows))))
            x = _end_of_chain(target, rng) if sampler is None else sampler.draw(1, rng)[0]
            draws[left] = restore(target, x[None])[0, 0]
        return draws.reshape(shape)


def _by_rejection(form: Form, rows: Parameters[np.ndarray], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draws from the untruncated Gaussian that fell inside, and the rows that are left without one."""
    count, width = rows.mu.shape
    draws = np.empty((count, width))
    left = np.arange(count)
    if rows.A_eq.any():
        return draws, left
    with contextlib.suppress(np.linalg.LinAlgError):  # a singular precision has no proposals
        chol = rows.matrix if form == "chol" else np.linalg.cholesky(rows.matrix)
        root = np.linalg.inv(chol) if form == "tau" else chol.mT
        tried = 0
        while left.size and tried < _PROPOSALS:
            proposals = max(1, min(8 + 3 * tried, _MOST_ENTRIES // (left.size * width)))  # the total grows fourfold
            x = rows.mu[left, None] + rng.standard_normal((left.size, proposals, width)) @ root[left]
            inside = ((x >= rows.lower[left, None]) & (x <= rows.upper[left, None])).all(-1)
            inside &= (x @ rows.A[left].mT <= rows.b[left, None]).all(-1)
            draws[left] = x[np.arange(left.size), inside.argmax(1)]
            left = left[~inside.any(1)]
            tried += proposals
    return draws, left


@functools.lru_cache(maxsize=2)
def _prepare(form: Form, pickled_rows: bytes) -> tuple[TruncatedGaussian, TiltingSampler | None]:
    """PyMC asks for one draw at a time, mostly with the same parameters. They are pickled to serve as a key."""
    target = as_target(form, pickle.loads(pickled_rows))
    try:
        return target, TiltingSampler(reduced(target))
    except TiltingError:
        return target, None


def _end_of_chain(target: TruncatedGaussian, rng: np.random.Generator) -> np.ndarray:
    run = run_chains(
        reduced(target),
        "nuts",
        draws=1,
        tune=_CHAIN_LENGTH - 1,
        chains=1,
        time=None,
        precondition=True,
        threads=1,
        refresh=None,
        random_seed=int(rng.integers(2**63)),
        progressbar=False,
        executor=None,
    )
    return run.x[0]


class InteriorPoint(Op):
    """A start inside the region, from `Parameters` whose mean has the full shape."""

    __props__ = ("form",)

    def __init__(self, form: Form) -> None:
        self.form = form

    def make_node(self, *parameters: Variable) -> Apply:
        return Apply(self, parameters, [parameters[0].type()])

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        shape, rows = by_row(Parameters(*inputs))
        target = as_target(self.form, rows)
        plain = reduced(target)
        x = interior_point(plain.region, plain.centre, unit_scales(plain.precision.diagonal))
        outputs[0][0] = restore(target, x[None, None]).reshape(shape)
