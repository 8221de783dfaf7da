"""The moves that the planner asks. Of two that are equally suitable, it takes the earlier."""

from pymc_zigzag.sweep.moves.collapsed.move import CollapsedLeapfrog
from pymc_zigzag.sweep.moves.coordinatewise.hidden import HiddenDraws
from pymc_zigzag.sweep.moves.coordinatewise.move import CoordinatewiseDraws
from pymc_zigzag.sweep.moves.gaussian.move import GaussianDraw, ScoreDraw
from pymc_zigzag.sweep.moves.integrated.move import IntegratedMetropolis
from pymc_zigzag.sweep.moves.joint.move import HarmonicMove, ZigzagMove
from pymc_zigzag.sweep.moves.parameters.move import LeapfrogOnSums
from pymc_zigzag.sweep.moves.protocol import Move
from pymc_zigzag.sweep.moves.sequential.move import SequentialDraws

MOVES: tuple[type[Move], ...] = (
    ScoreDraw,
    GaussianDraw,
    CoordinatewiseDraws,
    HiddenDraws,
    HarmonicMove,
    SequentialDraws,
    ZigzagMove,
    LeapfrogOnSums,
    IntegratedMetropolis,
    CollapsedLeapfrog,
)
