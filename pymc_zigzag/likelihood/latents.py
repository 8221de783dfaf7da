"""Which of a model's variables are latents, to be integrated out, and the Gaussian blocks that they form."""

from collections.abc import Sequence
from typing import NamedTuple

import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_zigzag.distributions.wiring.attach import observed_outcomes
from pymc_zigzag.distributions.wiring.dependence import direct_parents
from pymc_zigzag.errors import UnsupportedModelError
from pymc_zigzag.graph import Block, find_blocks
from pymc_zigzag.likelihood.tables import Table, may_constrain, tables_of
from pymc_zigzag.prediction.fresh import reached


class Latents(NamedTuple):
    """A block whose constraints are data."""

    block: Block
    rvs: list[Variable]  # its variables
    tables: list[Table]  # the data


def find_latents(model: pm.Model, only_ours: bool, redrawn: Sequence[Variable] = ()) -> list[Latents]:
    """Those of our distributions, which must be integrable, and unless `only_ours` those in plain PyMC that are.

    The `redrawn` variables count as noise of the tables that they enter.
    """
    outcomes = observed_outcomes(model)
    others = [rv for rv in model.observed_RVs if rv not in outcomes] + model.potentials
    plain = [term for term in others if may_constrain(model, term)]
    tables = [table for term in outcomes + plain for table in tables_of(model, term)]
    tables = [_with_redrawn(model, table, redrawn) for table in tables] if redrawn else tables
    ours = [table for table in tables if table.is_ours]
    if bare := [table.term.name for table in ours if not table.noise]:
        raise UnsupportedModelError(
            f"The latent of {bare[0]} has no noise to integrate out: given the parameters, every outcome is certain. "
            "Add a Gaussian variable with an entry for each outcome."
        )
    noise = {rv for table in ours for rv in table.noise}
    found = [latents for group in _groups(model, ours, noise) for latents in _of_outcomes(model, group, tables)]
    if only_ours:
        return _by_term(model, found, tables)
    # A constraint on a variable that some data have for a parameter is a part of its prior.
    taken = set(ancestors(outcomes))
    taken |= {rv for table in tables if table.noise for rv in table.expression.inputs if rv not in table.noise}
    noise = {rv for table in tables for rv in table.noise} - taken
    found += [latents for group in _groups(model, tables, noise) for latents in _plain(model, group, tables)]
    return _by_term(model, found, tables)


def _with_redrawn(model: pm.Model, table: Table, redrawn: Sequence[Variable]) -> Table:
    return table._replace(noise=reached(model, [table.expression.tensor], {*table.noise, *redrawn}))


def _groups(model: pm.Model, tables: list[Table], noise: set[Variable]) -> list[list[Variable]]:
    """The `noise`, with variables together that enter one table, or of which one is a parent of the other."""
    families = [set(table.expression.inputs) for table in tables]
    families += [{rv, *direct_parents(model, *rv.owner.inputs)} for rv in noise]
    return _united(model, [family & noise for family in families])


def _united(model: pm.Model, families: list[set[Variable]]) -> list[list[Variable]]:
    """The unions of the families that overlap, each in the model's order."""
    groups: list[set[Variable]] = []
    for family in filter(None, families):
        joined = family.union(*(group for group in groups if group & family))
        groups = [*(group for group in groups if not group & family), joined]
    return [[rv for rv in model.free_RVs if rv in group] for group in groups]


def _by_term(model: pm.Model, apart: list[Latents], tables: list[Table]) -> list[Latents]:
    """Join the blocks that one potential constrains. Each alone would take the others' latents for parameters."""
    families: dict[Variable, set[Variable]] = {}
    for latents in apart:
        for table in latents.tables:
            families.setdefault(table.term, set()).update(latents.rvs)
    joined = []
    for group in _united(model, list(families.values())):
        parts = [latents for latents in apart if latents.rvs[0] in group]
        find = _of_outcomes if any(table.is_ours for part in parts for table in part.tables) else _plain
        joined += parts if len(parts) == 1 else find(model, group, tables)
    return joined


def _of_outcomes(model: pm.Model, group: list[Variable], tables: list[Table]) -> list[Latents]:
    found = [_describe(model, block, tables) for block in _blocks(model, group)]
    for latents in found:
        names = ", ".join(latents.block.names)
        _require_whole_prior(latents.block)
        if others := _other_terms(latents):
            raise UnsupportedModelError(
                f"Cannot integrate out {names}, which also enters {', '.join(others)}. "
                "A row's likelihood needs latents that nothing reads but its outcomes."
            )
    return found


def _plain(model: pm.Model, group: list[Variable], tables: list[Table]) -> list[Latents]:
    """Constraints on a variable that other terms read are a part of its prior."""
    try:
        blocks = _blocks(model, group)
    except UnsupportedModelError:
        if any(rv in group for child in model.basic_RVs for rv in ancestors(child.owner.inputs)):
            return []
        raise  # only potentials read it, so they can hardly be anything but data
    described = [_describe(model, block, tables) for block in blocks]
    imputed = {rv.name for rv in model.free_RVs if isinstance(rv.owner.op, PartialObservedRV)}
    if tied := [name for block in blocks for name in block.wall_terms if name in imputed]:
        raise UnsupportedModelError(
            f"Cannot integrate out the missing entries {tied[0]}, which PyMC keeps in one term with the observed ones. "
            "Write the outcome with zz.Threshold or pm.Bernoulli."
        )
    found = [latents for latents in described if latents.tables and not _other_terms(latents)]
    for latents in found:
        _require_whole_prior(latents.block)
    return found


def _blocks(model: pm.Model, group: list[Variable]) -> list[Block]:
    values = [model.rvs_to_values[rv] for rv in group]
    refusal = (
        f"Cannot integrate out {', '.join(rv.name for rv in group)}, since that needs jointly Gaussian latents. To "
        "keep a variable as it was fitted, make it a parameter of the latent, as in `pm.Normal(name, mu, sigma)`."
    )
    try:
        blocks = find_blocks(model, values, warn=False)
    except UnsupportedModelError as error:
        raise UnsupportedModelError(f"{refusal}\n{error}") from None
    if any(value in block.inputs for block in blocks for value in values):
        raise UnsupportedModelError(refusal)
    return blocks


def _describe(model: pm.Model, block: Block, tables: list[Table]) -> Latents:
    rvs = [model.values_to_rvs[value] for value in block.values]
    # An outcome whose data are all missing sets no wall, and still has its rows.
    readers = [table for table in tables if not table.expression.inputs.keys().isdisjoint(rvs)]
    return Latents(block, rvs, [table for table in readers if table.is_ours or table.term.name in block.wall_terms])


def _other_terms(latents: Latents) -> list[str]:
    """The terms that read the latents and are neither their priors nor constraints from data."""
    block = latents.block
    data = {table.term.name for table in latents.tables}
    readers = block.gaussian_terms + [name for name in block.wall_terms if name not in data]
    return [name for name in dict.fromkeys(readers) if name not in block.names]


def _require_whole_prior(block: Block) -> None:
    if set(block.wall_terms) & set(block.names):
        raise UnsupportedModelError(f"Cannot integrate out {', '.join(block.names)}, whose prior has constraints.")
