"""Writes Gaussian variables as their means plus deviations that are independent of each other."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import ZeroSumNormalRV
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_zigzag.distributions.latent import LatentRV, PlaceInCell
from pymc_zigzag.distributions.wiring.noise import distribution_of
from pymc_zigzag.distributions.wiring.replica import unnamed_copy
from pymc_zigzag.errors import UnsupportedModelError
from pymc_zigzag.graph import Law, gaussian_law
from pymc_zigzag.graph.blocks.precision import gather_energy
from pymc_zigzag.graph.compile.numba_backend import Point
from pymc_zigzag.graph.model.gaussian_rvs import unbatch
from pymc_zigzag.graph.model.labelled import lowered, stand_ins_for
from pymc_zigzag.graph.model.logp_terms import Term, View
from pymc_zigzag.graph.proof.prover import Proof
from pymc_zigzag.graph.proof.symbolic_matrix import components, require_fits
from pymc_zigzag.graph.tensors import ops
from pymc_zigzag.graph.tensors.analysis import Facts, present_data
from pymc_zigzag.graph.tensors.ops import Shape, real, rebuild
from pymc_zigzag.sweep.algebra.labels import ranks


class Source(NamedTuple):
    """A table of centred Gaussians. Its rows are independent, unless `rowchol` is the factor of their covariance."""

    owner: str  # the variable that it is a part of
    deviation: Variable  # stands for the table
    cov: Variable  # a few matrices
    chol: Variable  # their lower factors
    which: np.ndarray  # of them each row has
    rowchol: Variable | None
    pieces: np.ndarray  # for each entry, a number. Entries with different ones are independent


class Unfolding:
    """A model's tensors, at its present data, as graphs of fitted variables and of the `fresh` ones' `sources`."""

    def __init__(self, model: pm.Model, parents: Sequence[Variable], fresh: Sequence[Variable], fitted: Point) -> None:
        """`parents` are all that it may meet, and `fitted` holds one draw of those that are free and not fresh."""
        stand_ins = {rv: stand_ins_for(rv) for rv in parents if rv in model.free_RVs}
        self._stand_ins = {rv: stand_ins[rv][1] if rv in stand_ins else model.rvs_to_values[rv] for rv in parents}
        self.facts = Facts({plain: fitted[rv.name] for rv, (plain, _) in stand_ins.items() if rv not in fresh})
        self.sources: list[Source] = []
        self._unfolded: dict[Variable, Variable] = {}
        for rv in fresh:
            _require_whole_space(model, rv)
            self._unfolded[stand_ins[rv][0]] = self._unfold(rv)

    def graph(self, tensor: Variable) -> Variable:
        return self.facts.plain(self._with_stand_ins(tensor))

    def _with_stand_ins(self, tensor: Variable) -> Variable:
        graph = lowered(rebuild([tensor], dict(self._stand_ins), ops.skip_checks)[0])
        return rebuild([graph], self._unfolded | present_data(self.facts.leaves(graph)))[0]

    def _unfold(self, rv: Variable) -> Variable:
        """By the way in which it is drawn or, where that takes a loop, by its density."""
        self._owner = rv.name
        draw = self._with_stand_ins(rv.owner.inputs[0] if isinstance(rv.owner.op, LatentRV) else unnamed_copy(rv))
        before = len(self.sources)
        [value] = rebuild([draw], {}, self._replace_draw)
        if not any(isinstance(leaf.type, RandomType) for leaf in self.facts.leaves(value)):
            return self.facts.plain(value)
        del self.sources[before:]
        return self._from_density(draw)

    def _replace_draw(self, node: Apply) -> Sequence[Variable] | None:
        """A rule for `rebuild`."""
        if (law := _law_of(node)) is None:
            if not isinstance(node.op, OpFromGraph) or _has_loop(node.op):
                return None
            inner = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
            return rebuild(node.op.inner_outputs, inner, self._replace_draw)
        law = Law(*(None if part is None else real(self.facts.plain(part)) for part in law))
        shape = self.facts.shape(node.outputs[-1] if isinstance(node.op, RandomVariable) else law.mean)
        table = (*shape, 1) if isinstance(node.op, NormalRV) else shape
        if (deviation := self._add_source(law, table)) is None:
            return None
        return [node.inputs[0], law.mean + deviation.reshape(shape)]

    def _add_source(self, law: Law, shape: Shape) -> Variable | None:
        """The deviation of rows of this shape, as a table. None if their covariances are laid out in another way."""
        matrices = unbatch(self.facts, law.chol if law.cov is None else law.cov)
        rowchol = None if law.rowchol is None else unbatch(self.facts, law.rowchol)
        *batch, width, _ = self.facts.shape(matrices)
        count = math.prod(shape) // width
        if rowchol is not None and (batch or self.facts.shape(rowchol) != (count, count)):
            return None
        row_pieces = np.arange(count) if rowchol is None else self._pieces_of(rowchol)
        pieces = (row_pieces[:, None] * width + self._pieces_of(matrices)).ravel()
        which = ops.spread(tuple(batch), shape[:-1]) if batch else np.zeros(count, int)
        matrices = matrices.reshape((math.prod(batch), width, width))
        cov = matrices @ matrices.mT if law.cov is None else matrices
        chol = matrices if law.cov is None else pt.linalg.cholesky(matrices)
        deviation = ops.named_input(f"{self._owner}, deviation {len(self.sources)}", (count, width))
        self.facts = self.facts.with_start({deviation: np.zeros((count, width))})
        self.sources.append(Source(self._owner, deviation, cov, chol, which, rowchol, pieces))
        return deviation

    def _pieces_of(self, matrices: Variable) -> np.ndarray:
        """The sets of coordinates that none of the matrices joins."""
        is_filled = self.facts.nonzero(matrices).any(axis=tuple(range(matrices.ndim - 2)))
        return components(self.facts.shape(matrices)[-1], *np.nonzero(is_filled))[1]

    def _from_density(self, draw: Variable) -> Variable:
        """The covariance is the inverse of the precision that the proof finds, piece by piece."""
        if draw.dtype != "float64":
            raise _not_gaussian(self._owner)
        shape = self.facts.shape(draw)
        size = math.prod(shape)
        value = ops.named_input(self._owner, shape)
        facts = self.facts.with_start({value: np.zeros(shape)})
        [density] = rebuild([pm.logp(draw, value, warn_rvs=False)], {}, ops.skip_checks)
        proof = Proof(facts, View([], [value], [Term(self._owner, facts.plain(density))], [], []))
        if proof.obstacles or proof.walls:
            raise _not_gaussian(self._owner)
        phi, gradient = gather_energy(proof, [])
        if not phi.counts.all():
            raise _not_gaussian(self._owner)
        count, piece = components(size, phi.rows, phi.columns)
        rank = ranks(piece)
        width = int(rank.max()) + 1
        require_fits(count * width**2)
        places = piece * width + rank
        is_padding = np.isin(np.arange(count * width), places, invert=True).reshape(count, width, 1)
        precision = phi.values.placed(places[phi.rows] * width + rank[phi.columns], count * width**2)
        cov = pt.linalg.inv(precision.tensor().reshape((count, width, width)) + is_padding * np.eye(width))
        deviation = self._add_source(Law(real(0), cov=cov), (count, width))
        pull = pt.zeros(count * width)[pt.constant(places)].set(gradient).reshape((count, width, 1))
        return self.facts.plain(ops.take((deviation - (cov @ pull)[..., 0]).ravel(), places).reshape(shape))


def _law_of(node: Apply) -> Law | None:
    """A normal variable is taken as rows of one entry."""
    if isinstance(node.op, NormalRV):
        mean, sd = node.op.dist_params(node)
        return Law(mean, chol=sd[..., None, None])
    return None if isinstance(node.op, LatentRV) else gaussian_law(node.op, *node.inputs)


def _has_loop(op: Op) -> bool:
    if not isinstance(op, OpFromGraph):
        return isinstance(op, HasInnerGraph)
    return any(_has_loop(variable.owner.op) for variable in ancestors(op.inner_outputs) if variable.owner)


def _require_whole_space(model: pm.Model, rv: Variable) -> None:
    """A transform may constrain a variable whose distribution does not."""
    transform = model.rvs_to_transforms[rv]
    is_own = isinstance(distribution_of(rv), ZeroSumNormalRV) and getattr(transform, "name", None) == "zerosum"
    if not (is_own or isinstance(transform, PlaceInCell | None)):
        raise _not_gaussian(rv.name)


def _not_gaussian(name: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"Cannot redraw {name}: given its parents it is not a proper Gaussian without constraints. Keep it as fitted, "
        "by leaving it out of `redraw` or making it a parameter of the latent, or simulate outcomes with "
        "`pm.sample_posterior_predictive`."
    )
