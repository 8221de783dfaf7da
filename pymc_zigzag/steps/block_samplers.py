"""From PyMC's point to a new draw of each Gaussian block."""

from collections.abc import Callable
from contextlib import suppress
from types import TracebackType
from typing import NamedTuple

from pymc.util import RandomGenerator

from pymc_zigzag.errors import RegionError, TargetError, UnsupportedModelError
from pymc_zigzag.graph import Block, BlockReader
from pymc_zigzag.graph.blocks.search import Findings
from pymc_zigzag.steps.base import Memory, Point, Stats, default_point
from pymc_zigzag.steps.starts import scattered_start
from pymc_zigzag.targets.algebra import unit_scales
from pymc_zigzag.targets.interior import interior_point
from pymc_zigzag.transitions.exact import ExactState, ExactTransition


class naming:
    """A context that puts the model's names on an error which speaks of arrays. It is entered at every draw."""

    def __init__(self, block: Block) -> None:
        self._block = block

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if not isinstance(error, TargetError):
            return
        block = self._block
        message = f"Cannot sample {', '.join(block.names)}"
        others = block.inputs
        if isinstance(error, RegionError):
            message += f" within the constraints of {', '.join(block.wall_terms)}"
            others = block.region_inputs
        message += f". {error}"
        if isinstance(error, RegionError) and error.faces and "is flat" in str(error):
            message += (
                " Variables that an equality ties together cannot move. If their sum is observed, make that sum the "
                "Gaussian variable, and put the others into its mean."
            )
        elif others:
            message += f" This depends on {', '.join(v.name for v in others)}: `initvals` can give them another start."
        raise UnsupportedModelError(message) from None


class BlockSampler(NamedTuple):
    """One block's way from PyMC's point to a new draw."""

    reader: BlockReader
    transition: ExactTransition

    def refuse_if_hopeless(self, point: Point) -> None:
        """Raise now what no start can mend. The rest waits for the first draw, since only that sees `initvals`."""
        block = self.reader.block
        with naming(block):
            if not block.inputs:
                self.transition.survey(self.reader.read(point)[0])
            elif not block.region_inputs:
                target = None
                with suppress(TargetError):
                    target = self.reader.read(point)[0]
                if target is not None:
                    interior_point(target.region, target.centre, unit_scales(target.precision.diagonal))

    def spread(self, point: Point, names: list[str], rng: RandomGenerator) -> Point:
        """The point with the block at a random start, if all its value variables are among `names`."""
        block = self.reader.block
        if not all(value.name in names for value in block.values):
            return point
        with naming(block):
            target = self.reader.read(point)[0]
            return self.reader.write(point, scattered_start(target, self.transition.survey(target), rng))


def samplers_for(found: Findings, new_transition: Callable[[], ExactTransition]) -> list[BlockSampler]:
    samplers = [BlockSampler(BlockReader(block), new_transition()) for block in found.blocks]
    for sampler in samplers:
        sampler.refuse_if_hopeless(default_point(found.terms))
    return samplers


def draw_blocks(
    samplers: list[BlockSampler], point: Point, memory: Memory, rng: RandomGenerator, tune: bool
) -> tuple[Point, Stats]:
    """Each in turn."""
    total: Stats = {}
    for number, (reader, transition) in enumerate(samplers):
        state = memory.get(str(number)) or memory.setdefault(str(number), ExactState())
        with naming(reader.block):
            x, stats = transition(*reader.read(point), rng, state, tune)
        point = reader.write(point, x)
        total = _combined(total, stats) if total else stats
    return point, total


def _combined(first: Stats, second: Stats) -> Stats:
    """The statistics of two blocks: the sum of their events, and the larger of each other one."""
    largest = {name: max(value, second[name]) for name, value in first.items()}
    return largest | {"zigzag_events": first["zigzag_events"] + second["zigzag_events"]}
