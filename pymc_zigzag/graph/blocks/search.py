"""Which variables form blocks, and why the others do not."""

import copy
import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from pymc.model import Model
from pytensor.graph.basic import Variable

from pymc_zigzag.errors import UnsupportedModelError
from pymc_zigzag.graph.blocks.block import Block, build_block
from pymc_zigzag.graph.blocks.constraints import gather_walls
from pymc_zigzag.graph.blocks.mobility import held_still, wall_movers
from pymc_zigzag.graph.blocks.numeric_check import find_mismatch
from pymc_zigzag.graph.blocks.reasons import why_not_gaussian
from pymc_zigzag.graph.model.logp_terms import ModelTerms, Unknown
from pymc_zigzag.graph.proof.prover import Proof, deep_recursion
from pymc_zigzag.graph.proof.symbolic_matrix import MAX_ENTRIES, TooLargeError
from pymc_zigzag.sweep.algebra import long_arrays

_log = logging.getLogger("pymc_zigzag")
_LARGE_TABLE = 256  # a table of this many entries gains more from its structure than from company in its block
_CALLER_OF_THE_STEP = 6  # frames above `_announce`


class MovingWallsWarning(UserWarning):
    """A block's constraints move with a continuous parameter, which will therefore mix slowly."""


@dataclass(frozen=True)
class Findings:
    """What a search found. The last four fields hold sentences for the user."""

    terms: ModelTerms
    blocks: list[Block] = field(default_factory=list)
    left: dict[str, str] = field(default_factory=dict)  # for each other variable, the rest of a sentence that says why
    penalties: list[str] = field(default_factory=list)  # finite ones that were taken for walls
    moving: list[str] = field(default_factory=list)  # walls that move with a parameter
    pinned: list[str] = field(default_factory=list)  # parameters that cannot move at all
    stuck: list[str] = field(default_factory=list)  # discrete variables that cannot reach all their values


def find_blocks(model: Model, values: Sequence[Variable] | None = None, *, warn: bool = True) -> list[Block]:
    """The Gaussian blocks that `values` form, each given all the other variables.

    By default these are the constrained variables that are Gaussian given the rest or, failing that, all Gaussian ones.
    `warn=False` silences `MovingWallsWarning`, for a caller that moves the parameters together with the block.

    Raises
    ------
    UnsupportedModelError
        If one of `values` cannot be sampled exactly or, by default, if no variable can.
    """
    return Search(model, values, for_step=False).announced(warn).blocks


def blocks_for_step(model: Model, values: Sequence[Variable] | None = None, *, warn: bool = True) -> Findings:
    """As `find_blocks`, but for a Markov chain, which has to be able to move the other variables too.

    Discrete variables that only record where a block lies, such as missing outcomes, are summed out: the step has to
    draw `terms.summed_out` afresh after each move. Other variables that a block would hold still are reported.
    """
    return Search(model, values).announced(warn)


def box_walls(terms: ModelTerms, values: Sequence[Variable]) -> tuple[Variable, Variable]:
    """Lower and upper bounds on value variables, raveled and joined, whatever their density. Some may be missed.

    This serves a step, so it sums out and reports other variables as `blocks_for_step` does.
    """
    with deep_recursion():
        unknowns = _named(terms, values)
        transformed = dict.fromkeys((unknown.name for unknown in unknowns), False)
        proof = Proof(terms.facts, terms.view(unknowns, transformed))
        if _sum_out_records(terms, proof):
            proof = Proof(terms.facts, terms.view(unknowns, transformed))
        # A wall that rests on a guard, or on data that may change, might not be real.
        doubtful = {guard.term for guard in proof.guards if guard.obstacle is not None}
        if proof.penalties and _penalties_may_cancel(proof):
            doubtful.update(proof.penalties)
        indices = proof.pinned - set(terms.model.dim_lengths.values())
        proof.walls = [] if indices else [wall for wall in proof.walls if wall.term not in doubtful]
        found = Findings(terms)
        _note_held_still(found, proof)
        walls = gather_walls(proof)
        lower, upper = terms.facts.fold([walls.lower, walls.upper])
    _announce(found, warn=False)
    return lower, upper


def _penalties_may_cancel(proof: Proof) -> bool:
    """Whether another large term may pay a finite penalty back, as those of a Poisson count do each other."""
    smooth = {term.name for term in proof.smooth_terms}
    if not smooth.isdisjoint(proof.penalties) or not all(obstacle.smooth for _, obstacle in proof.obstacles):
        return True
    walls = gather_walls(proof)  # steps that cancel demand both sides of one cut
    return not np.all(proof.facts.value(walls.lower) < proof.facts.value(walls.upper))


def _require_blocks(found: Findings, named: bool) -> None:
    if found.blocks and not (named and found.left):
        return
    reasons = [f"{name} {reason}" for name, reason in found.left.items()] or ["There is no free variable to take."]
    heading = "Cannot sample exactly." if named else "No variable is Gaussian within linear constraints."
    raise UnsupportedModelError((" " if len(reasons) == 1 else "\n  ").join([heading, *reasons]))


def _announce(found: Findings, warn: bool) -> None:
    if found.pinned:
        raise UnsupportedModelError(" ".join(found.pinned))
    for sentence in found.penalties:
        _log.warning(sentence)
    for sentence in found.moving if warn else []:
        warnings.warn(sentence, MovingWallsWarning, stacklevel=_CALLER_OF_THE_STEP)
    for sentence in found.stuck:
        warnings.warn(sentence, stacklevel=_CALLER_OF_THE_STEP)


def _named(terms: ModelTerms, values: Sequence[Variable]) -> list[Unknown]:
    unknowns = {unknown.value: unknown for unknown in terms.unknowns}
    if strangers := [str(value) for value in values if value not in unknowns]:
        raise UnsupportedModelError(f"{', '.join(strangers)} is no free variable of this model.")
    return [unknowns[value] for value in dict.fromkeys(values)]


def _sum_out_records(terms: ModelTerms, proof: Proof) -> bool:
    """Sum out the childless discrete variables whose own terms wall the block in. Return whether there were any.

    Given such a variable the block could not leave its cell, and given the block the variable could not change.
    """
    walled = {wall.term for wall in proof.walls}
    records = [
        unknown
        for unknown in terms.unknowns
        if unknown.name in walled
        and unknown.value in proof.wall_leaves(unknown.name)
        and unknown not in terms.summed_out
        and terms.can_sum_out(unknown)
    ]
    for unknown in records:
        terms.sum_out(unknown)
    return bool(records)


def _note_held_still(found: Findings, proof: Proof) -> None:
    block = ", ".join(unknown.name for unknown in proof.view.unknowns)
    for unknown in held_still(proof, found.terms.unknowns):
        name = unknown.name
        sources = ", ".join(dict.fromkeys(w.term for w in proof.walls if unknown.value in proof.wall_leaves(w.term)))
        if unknown.is_discrete:
            found.stuck.append(
                f"{name} cannot move, so the draws will be wrong: through {sources} its values confine {block} to "
                f"regions that do not overlap, and each is drawn with the other held still. Fit the model once for "
                f"each value of {name}, or drop {name} and write the union of the regions for zz.MidpointZigzag."
            )
        else:
            found.pinned.append(
                f"{name} cannot move: {sources} fixes an entry of {block} at a value that depends on {name}, and each "
                f"is drawn with the other held still. Put {name} into the mean or the covariance of {block}, and "
                f"observe {block} itself."
            )


class Search:
    """Proves each variable alone, and joins those that stay Gaussian together. It raises no error and gives no warning.

    Blocks are built only when `found` is asked for, since a sweep needs none.
    """

    def __init__(
        self, model: Model | ModelTerms, values: Sequence[Variable] | None = None, *, for_step: bool = True
    ) -> None:
        self._for_step = for_step
        self._is_named = values is not None
        self._is_announced = False
        self._left: dict[str, str] = {}
        self.in_own_space: dict[str, bool] = {}  # of each variable that is Gaussian alone: before its transform?
        self.not_gaussian: set[str] = set()
        with deep_recursion():
            self.terms = model if isinstance(model, ModelTerms) else ModelTerms(model)
            self._proofs = self._group(self._proofs_alone(values), automatic=values is None)
        self._blocks = [proof.view.unknowns for proof in self._proofs]

    def _proofs_alone(self, values: Sequence[Variable] | None) -> list[Proof]:
        terms = self.terms
        unknowns = terms.unknowns if values is None else [*terms.hidden, *_named(terms, values)]
        unknowns = [unknown for unknown in unknowns if unknown not in terms.summed_out]
        proofs = [proof for proof in map(self._alone, unknowns) if proof is not None]
        if values is None and any(proof.walls for proof in proofs):
            for proof in proofs:
                if not proof.walls:
                    reason = "is Gaussian given the rest, but has no constraint. Name it in the step to have it taken."
                    self._left[proof.view.unknowns[0].name] = reason
            proofs = [proof for proof in proofs if proof.walls]
        if self._for_step and sum(_sum_out_records(terms, proof) for proof in proofs):
            proofs = [self._prove(proof.view.unknowns) for proof in proofs]
            self.not_gaussian.clear()  # the terms at fault may be gone
            for unknown in terms.summed_out:
                self._left.pop(unknown.name, None)
        return proofs

    @property
    def names(self) -> list[str]:
        """Of the variables that were proved Gaussian, and are wanted."""
        return [unknown.name for block in self._blocks for unknown in block]

    @cached_property
    def found(self) -> Findings:
        found = Findings(self.terms, left=self._left)
        with deep_recursion():
            proofs = {tuple(u.name for u in p.view.unknowns): p for p in self._proofs if not p.set_aside}
            whole = (proofs.get(tuple(u.name for u in block)) or self._prove_whole(block) for block in self._blocks)
            self._blocks = [kept.view.unknowns for proof in whole for kept in self._keep(found, proof)]
        self._proofs = []
        return found

    def announced(self, warn: bool = True) -> Findings:
        """`found`, after its errors and warnings. `warn` is for `MovingWallsWarning`."""
        _require_blocks(self.found, self._is_named)
        _announce(Findings(self.terms, moving=self.found.moving) if self._is_announced else self.found, warn)
        self._is_announced = True
        return self.found

    def announce_for_a_sweep(self) -> None:
        """The errors and warnings that do not rest on a block. Only a block's check tells a penalty from a wall."""
        if not self._blocks or (self._is_named and self._left) or any(proof.penalties for proof in self._proofs):
            self.announced(warn=False)
            return
        notes = Findings(self.terms)
        with deep_recursion():
            for proof in self._proofs:
                _note_held_still(notes, self._without_predicted_walls(proof))
        _announce(notes, warn=False)
        self._proofs = [proof for proof in self._proofs if proof.size < long_arrays.LONG]  # a sweep needs their memory
        self._is_announced = True

    def _without_predicted_walls(self, proof: Proof) -> Proof:
        """Such walls are faces, which fix no coordinate. They may still hold a discrete variable."""
        if any(unknown.is_discrete for unknown in wall_movers(proof, self.terms.unknowns)) and proof.set_aside:
            return self._prove_whole(proof.view.unknowns)
        plain = copy.copy(proof)
        plain.walls = []
        for wall in proof.walls:
            slopes = wall.spaces.slopes
            kept = ~np.isin(wall.members, slopes.rows[slopes.columns >= proof.size])
            plain.walls += [wall._replace(members=wall.members[kept], weights=wall.weights[kept])] * bool(kept.any())
        return plain

    def _prove(self, unknowns: Sequence[Unknown]) -> Proof:
        return Proof(self.terms.facts, self.terms.view(unknowns, self.in_own_space), has_predictors=True)

    def _prove_whole(self, unknowns: Sequence[Unknown]) -> Proof:
        """With every slope written out, as a block needs them."""
        return Proof(self.terms.facts, self.terms.view(unknowns, self.in_own_space))

    def _alone(self, unknown: Unknown) -> Proof | None:
        """In its own space if that works, and otherwise in PyMC's, where a log-normal variable is Gaussian."""
        name = unknown.name
        left = self._left
        if unknown.is_discrete:
            left[name] = "is discrete. Leave it to PyMC's steps, or to zz.DiscreteZigzag."
        elif (dtype := unknown.value.dtype) != "float64":
            left[name] = f"is {dtype}, and rounding would break its constraints. Set PyTensor's floatX to float64."
        elif not self.terms.facts.size(unknown.value):
            left[name] = "has no entries."
        else:
            failures = []
            for own in (True, False) if unknown.walls is not None else (False,):
                self.in_own_space[name] = own
                if not (proof := self._prove([unknown])).obstacles:
                    return proof
                failures.append(proof)
            del self.in_own_space[name]
            self.not_gaussian.add(name)
            left[name] = (
                "cannot be read." if unknown in self.terms.hidden else why_not_gaussian(self.terms.model, failures[0])
            )
        return None

    def _group(self, proofs: list[Proof], automatic: bool) -> list[Proof]:
        """Join variables while they stay Gaussian together: first those that share a wall, then any."""

        def share_a_wall(a: Proof, b: Proof) -> bool:
            return any(
                u.value in first.wall_leaves() for first, second in ((a, b), (b, a)) for u in second.view.unknowns
            )

        def are_small(*parts: Proof) -> bool:
            return not automatic or not any(part.gaussians and part.size >= _LARGE_TABLE for part in parts)

        def joined(*parts: Proof) -> Proof | None:
            proof = self._prove([unknown for part in parts for unknown in part.view.unknowns])
            return None if proof.obstacles else proof

        if len(proofs) > 1 and are_small(*proofs) and (whole := joined(*proofs)) is not None:
            return [whole]
        for belong in (share_a_wall, are_small):
            groups: list[Proof] = []
            for proof in proofs:
                for i, group in enumerate(groups):
                    if belong(group, proof) and (union := joined(group, proof)) is not None:
                        groups[i] = union
                        break
                else:
                    groups.append(proof)
            proofs = groups
        return proofs

    def _keep(self, found: Findings, proof: Proof) -> list[Proof]:
        """Add the proof's block to the findings, or else the reason that it cannot be had. Return the proofs kept."""
        unknowns = proof.view.unknowns
        try:
            if proof.obstacles:  # it had none before its slopes were written out
                raise TooLargeError(f"it needs a matrix of over {MAX_ENTRIES:,} entries")
            block = build_block(self.terms, proof)
        except TooLargeError as error:
            if len(unknowns) == 1:
                cure = "Write it with independent rows, a Kronecker product or local differences."
                found.left[unknowns[0].name] = f"is Gaussian, but too densely coupled: {error}. {cure}"
                return []
            return [kept for unknown in unknowns for kept in self._keep(found, self._prove_whole([unknown]))]
        if (mismatch := find_mismatch(proof, block)) is not None:
            terms = ", ".join(dict.fromkeys(term.name for term in proof.terms))
            reason = f"reads as Gaussian in {terms}, but a numerical check disagrees: {mismatch}."
            found.left.update(dict.fromkeys(block.names, reason))
            return []
        found.blocks.append(block)
        names = ", ".join(block.names)
        found.penalties.extend(
            f"Taking the huge penalty in {term} for a constraint on {names}." for term in proof.penalties
        )
        movers = [u.name for u in wall_movers(proof, self.terms.unknowns) if u.value in block.wall_parameters]
        if movers:
            found.moving.append(
                f"The constraints on {names} move with {', '.join(movers)}, whose own step will keep running into them "
                "and mix slowly. Use the centred form, in which the constrained variable is itself the free one: "
                "z ~ Normal(mu, sigma) and z > 0, not raw ~ Normal(0, 1) and mu + sigma * raw > 0. For free cutpoints "
                "use zz.MultivariateProbit."
            )
        if self._for_step:
            _note_held_still(found, proof)
        return [proof]
