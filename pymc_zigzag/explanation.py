"""What the exact steps find in a model, for a terminal or a notebook."""

import html
import textwrap
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pymc.model import Model, modelcontext

from pymc_zigzag.graph import Block
from pymc_zigzag.graph.blocks.search import Search
from pymc_zigzag.graph.hidden.uncover import Uncovered, uncover, why_unused
from pymc_zigzag.graph.plan.reader import read_structure
from pymc_zigzag.graph.tensors.analysis import evaluate
from pymc_zigzag.steps.gibbs import describe_plan
from pymc_zigzag.sweep.errors import NoPlanError
from pymc_zigzag.sweep.moves.protocol import MoveSummary
from pymc_zigzag.sweep.plan import Plan

_LABELS = ("size", "structure", "constraints", "given")
_PLAN = "Plan of ZigzagGibbs"
_BLOCKS = "What ZigzagNUTS and the other block steps take"
_WIDTH = 100  # of printed lines


class BlockSummary(NamedTuple):
    """Variables that are sampled together, as one truncated Gaussian."""

    variables: tuple[str, ...]
    size: int  # the number of their entries
    structure: str  # of the precision matrix
    walls: str  # the constraints, and the terms that they come from
    given: tuple[str, ...]  # the other variables on which its distribution depends


@dataclass(frozen=True, repr=False)
class Explanation:
    """The `plan` of `ZigzagGibbs`; the `blocks` that other steps take, why variables are `left`; and any `notes`."""

    blocks: list[BlockSummary]
    left: dict[str, str]
    notes: list[str]
    plan: list[MoveSummary] = field(default_factory=list)

    def _moves(self) -> list[str]:
        """A sentence for each move of the plan."""
        sentences = []
        for move in self.plan:
            sentence = f"{', '.join(move.variables)}: {move.kernel}" if move.variables else move.kernel
            sentences.append(f"{sentence} ({move.detail})" if move.detail else sentence)
        return sentences

    def _rows(self) -> list[list[str]]:
        return [
            [", ".join(block.variables), f"{block.size:,}", block.structure, block.walls, ", ".join(block.given) or "-"]
            for block in self.blocks
        ]

    def __repr__(self) -> str:
        lines = [_PLAN, *map(_indented, self._moves()), "", _BLOCKS] if self.plan else []
        if not self.blocks:
            lines.append("No block: no variable is Gaussian within linear constraints.")
        for name, *cells in self._rows():
            lines += [f"Block {name}", *(f"  {label:<12} {cell}" for label, cell in zip(_LABELS, cells, strict=True))]
        for heading, sentences in self._sections():
            lines += [heading, *map(_indented, sentences)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            tagged = "".join(f'<{tag} style="text-align: left">{html.escape(cell)}</{tag}>' for cell in cells)
            return f"<tr>{tagged}</tr>"

        body = "".join(row(cells, "td") for cells in self._rows())
        parts = [f"<table>{row(['block', *_LABELS], 'th')}{body}</table>" if body else "<p>No block was found.</p>"]
        if self.plan:
            parts.insert(0, f"{_html_list(_PLAN, self._moves())}<b>{_BLOCKS}</b>")
        parts += [_html_list(heading, sentences) for heading, sentences in self._sections()]
        return "".join(parts)

    def _sections(self) -> list[tuple[str, list[str]]]:
        left = [f"{name} {reason}" for name, reason in self.left.items()]
        return [section for section in (("Left to other steps", left), ("Notes", self.notes)) if section[1]]


def _indented(sentence: str) -> str:
    return textwrap.fill(sentence, _WIDTH, initial_indent="  ", subsequent_indent="    ")


def _html_list(heading: str, sentences: list[str]) -> str:
    items = "".join(f"<li>{html.escape(sentence)}</li>" for sentence in sentences)
    return f"<b>{heading}</b><ul>{items}</ul>"


def explain(model: Model | None = None) -> Explanation:
    """Show the moves of `ZigzagGibbs`, the blocks that the other steps take by default, and why they leave the rest.

    Nothing is compiled or sampled, and a model with no block is no error.

    Parameters
    ----------
    model : pymc.Model, optional
        By default, the model of the enclosing `with`.

    Returns
    -------
    Explanation
        It prints itself in a terminal and in a notebook. The moves in its `plan` have the fields `variables`, `kernel`
        and `detail`. Its `blocks` have `variables`, `size`, `structure`, `walls` (the constraints) and `given`. `left`
        maps the name of each other variable to the reason, and `notes` lists any warnings.
    """
    model = modelcontext(model)
    try:
        search = Search(model)
        found = search.found
        uncovered = uncover(search.terms)
    except (NotImplementedError, RuntimeError, TypeError, ValueError) as error:
        reason = f"was not examined, since PyMC cannot give the model's log density: {error}"
        return Explanation([], {rv.name: reason for rv in model.free_RVs}, [])
    left = {rv.name: found.left[rv.name] for rv in model.free_RVs if rv.name in found.left}
    notes = found.pinned + found.stuck + found.penalties + found.moving
    notes += [f"{u.name} is summed out while the block moves, and then drawn afresh." for u in found.terms.summed_out]
    blocks = []
    for block in found.blocks:
        given = tuple(model.values_to_rvs[value].name for value in block.inputs)
        walls = _walls(block, found.terms.facts.start)
        blocks.append(BlockSummary(tuple(block.names), block.size, block.structure, walls, given))
    plan = [] if uncovered is None else _plan_with_hidden_latents(uncovered, notes)
    if not plan and found.blocks and not found.pinned:
        plan = describe_plan(search)
    return Explanation(blocks, left, notes, plan)


def _plan_with_hidden_latents(uncovered: Uncovered, notes: list[str]) -> list[MoveSummary]:
    """Empty if there is none. Either way, add to the `notes`."""
    try:
        plan = Plan(read_structure(Search(uncovered.terms)).structure).describe()
    except NoPlanError as reason:
        notes.append(why_unused(reason))
        return []
    notes += uncovered.notes
    return plan


def _walls(block: Block, start: dict) -> str:
    """A few words on the block's constraints, as counted at the point `start`."""
    if not block.wall_terms:
        return "none"
    lower, upper, b = evaluate([block.arrays.lower, block.arrays.upper, block.arrays.b], dict(start))
    lower = lower[block.layout.places]
    upper = upper[block.layout.places]
    free = lower != upper
    counts = {
        ("bound", "bounds"): np.isfinite([lower[free], upper[free]]).sum(),
        ("linear inequality", "linear inequalities"): np.isfinite(b).sum(),
        ("fixed entry", "fixed entries"): (~free).sum(),
    }
    words = [f"{count:,} {noun[int(count > 1)]}" for noun, count in counts.items() if count] or ["none at the start"]
    return f"{', '.join(words)}, from {', '.join(block.wall_terms)}"
