"""Which of a model's variables are latents, to be integrated out, and which data rows their entries belong to."""

from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_zigzag.distributions.answers import AnswerRV, ChoiceRV
from pymc_zigzag.distributions.attach import row_variables
from pymc_zigzag.distributions.symbolic import present_shape
from pymc_zigzag.errors import UnsupportedModelError
from pymc_zigzag.graph import Block, find_blocks


class Latents(NamedTuple):
    """A block whose walls are data."""

    block: Block
    name: str  # of its entry in the log likelihood
    shape: tuple[int, ...]  # of the data's rows
    dims: tuple[str, ...]  # their names, as far as the model has any
    owners: np.ndarray  # the data row of each of the block's coordinates, or -1 for padding


def find_latents(model: pm.Model) -> list[Latents]:
    """Those of the model parts, which must be integrable, and those in plain PyMC that are."""
    found = []
    for group in _merged([row_variables(model, rv.owner.inputs[0]) for rv in _answers(model)]):
        for block in _blocks(model, group):
            if others := _other_terms(block):
                raise UnsupportedModelError(
                    f"Cannot integrate out {', '.join(block.names)}, which also enters {', '.join(others)}. "
                    "A row's likelihood needs latents that nothing reads but its answers."
                )
            found.append(_describe(model, block))
    for group in _merged([_largest_parents(model, term) for term in model.potentials + model.observed_RVs]):
        if not any(rv.name in latents.block.names for rv in group for latents in found):
            found += _plain(model, group)
    return found


def _answers(model: pm.Model) -> list[Variable]:
    return [rv for rv in model.observed_RVs if isinstance(rv.owner.op, AnswerRV)]


def _merged(groups: list[list[Variable]]) -> list[list[Variable]]:
    """Join the groups that share a variable, and drop the empty ones."""
    merged: list[list[Variable]] = []
    for group in filter(None, groups):
        joined = [rv for other in merged if set(other) & set(group) for rv in other]
        merged = [other for other in merged if not set(other) & set(group)] + [list(dict.fromkeys(joined + group))]
    return merged


def _largest_parents(model: pm.Model, term: Variable) -> list[Variable]:
    """If the term can be a wall, the candidates for its latents: parameters, which rows share, are smaller."""
    if term in model.observed_RVs and not (term.dtype.startswith(("int", "bool")) and term not in _answers(model)):
        return []
    reached = set(ancestors(term.owner.inputs if term.owner else [], blockers=model.basic_RVs))
    sizes = {rv: np.prod(present_shape(rv)) for rv in model.free_RVs if rv in reached}
    return [rv for rv, size in sizes.items() if size == max(sizes.values())]


def _plain(model: pm.Model, group: list[Variable]) -> list[Latents]:
    """Walls on a variable that other terms read are part of its prior."""
    try:
        blocks = _blocks(model, group)
    except UnsupportedModelError:
        if any(rv in group for child in model.basic_RVs for rv in ancestors(child.owner.inputs)):
            return []
        raise  # only potentials read it, so they can hardly be anything but data
    return [_describe(model, b) for b in blocks if set(b.wall_terms) - set(b.names) and not _other_terms(b)]


def _blocks(model: pm.Model, group: list[Variable]) -> list[Block]:
    values = [model.rvs_to_values[rv] for rv in group]
    blocks = find_blocks(model, values, warn=False)
    if any(value in block.inputs for block in blocks for value in values):
        names = ", ".join(rv.name for rv in group)
        raise UnsupportedModelError(f"Cannot integrate out {names}: they are Gaussian one at a time, but not jointly.")
    return blocks


def _other_terms(block: Block) -> list[str]:
    return [name for name in block.gaussian_terms if name not in block.names]


def _describe(model: pm.Model, block: Block) -> Latents:
    rvs = [model.values_to_rvs[value] for value in block.values]
    shapes = [present_shape(rv) for rv in rvs]
    terms = [term for term in model.observed_RVs + model.potentials if term.name in block.wall_terms]
    if set(block.wall_terms) & set(block.names):
        raise UnsupportedModelError(f"Cannot integrate out {', '.join(block.names)}, whose prior is truncated.")
    rows = shapes[0][:1] if len(rvs) > 1 else shapes[0][:-1] or shapes[0]
    if len(shapes[0]) == 1 and (rvs[0].name == f"{terms[0].name}_latent" or _is_one_choice(terms[0])):
        rows = ()
    count = int(np.prod(rows))
    owners = np.full(block.layout.length, -1)
    owners[block.layout.places] = np.concatenate([np.arange(size) * count // size for size in map(_size, shapes)])
    dims = model.named_vars_to_dims.get(rvs[0].name) or model.named_vars_to_dims.get(terms[0].name, ())
    return Latents(block, terms[0].name, rows, tuple(dims[: len(rows)]), owners)


def _is_one_choice(term: Variable) -> bool:
    return isinstance(term.owner.op, ChoiceRV) and term.ndim == 0


def _size(shape: tuple[int, ...]) -> int:
    return int(np.prod(shape))
