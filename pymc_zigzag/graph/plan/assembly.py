"""Puts a `Structure` together, from a proof whose variables are to be its coordinates."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.model.logp_terms import Unknown
from pymc_zigzag.graph.plan.audit import Auditor
from pymc_zigzag.graph.plan.expansion import Expansion
from pymc_zigzag.graph.plan.frozen_model import FrozenModel
from pymc_zigzag.graph.plan.region import find_coordinates
from pymc_zigzag.graph.plan.remainder import read_remainder
from pymc_zigzag.graph.plan.tables import Tables
from pymc_zigzag.graph.proof.prover import Proof
from pymc_zigzag.sweep.algebra.design import Design
from pymc_zigzag.sweep.algebra.labels import are_distinct, label, numbering
from pymc_zigzag.sweep.algebra.long_arrays import compact
from pymc_zigzag.sweep.algebra.ranges import without_certain_tests
from pymc_zigzag.sweep.algebra.recorder import ZERO, Recorder, Registers, joined
from pymc_zigzag.sweep.errors import NoPlanError
from pymc_zigzag.sweep.structure import Group, Role, Structure, Translation, coordinates_of

_MOST_OUTCOMES = 200  # a table whose shortest axis is longer is a field, and has one scale


class Reading(NamedTuple):
    """A structure, and the variables behind its three kinds of input, in their order."""

    structure: Structure
    parameters: list[Unknown]
    given: list[Unknown]
    block: list[Unknown]


class Assembly:
    """The constraints are read at once, and the rest by `finish`. Both raise `NoPlanError`."""

    def __init__(self, model: FrozenModel, proof: Proof) -> None:
        self._model = model
        self._proof = proof
        self._recorder = Recorder()
        others = [u for u in model.terms.unknowns if u not in proof.view.unknowns + model.terms.summed_out]
        self._parameters = [unknown for unknown in others if not unknown.is_discrete]
        self._given = [unknown for unknown in others if unknown.is_discrete]
        self._inputs = self._new_inputs(self._parameters + self._given)
        self._expansion = Expansion(model.facts, self._recorder, self._inputs)
        self._coordinates = find_coordinates(proof, self._expansion)
        self._groups = self._find_groups()

    def _new_inputs(self, unknowns: list[Unknown]) -> dict[Variable, Registers]:
        return {unknown.tensor: self._recorder.inputs(self._model.size(unknown)) for unknown in unknowns}

    def _find_groups(self) -> list[Group]:
        constraints = self._coordinates.constraints
        walled = np.isfinite(constraints.lower.fixed) | np.isfinite(constraints.upper.fixed)
        walled[constraints.faces.indices] = True
        variable = np.searchsorted(self._proof.starts, self._coordinates.sources, side="right") - 1
        groups = []
        for number, unknown in enumerate(self._proof.view.unknowns):
            own = compact(np.flatnonzero(variable == number))
            if own.size:
                role = Role.LATENT if walled[own].any() else Role.GAUSSIAN
                groups.append(Group(unknown.name, role, own, unknown in self._model.terms.hidden))
        return groups

    def is_hemmed(self, unknown: Unknown) -> bool:
        """Whether the variable is left in any inequality that is no plain bound."""
        faces = self._coordinates.constraints.faces
        return any(faces[:, group.coordinates].nnz for group in self._groups if group.name == unknown.name)

    def finish(self) -> Reading:
        coordinates = self._coordinates
        tables = Tables(self._proof, self._expansion, coordinates)
        embedding = coordinates.predictors.design(coordinates.embedding, self._proof.size)
        auditor = Auditor(self._proof, self._expansion, coordinates, embedding)
        priors = read_remainder(self._proof, self._expansion, auditor.first.point)
        taped = self._taped()
        hidden = self._model.terms.hidden
        self._require_independent(hidden, tables)
        block = taped + [unknown for unknown in self._proof.view.unknowns if unknown not in taped + hidden]
        remainder = self._recorder.total(joined([*priors, *tables.constants, coordinates.log_jacobian]))
        structure = Structure(
            recorder=self._recorder,
            parameters=joined(self._inputs[unknown.tensor] for unknown in self._parameters),
            parameter_sizes={unknown.name: self._model.size(unknown) for unknown in self._parameters},
            given=joined(self._inputs[unknown.tensor] for unknown in self._given),
            groups=self._groups + [Group("factor scores", Role.SCORES, scores) for scores in tables.scores],
            outcomes=self._outcomes(tables),
            tables=tables.tables,
            constraints=coordinates.constraints.widened(tables.size),
            remainder=without_certain_tests(self._recorder, int(remainder)),
            translation=self._translation(block, len(taped), embedding),
        )
        auditor.check(structure, self._given)
        return Reading(structure, self._parameters, self._given, block)

    def _require_independent(self, hidden: list[Unknown], tables: Tables) -> None:
        """Fresh draws of hidden latents need each to have only bounds, and a residual that no other of them enters."""
        if not hidden:
            return
        is_hidden = np.zeros(tables.size, bool)
        is_hidden[coordinates_of(group for group in self._groups if group.is_hidden)] = True
        slopes = [(table, table.residuals.in_columns(is_hidden).written_out()) for table in tables.tables]
        is_plain = all(table.width == 1 and are_distinct(own.rows) for table, own in slopes if len(own))
        in_block = self._proof.view.unknowns[: len(hidden)]
        read = self._coordinates.projection.where(lambda own: own.columns < self._proof.starts[len(in_block)]).outline()
        if (
            set(in_block) != set(hidden)
            or not is_plain
            or any(map(self.is_hemmed, hidden))
            or not is_hidden[read.rows].all()
        ):
            raise NoPlanError("the latents of its outcomes are not independent given the rest")

    def _outcomes(self, tables: Tables) -> np.ndarray:
        """By variable, and by the column of a multivariate normal. Any labels are valid; these are likely to help.

        Independent normals have no columns, so there the shortest axis serves.
        """
        along = []
        for variable in self._proof.variables:
            shape = self._model.facts.shape(variable)
            is_table = len(shape) > 1 and min(shape) <= _MOST_OUTCOMES
            along.append(np.indices(shape)[np.argmin(shape)] if is_table else np.zeros(shape, int))
        variable = np.repeat(np.arange(len(along)), [part.size for part in along])
        columns = np.where(tables.columns >= 0, tables.columns, np.concatenate(along, axis=None))
        labels = 1 + label(variable, columns)[self._coordinates.sources[1:]]
        return np.pad(labels.astype(np.int32), (1, tables.size - 1 - labels.size))

    def _expand(self, graphs: list[Variable], inputs: dict[Variable, Registers]) -> list[Registers]:
        expansion = Expansion(self._model.facts, self._recorder, self._inputs | inputs)
        return [expansion.scalars(self._model.freeze(graph)).registers for graph in graphs]

    def _taped(self) -> list[Unknown]:
        """The block's variables that have a transform, and those that a transform reads."""
        proof = self._proof
        block = proof.view.unknowns
        transformed = [
            unknown for unknown, own in zip(block, proof.variables, strict=True) if own is not unknown.tensor
        ]
        graphs = [graph for u in transformed for graph in (u.backward, u.forward, u.log_jacobian) if graph is not None]
        read = self._model.facts.leaves_of(map(self._model.freeze, self._model.terms.from_values(graphs)))
        return [unknown for unknown in block if unknown in transformed or unknown.tensor in read]

    def _translation(self, block: list[Unknown], taped: int, embedding: Design) -> Translation:
        """For the variables in this order, of which so many are `taped`."""
        proof = self._proof
        recorder = self._recorder
        terms = self._model.terms
        numbers = [proof.view.unknowns.index(unknown) for unknown in block]
        variables = [proof.variables[number] for number in numbers[:taped]]
        values = self._new_inputs(block[:taped])
        own = {variable: recorder.inputs(self._model.facts.size(variable)) for variable in variables}
        forward = [proof.view.forward[number] for number in numbers[:taped]]
        written = dict(zip(values, self._expand(forward, own), strict=True))
        transformed = [unknown for unknown in block[:taped] if unknown.tensor not in own]
        of_transforms = self._expand(terms.from_values([pt.sum(u.log_jacobian) for u in transformed]), written)
        of_centring = recorder.subtract(ZERO, self._coordinates.log_jacobian)
        first = proof.starts[len(terms.hidden)]  # the hidden latents come first, and PyMC has no values for them
        order = joined(np.arange(proof.starts[number], proof.starts[number + 1]) for number in numbers)
        places = numbering(order, proof.size)
        _, embedding = embedding.parted(np.array([0, first, proof.size])) if first else (None, embedding)
        projection = self._coordinates.projection.renumbered(places)
        return Translation(
            size=order.size,
            values=joined(values.values()),
            own_from_values=joined(self._expand(terms.from_values(variables), values)),
            projection=projection,
            embedding=embedding.moved(places),
            own=joined(own.values()),
            values_from_own=joined(written.values()),
            log_jacobian=int(recorder.total(joined([*of_transforms, of_centring]))),
        )
