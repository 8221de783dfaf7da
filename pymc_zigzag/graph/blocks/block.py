"""The plain description that reading a model yields."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.blocks.constraints import gather_walls, pick
from pymc_zigzag.graph.blocks.ordering import Arrays, Ordering, find_ordering
from pymc_zigzag.graph.model.logp_terms import ModelTerms
from pymc_zigzag.graph.proof.prover import Guard, Proof
from pymc_zigzag.graph.tensors.numpy_eval import Value
from pymc_zigzag.graph.tensors.ops import Shape, real, rebuild, skip_checks


@dataclass(frozen=True, eq=False)
class Block:
    """Variables that are jointly Gaussian within walls, given all the others."""

    values: list[Variable]  # PyMC's value variables
    names: list[str]  # the user's
    size: int  # the number of their entries; `layout.length` counts frozen dummies too
    structure: str  # a few words on Φ, for `explain`
    gaussian_terms: list[str]  # the variables and potentials that add to the energy
    wall_terms: list[str]  # those that give walls
    inputs: list[Variable]  # the other value variables on which anything depends
    region_inputs: list[Variable]  # those on which the region depends
    wall_parameters: list[Variable]  # the continuous ones among those

    layout: Ordering
    arrays: Arrays
    guards: list[Guard]  # the arrays are right provided that these hold
    x: Variable  # the block, in layout order
    log_density: Variable  # the whole model's, for an x inside the region, with the other variables' Jacobians

    variables: list[Variable]  # the block in the space in which it is Gaussian, which is mostly its own
    shapes: list[Shape]  # theirs
    backward: list[Variable]  # `variables`, from the value variables
    forward: list[Variable]  # `values`, from `variables` and the other value variables

    data_shapes: dict[Variable, Shape]  # the model's data, which have to keep their shapes
    pinned: dict[Variable, Value]  # those that have to keep their values too, since they serve as indices or sizes


def build_block(model: ModelTerms, proof: Proof) -> Block:
    """The block that a valid proof describes. Raises `TooLargeError` if Φ or the walls would not fit in memory."""
    facts = proof.facts
    view = proof.view
    walls = gather_walls(proof)
    layout, arrays, structure = find_ordering(proof, walls)
    guards = proof.guards + walls.guards
    count = len(arrays.flat())
    graphs = facts.fold(rebuild([*arrays.flat(), *(guard.holds for guard in guards)], {}, skip_checks))
    arrays = Arrays.from_flat(graphs[:count])
    guards = [guard._replace(holds=holds) for guard, holds in zip(guards, graphs[count:], strict=True)]

    def read_by(outputs: Sequence[Variable]) -> list[Variable]:
        leaves = facts.leaves_of(outputs)
        return [unknown.value for unknown in model.unknowns if unknown.value in leaves]

    region_inputs = read_by(arrays.region)
    x = pt.tensor("x", shape=(layout.length,), dtype="float64")
    backward = model.from_values(view.variables)
    return Block(
        values=[unknown.value for unknown in view.unknowns],
        names=[unknown.name for unknown in view.unknowns],
        size=proof.size,
        structure=structure,
        gaussian_terms=list(dict.fromkeys(term.name for term in proof.smooth_terms)),
        wall_terms=list(dict.fromkeys(wall.term for wall in proof.walls)),
        inputs=read_by(graphs),
        region_inputs=region_inputs,
        wall_parameters=[value for value in region_inputs if value.dtype.startswith("float")],
        layout=layout,
        arrays=arrays,
        guards=guards,
        x=x,
        log_density=_log_density(proof, layout, x),
        variables=view.variables,
        shapes=[facts.shape(variable) for variable in view.variables],
        backward=facts.fold(backward),
        forward=facts.fold(view.forward),
        data_shapes={data: np.shape(facts.value(data)) for data in model.data},
        pinned={data: facts.value(data).copy() for data in facts.pinned | proof.pinned},
    )


def _log_density(proof: Proof, layout: Ordering, x: Variable) -> Variable:
    """The model's log density as a function of x, without the terms that are zero throughout the region."""
    facts = proof.facts
    parts = []
    others = facts.start.keys() - set(proof.variables)
    for term in proof.view.terms:
        only_walls = proof.depends(term.density) and not any(term is smooth for smooth in proof.smooth_terms)
        if only_walls and others.isdisjoint(facts.leaves(term.density)):
            continue
        fast = None if term.gaussian is None else term.gaussian.log_density(facts)
        parts.append(real(term.density.sum() if fast is None else fast))
    pieces = {
        variable: pick(x, places.ravel(), layout.length).reshape(places.shape)
        for variable, places in proof.split(layout.places).items()
    }
    return rebuild(facts.fold([pt.add(real(0), *parts)]), pieces)[0]
