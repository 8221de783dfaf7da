"""The kinds of model on which passing over the rows at each step beats draws in turn."""

import numpy as np

from pymc_zigzag.sweep.algebra.design import Design
from pymc_zigzag.sweep.algebra.labels import distinct, firsts, label
from pymc_zigzag.sweep.moves.collapsed.latents import find_own_latents, redrawn_latents
from pymc_zigzag.sweep.structure import ResidualTable, Role, Structure

_CROWDED_ROW = 24  # slopes with different parameters, in an average residual
_DENSE_ROW = 150  # unconstrained coordinates in one; their precision then takes long to factorise
_MANY_PARAMETERS = 100
_FEW_VARIABLES = 100  # entries; a dense metric then makes a few steps enough
_MANY_LATENTS = 200  # with fewer, PyMC's own work takes longer than any sweep


def _has_crowded_rows(structure: Structure, table: ResidualTable) -> bool:
    varying = table.residuals.varying(structure.recorder)
    most = _CROWDED_ROW * table.count * table.width
    if len(varying) <= most:
        return False
    in_blocks = sum(block.rows.size * distinct(block.coefficients.registers).size for block in varying.blocks)
    return firsts(label(varying.entries.rows, varying.entries.registers)).size + in_blocks > most


def _has_dense_rows(table: ResidualTable, is_free: np.ndarray) -> bool:
    return len(table.residuals.in_columns(is_free)) > _DENSE_ROW * table.count * table.width


def _has_learnt_scales(structure: Structure, is_free: np.ndarray, is_latent: np.ndarray) -> bool:
    """Whether parameters scale any unconstrained variable, other than through the noise of the latents."""

    def holds_only_free(slopes: Design) -> bool:
        columns = slopes.outline().columns
        return is_free[columns].any() and not is_latent[columns].any()

    for table in structure.tables:
        if holds_only_free(table.residuals) and not structure.recorder.is_constant(table.precision).all():
            return True
        if holds_only_free(table.residuals.varying(structure.recorder)):
            return True
    return False


def _has_role(structure: Structure, role: Role) -> np.ndarray:
    return np.bincount(structure.coordinates(role), minlength=structure.size) > 0


def reason_to_lead(structure: Structure) -> str | None:
    is_free = _has_role(structure, Role.GAUSSIAN)
    is_latent = _has_role(structure, Role.LATENT)
    tables = structure.tables
    if any(_has_crowded_rows(structure, table) for table in tables):
        return "each row depends on many parameters"
    has_many = structure.parameters.size > _MANY_PARAMETERS
    if has_many and any(len(table.precision) > _MANY_PARAMETERS for table in tables):
        return "the rows have parameters of their own"
    if has_many and not any(table.width > 1 for table in tables):
        return "many of them are not Gaussian given the rest"
    if _has_learnt_scales(structure, is_free, is_latent):
        has_dense_rows = any(_has_dense_rows(table, is_free) for table in tables)
        return "each row depends on many effects, whose precision changes" if has_dense_rows else None
    if structure.coordinates(Role.SCORES).size or is_latent.sum() < _MANY_LATENTS:
        return None
    latents = find_own_latents(structure)
    if has_many and sum(len(own.entries) for own in latents if own is not None) == is_latent.sum():
        return "the latents would pin so many correlations down"
    is_small = structure.parameters.size + is_free.sum() <= _FEW_VARIABLES
    if is_small and redrawn_latents(structure, latents).size == is_latent.sum():
        return "they are few, and the latents are independent given them"
    return None
