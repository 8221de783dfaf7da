"""Finds the latents that can be integrated out: each stands alone in one residual, and has only bounds."""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.sweep.algebra.design import Design
from pymc_zigzag.sweep.algebra.labels import are_distinct, distinct, label
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.ranges import find_ranges
from pymc_zigzag.sweep.algebra.recorder import joined
from pymc_zigzag.sweep.structure import ResidualTable, Role, Structure


class OwnLatents(NamedTuple):
    """Those of one table."""

    entries: Linear  # their part of its residuals
    rises: np.ndarray  # by entry: whether the residual rises with the latent


def find_own_latents(structure: Structure) -> list[OwnLatents | None]:
    """For each table."""
    is_single = np.zeros(structure.size, bool)
    is_single[structure.coordinates(Role.LATENT)] = True
    slopes = Design.join([table.residuals.in_columns(is_single) for table in structure.tables])
    is_single &= np.bincount(slopes.entries.columns, minlength=structure.size) == 1
    is_single[joined(block.coefficients.columns for block in slopes.blocks)] = False
    is_single[structure.constraints.faces.indices] = False
    return [_of_table(structure, table, is_single) for table in structure.tables]


def _of_table(structure: Structure, table: ResidualTable, is_single: np.ndarray) -> OwnLatents | None:
    entries = table.residuals.in_columns(is_single).entries
    diagonal = table.precision.diagonal(axis1=1, axis2=2)
    if not len(entries) or not are_distinct(entries.rows):
        return None
    if not (
        table.is_definite or (table.width == 1 and find_ranges(structure.recorder, diagonal.ravel()).is_positive.all())
    ):
        return None
    slopes = find_ranges(structure.recorder, distinct(entries.registers))
    if not (slopes.is_nonzero & slopes.is_finite).all():
        return None
    return OwnLatents(entries, slopes.is_positive[label(entries.registers)] == (entries.numbers > 0))


def redrawn_latents(structure: Structure, latents: list[OwnLatents | None]) -> np.ndarray:
    """Those that are independent given the rest."""
    tables = zip(structure.tables, latents, strict=True)
    return joined(own.entries.columns for table, own in tables if own is not None and table.is_diagonal)
