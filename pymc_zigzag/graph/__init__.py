"""From a PyMC model to Gaussian blocks: the proof, the walls and compiled functions."""

from pymc_zigzag.graph.block import Block
from pymc_zigzag.graph.laws import Law, gaussian_law
from pymc_zigzag.graph.ranges import transform_range
from pymc_zigzag.graph.reader import BlockReader
from pymc_zigzag.graph.search import MovingWallsWarning, box_walls, find_blocks

__all__ = [
    "Block",
    "BlockReader",
    "Law",
    "MovingWallsWarning",
    "box_walls",
    "find_blocks",
    "gaussian_law",
    "transform_range",
]
