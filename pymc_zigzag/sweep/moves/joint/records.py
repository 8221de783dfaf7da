"""Fills in the records of harmonic HMC and of zigzag."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from pymc_zigzag.dynamics.harmonic import Oscillators, new_harmonic_scratch
from pymc_zigzag.dynamics.records import DENSE, SPARSE, PackedPrecision, Problem, new_zigzag_scratch, pack_faces
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.sparse_runs import run_cost
from pymc_zigzag.sweep.moves.joint.block import Joint
from pymc_zigzag.sweep.moves.joint.harmonic_kernel import HarmonicRecord
from pymc_zigzag.sweep.moves.joint.zigzag_kernel import ZigzagRecord
from pymc_zigzag.sweep.runtime.workspace import Workspace, padded_zeros
from pymc_zigzag.targets.precision import SPARSITY


class JointRecords(NamedTuple):
    zigzag: ZigzagRecord
    faces: scipy.sparse.csr_array
    cost: float  # of reading the block's distribution, and of writing its change


def joint_records(workspace: Workspace, coordinates: np.ndarray, lower: Linear, dense: bool) -> JointRecords:
    """`lower` is that triangle of the precision. It is stored as a `dense` matrix if it has to be, or nearly is one."""
    size = coordinates.size
    below = lower[lower.rows != lower.columns]
    entries = Linear.join([lower, below.at(rows=below.columns, columns=below.rows)])
    places = entries.rows * size + entries.columns
    stored = np.union1d(places, np.arange(size) * (size + 1))
    if dense or stored.size * SPARSITY > size**2:
        precision = PackedPrecision(DENSE, size, padded_zeros(size**2), size)
        count = size**2
    else:
        starts = np.searchsorted(stored // size, np.arange(size + 1)).astype(np.int32)
        columns = (stored % size).astype(np.int32)
        precision = PackedPrecision(SPARSE, size, padded_zeros(stored.size), size, starts=starts, columns=columns)
        places = np.searchsorted(stored, places)
        count = stored.size
    matrix, limits = workspace.structure.constraints.faces_on(coordinates)
    faces = pack_faces(matrix, 1, None)
    x, gradient, floor, ceiling, moved, speeds, reach, momentum = (padded_zeros(size) for _ in range(8))
    slopes, cost = workspace.one_batch(coordinates)
    joint = Joint(
        size=size,
        coordinates=workspace.layout.place[coordinates],
        slopes=slopes,
        precision=workspace.filling(entries, places),
        matrix_size=count,
        matrix=precision.values,
        faces=faces,
        limits=limits,
        x=x,
        gradient=gradient,
        lower=floor,
        upper=ceiling,
        moved=moved,
    )
    zigzag = ZigzagRecord(
        time=1.0,
        persistence=0.0,
        shared=workspace.shared,
        joint=joint,
        problem=Problem(precision, faces, x, gradient, floor, ceiling, limits, speeds, reach),
        scratch=new_zigzag_scratch(precision, faces, np.zeros(1, np.int64)),
        momentum=momentum,
        events=np.zeros(1, np.int64),
    )
    return JointRecords(zigzag, matrix, cost + run_cost(joint.precision))


def harmonic_record(workspace: Workspace, joint: Joint, lower: Linear) -> HarmonicRecord:
    size = joint.size
    oscillators = Oscillators(
        size=size,
        step=0,
        covariance=padded_zeros(size**2),
        root=padded_zeros(size**2),
        faces=joint.faces,
        lower=padded_zeros(size),
        upper=padded_zeros(size),
        room=padded_zeros(joint.limits.size),
        toward=padded_zeros(size),
        gradient=joint.gradient,
        noise=padded_zeros(size),
        times=np.zeros(1),
    )
    return HarmonicRecord(
        time=1.0,
        shared=workspace.shared,
        joint=joint,
        band=int((lower.rows - lower.columns).max(initial=0)),
        row=padded_zeros(size),
        oscillators=oscillators,
        scratch=new_harmonic_scratch(size, joint.faces),
        bounces=np.zeros(1, np.int64),
        failures=np.zeros(1, np.int64),
    )
