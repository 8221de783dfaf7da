"""Reads a model into a `Structure`, once. This file decides which variables are its coordinates."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from pymc_zigzag.errors import TargetError
from pymc_zigzag.graph.blocks.search import Search
from pymc_zigzag.graph.model.logp_terms import Unknown
from pymc_zigzag.graph.plan import audit
from pymc_zigzag.graph.plan.assembly import Assembly, Reading
from pymc_zigzag.graph.plan.frozen_model import FrozenModel
from pymc_zigzag.graph.plan.respelling import respell
from pymc_zigzag.graph.proof.language import UnreadableError
from pymc_zigzag.graph.proof.prover import Proof, deep_recursion
from pymc_zigzag.graph.proof.symbolic_matrix import TooLargeError
from pymc_zigzag.sweep.algebra.recorder import joined
from pymc_zigzag.sweep.errors import NoPlanError, WrongPlanError
from pymc_zigzag.sweep.structure import Role

_SMALL = 64  # entries; so few mix well enough as parameters, even against walls
_LOPSIDED = 8  # a variable so many times smaller than one that it walls in may be a set of cutpoints


def read_structure(search: Search) -> Reading:
    """The largest variable that the search found is sure to be among the coordinates. Raises `NoPlanError`."""
    written = FrozenModel(search)
    with deep_recursion():
        model, whitened = respell(written, search.names)
        if model is not written:
            with _unless_wrong():
                reading = _read(model, search.names)
                groups = reading.structure.groups
                if not any(group.role is Role.LATENT and group.name in whitened for group in groups):
                    audit.check_spelling(written.terms, model.terms)
                    return reading
        return _read(written, search.names)


def _read(model: FrozenModel, wanted: Sequence[str]) -> Reading:
    """If the walls of the smaller variables make trouble, those that transforms hide can be parameters."""
    try:
        proof = _largest_block(model, wanted)
        try:
            return _assemble(model, proof)
        except NoPlanError as reason:
            transformed = [u for u in proof.view.unknowns[1:] if u.own is not u.value]
            hidden = [u for u in transformed if not model.prove_transformed(u).walls]
            if isinstance(reason, WrongPlanError) or not hidden:
                raise
        return _assemble(model, _without(model, proof, hidden))
    except (TooLargeError, UnreadableError, TargetError) as error:
        raise NoPlanError(f"the model cannot be written out ({error})") from None


def _largest_block(model: FrozenModel, wanted: Sequence[str]) -> Proof:
    """The largest `wanted` variable, and then all that stay Gaussian beside it, the larger ones first."""
    terms = model.terms
    continuous = [unknown for unknown in terms.unknowns if not unknown.is_discrete and unknown not in terms.summed_out]
    continuous.sort(key=lambda unknown: (unknown in terms.hidden, model.size(unknown)), reverse=True)
    if any(unknown.value.dtype != "float64" for unknown in continuous):
        raise NoPlanError("a variable is not float64")
    candidates = [unknown for unknown in continuous if model.size(unknown) and model.is_gaussian(unknown)]
    first = next((unknown for unknown in candidates if unknown.name in wanted), None)
    if first is None:
        raise NoPlanError("no variable is Gaussian within constraints")
    others = [unknown for unknown in candidates if unknown is not first]
    proof = model.prove([first, *others])
    if proof.obstacles:
        proof = model.prove([first])
        for unknown in others:
            wider = model.prove([*proof.view.unknowns, unknown])
            proof = proof if wider.obstacles else wider
    for unknown in continuous:
        is_left = unknown.name in wanted and unknown not in proof.view.unknowns
        # Leapfrog steps would keep running into walls that no transform hides.
        if is_left and model.size(unknown) > _SMALL and model.prove_transformed(unknown).walls:
            raise NoPlanError(f"{first.name} and {unknown.name} are not Gaussian together")
    return proof


def _assemble(model: FrozenModel, proof: Proof) -> Reading:
    """Cutpoints in one block with their latents would be hemmed in by them. As parameters, they carry them along.

    As few variables leave the block as will turn the first one's walls into bounds.
    """
    block = proof.view.unknowns
    small = [unknown for unknown in block[1:] if model.size(unknown) <= _SMALL and _walls_in_first(proof, unknown)]
    suspects = [unknown for unknown in small if model.size(unknown) * _LOPSIDED <= model.size(block[0])]
    attempts = [[], *([unknown] for unknown in suspects), suspects] if suspects else []
    for cutpoints in dict.fromkeys(map(tuple, attempts)):
        with _unless_wrong():
            assembly = Assembly(model, _without(model, proof, cutpoints))
            if len(cutpoints) == len(suspects) or not assembly.is_hemmed(block[0]):
                return assembly.finish()
    if small == suspects:
        return Assembly(model, proof).finish()
    with _unless_wrong():
        return Assembly(model, proof).finish()
    return Assembly(model, _without(model, proof, small)).finish()


def _without(model: FrozenModel, proof: Proof, unknowns: Sequence[Unknown]) -> Proof:
    return model.prove([unknown for unknown in proof.view.unknowns if unknown not in unknowns]) if unknowns else proof


@contextmanager
def _unless_wrong() -> Iterator[None]:
    """Go on after an attempt that has no plan, but not after one whose plan is wrong."""
    try:
        yield
    except WrongPlanError:
        raise
    except NoPlanError:
        pass


def _walls_in_first(proof: Proof, unknown: Unknown) -> bool:
    """Whether one family of walls involves both this variable and the block's first."""
    for wall in proof.walls:
        slopes = wall.spaces.slopes.take(wall.members)
        columns = joined([slopes.columns, *(predictor.operand.columns for predictor in proof.predictors_in(slopes))])
        variables = np.searchsorted(proof.starts, columns, side="right") - 1
        if np.isin([0, proof.view.unknowns.index(unknown)], variables).all():
            return True
    return False
