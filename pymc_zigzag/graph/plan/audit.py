"""Compares a structure with the model's own log density at a few points, to catch our own mistakes."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse
from pytensor.graph.basic import Variable
from scipy.sparse.linalg import splu

from pymc_zigzag.errors import RegionError
from pymc_zigzag.graph.model.logp_terms import ModelTerms, Unknown
from pymc_zigzag.graph.plan.expansion import Expansion
from pymc_zigzag.graph.plan.region import Coordinates
from pymc_zigzag.graph.proof.prover import Proof
from pymc_zigzag.graph.tensors.analysis import evaluate
from pymc_zigzag.graph.tensors.numpy_eval import Memo
from pymc_zigzag.sweep.algebra.design import Design
from pymc_zigzag.sweep.algebra.labels import numbering
from pymc_zigzag.sweep.errors import NoPlanError, WrongPlanError
from pymc_zigzag.sweep.structure import UNIT, MovingRegion, Role, Structure

_TOLERANCE = 1e-8  # of the sum of the terms' sizes
_SPELLING_TOLERANCE = 1e-6  # the two factorise a covariance that may be nearly singular
_PROBES = 4
_NOISE = 2.0  # the coordinates are up to so far from 0, where their walls allow it
_SHIFTS = -0.1, 0.3  # the range of a parameter's distance from its start; it is lopsided so that nothing cancels
_DISCRETE_STEPS = (-1,), (1,), (-1, 0, 1)  # a probe each, in which every discrete entry takes one of these


class Probe(NamedTuple):
    """A point inside the walls."""

    point: Memo  # the inputs, and the proof's variables
    values: np.ndarray  # of the inputs, raveled and joined
    u: np.ndarray


class Auditor:
    """Its `first` probe is at the model's start. The others are made in turn, since each is as long as the data."""

    def __init__(self, proof: Proof, expansion: Expansion, coordinates: Coordinates, embedding: Design) -> None:
        self._proof = proof
        self._expansion = expansion
        self._coordinates = coordinates
        self._embedding = embedding
        self._start = {tensor: np.asarray(proof.facts.value(tensor)) for tensor in expansion.variables}
        self._rng = np.random.default_rng(0)
        self.first = self._probe(self._start, None)

    def _variables(self, values: np.ndarray, u: np.ndarray) -> Memo:
        return self._proof.split(self._embedding.times(u, values, self._proof.size))

    def _probe(self, point: Memo, inside: np.ndarray | None) -> Probe:
        constraints = self._coordinates.constraints
        inputs = np.concatenate([[], *point.values()], axis=None)
        values = self._expansion.recorder.evaluate(self._expansion.inputs, inputs)
        noise = self._rng.uniform(-_NOISE, _NOISE, self._coordinates.sources.size)
        if inside is not None and constraints.limits.size:  # a linear program is slow, and faces do not move
            u = constraints.toward(inside, inside + noise, values)
        elif inside is not None and not len(constraints.lower.moving) + len(constraints.upper.moving):
            u = (inside + np.minimum(np.maximum(noise, constraints.lower.fixed), constraints.upper.fixed)) / 2
            u[UNIT] = 1
        else:
            u = constraints.inside(noise, values)
        return Probe(point | self._variables(values, u), inputs, u)

    def _probes(self, given: list[Unknown]) -> Iterator[Probe]:
        """The first, then points near it, and then some with other values of the `given` variables."""
        first = self.first
        yield first
        for number in range(1, _PROBES):
            yield self._probe(_shifted(self._start, 1 / number, np.random.default_rng(number)), first.u)
        for steps in _DISCRETE_STEPS if given else ():
            others = {u.tensor: _stepped(self._proof, first.point, u, steps, self._rng) for u in given}
            with suppress(RegionError):
                yield self._probe(_shifted(self._start, 1 / _PROBES, self._rng) | others, first.u)

    @np.errstate(all="ignore")  # a probe may be where the density is not finite
    def check(self, structure: Structure, given: list[Unknown]) -> None:
        """Raises `NoPlanError`."""
        proof = self._proof
        registers = np.append(structure.parameters, structure.given)
        densities = proof.facts.fold([term.density for term in proof.view.terms])
        finite = []
        for point, inputs, u in self._probes(given):
            values = structure.recorder.evaluate(registers, inputs)
            ours = _log_density(structure, values, np.pad(u, (0, structure.size - u.size)))
            finite.append(_compare(proof, densities, point, ours - values[self._coordinates.log_jacobian]))
        if not finite[0] or (structure.parameters.size and not any(finite[1:])):
            raise NoPlanError("the log density is not finite at the model's initial point, or near it")
        point, inputs, u = self.first
        values = structure.recorder.evaluate(registers, inputs)
        walled = {wall.term for wall in proof.walls}
        terms = [density for term, density in zip(proof.view.terms, densities, strict=True) if term.name in walled]
        terms += [term.density for term in proof.view.ranges]
        # Finite penalties were checked with their block.
        for outside in () if proof.penalties else _beyond_walls(self._coordinates.constraints, values, u):
            if np.isfinite(sum(map(np.sum, evaluate(terms, point | self._variables(values, outside))))):
                raise WrongPlanError("a numerical check of the plan finds that the model allows a point beyond a wall")


def _shifted(start: Memo, size: float, rng: np.random.Generator) -> Memo:
    return {
        tensor: value + size * rng.uniform(*_SHIFTS, value.shape) if value.dtype.kind == "f" else value
        for tensor, value in start.items()
    }


def _stepped(proof: Proof, point: Memo, unknown: Unknown, steps: tuple, rng: np.random.Generator) -> np.ndarray:
    """Other values of a discrete variable, as far as its own distribution allows them."""
    start = point[unknown.tensor]
    moved = np.asarray(start + rng.choice(steps, start.shape), start.dtype)
    own = [term.density for term in proof.view.terms if term.name == unknown.name]
    try:
        allowed = np.isfinite(evaluate(own, point | {unknown.tensor: moved})[0])
    except IndexError:
        return start
    return np.where(allowed if allowed.shape == start.shape else allowed.all(), moved, start)


def check_spelling(written: ModelTerms, respelt: ModelTerms) -> None:
    """In PyMC's space both must have one density, and each new variable must lead back to the user's."""
    point = _shifted(written.facts.start, 1 / _PROBES, np.random.default_rng(0))
    theirs, ours = (
        np.concatenate(evaluate([t.density for t in terms.view([], {}).terms], dict(point)), axis=None)
        for terms in (written, respelt)
    )
    finite = [densities[np.isfinite(densities)] for densities in (theirs, ours)]  # the point may be beyond a wall
    agrees = abs(finite[0].sum() - finite[1].sum()) <= _SPELLING_TOLERANCE * (1 + abs(finite[0]).sum())
    for unknown in set(respelt.unknowns) - set(written.unknowns):
        [back] = evaluate(respelt.from_values([unknown.forward]), dict(point))
        agrees &= np.allclose(back, point[unknown.value], atol=_SPELLING_TOLERANCE * abs(back).max())
    if not agrees:
        raise WrongPlanError("a numerical check finds that another spelling of a variable changes the density")


def _beyond_walls(region: MovingRegion, values: np.ndarray, u: np.ndarray) -> Iterator[np.ndarray]:
    """Mirror images of a point inside: in one lower bound, in one upper bound, and in one face."""
    rng = np.random.default_rng(0)
    for bound in region.lower.evaluate(values), region.upper.evaluate(values):
        if (bounded := np.flatnonzero(np.isfinite(bound))).size:
            yield np.where(np.arange(u.size) == rng.choice(bounded), 2 * bound - u, u)
    if (live := np.flatnonzero(np.diff(region.faces.indptr))).size:
        face = rng.choice(live)
        normal = region.faces[[face]].toarray()[0]
        yield u + 2 * normal * (region.limits[face] - normal @ u) / (normal @ normal)


def _log_density(structure: Structure, values: np.ndarray, u: np.ndarray) -> float:
    """At u, with any scores integrated out. `values` holds that of every register."""
    scores = structure.coordinates(Role.SCORES)
    among_scores = numbering(scores, u.size * bool(scores.size))
    density = values[structure.remainder]
    gradient = np.zeros(scores.size)
    curvature = scipy.sparse.csr_array((scores.size, scores.size))
    for table in structure.tables:
        height = table.width * table.count
        residuals = table.residuals.times(u, values, height).reshape(table.width, table.count)
        precision = values[table.precision]
        pulls = precision[0].T @ residuals if len(precision) == 1 else np.einsum("ji,ijk->ki", residuals, precision)
        density -= np.vdot(residuals, pulls) / 2
        if scores.size and len(entries := table.residuals.renumbered(among_scores).written_out()):
            loaded = entries.evaluate(values, (height, scores.size))  # such a table has one diagonal precision
            gradient += loaded.T @ pulls.ravel()
            curvature += loaded.T @ (loaded * np.repeat(precision[0].diagonal(), table.count)[:, None])
    if not scores.size or not np.isfinite(density):
        return density
    solver = splu(curvature.tocsc())
    log_det = np.log(abs(solver.U.diagonal())).sum()
    return density + (gradient @ solver.solve(gradient) - log_det + scores.size * np.log(2 * np.pi)) / 2


def _compare(proof: Proof, densities: list[Variable], point: Memo, ours: float) -> bool:
    """Whether the model's log density is finite at the point. If so it has to be ours."""
    terms = np.array([np.sum(term) for term in evaluate(densities, dict(point))], float)
    theirs = terms.sum()
    priors = terms[[not proof.depends(term.density) for term in proof.view.terms]]
    if np.isfinite(priors).all() and any(np.isinf(point[variable]).any() for variable in proof.variables):
        raise WrongPlanError("a numerical check of the plan finds that its change of variables is singular")
    if np.isfinite(theirs) != np.isfinite(ours) or abs(theirs - ours) > _TOLERANCE * (1 + abs(terms).sum()):
        raise WrongPlanError(f"a numerical check of the plan gives a log density of {ours}, and the model {theirs}")
    return bool(np.isfinite(theirs))
