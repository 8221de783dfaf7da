"""Fills in the records that the moves' kernels take."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from pymc_zigzag.adaptation.metric import LARGEST_DENSE
from pymc_zigzag.dynamics.harmonic import Oscillators, new_harmonic_scratch
from pymc_zigzag.dynamics.records import DENSE, SPARSE, PackedPrecision, Problem, new_zigzag_scratch, pack_faces
from pymc_zigzag.jit.normal import REDRAW_SCRATCH
from pymc_zigzag.jit.simd import aligned_zeros, padded
from pymc_zigzag.sweep.algebra import cholesky
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.recorder import ONE
from pymc_zigzag.sweep.algebra.strips import LANE_WORK, Strips, cut_strips, work
from pymc_zigzag.sweep.moves import gaussian, parameters
from pymc_zigzag.sweep.moves.books import Slopes
from pymc_zigzag.sweep.moves.coordinatewise import Coordinatewise, FaceEntries
from pymc_zigzag.sweep.moves.crew import Crew
from pymc_zigzag.sweep.moves.gaussian import Gaussian
from pymc_zigzag.sweep.moves.harmonic import Harmonic
from pymc_zigzag.sweep.moves.joint import Joint
from pymc_zigzag.sweep.moves.parameters import Density, Leapfrog, Loadings, Statistics
from pymc_zigzag.sweep.moves.sequential import Sequential
from pymc_zigzag.sweep.moves.zigzag import Zigzag
from pymc_zigzag.sweep.planning.blocks import Choice, Kernel
from pymc_zigzag.sweep.planning.statistics import Summary
from pymc_zigzag.sweep.planning.workbench import Workbench, padded_zeros
from pymc_zigzag.sweep.structure import UNIT
from pymc_zigzag.transitions.split.leapfrog import new_parameters, pack_root

_DRAW_WORK = 12  # nanoseconds, roughly, for one truncated normal
_BATCH_WORK = 300
_GRADIENTS_IN_A_RUN = 5
_SPARSE = 8  # a matrix is sparse if fewer than one entry in this many is filled


def _faces_of(bench: Workbench, coordinates: np.ndarray) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The faces that touch these coordinates, which touch no others."""
    constraints = bench.structure.constraints
    faces = constraints.faces[:, coordinates]
    touched = np.flatnonzero(np.diff(faces.indptr))
    return faces[touched], constraints.limits[touched]


def _one_batch(bench: Workbench, coordinates: np.ndarray) -> Slopes:
    return bench.slopes(bench.layout.place[coordinates], np.zeros(coordinates.size, int), np.arange(coordinates.size))


def _filling(bench: Workbench, entries: Linear, places: np.ndarray) -> Strips:
    """One column, which puts each entry at its place in a vector."""
    strips = cut_strips(entries.at(rows=places, columns=np.full(places.size, UNIT)), bench.weights)
    bench.work += work(strips)
    return strips


def coordinatewise_record(bench: Workbench, choice: Choice, diagonal: Linear, crew: Crew) -> Coordinatewise:
    layout = bench.layout
    coordinates = choice.coordinates
    places = layout.place[coordinates]
    batches = layout.batch[coordinates] - layout.batch[coordinates].min()
    sizes = np.bincount(batches)
    starts = places.min() + np.append(0, np.cumsum(sizes))
    numbers = places - starts[batches]
    curvatures = cut_strips(diagonal.at(rows=numbers[diagonal.rows]), bench.weights, batches[diagonal.rows], sizes.size)
    matrix, limits = _faces_of(bench, coordinates)
    faces = matrix.tocoo()

    def face_entries(side: int) -> FaceEntries:
        chosen = np.flatnonzero(side * faces.data > 0)
        chosen = chosen[np.argsort(batches[faces.col[chosen]], kind="stable")]
        columns = faces.col[chosen]
        return FaceEntries(
            starts=np.searchsorted(batches[columns], np.arange(starts.size)),
            faces=faces.row[chosen].astype(np.int32),
            coordinates=numbers[columns].astype(np.int32),
            slopes=faces.data[chosen],
            reciprocals=1 / faces.data[chosen],
        )

    bench.work += _DRAW_WORK * places.size + _BATCH_WORK * sizes.size + work(curvatures) + 4 * faces.nnz
    return Coordinatewise(
        noise=1.0,
        books=bench.books,
        batches=sizes.size,
        starts=starts,
        slopes=bench.slopes(places, batches, numbers),
        curvatures=curvatures,
        faces=limits.size,
        limits=limits,
        slack=np.zeros(limits.size),
        ceilings=face_entries(1),
        floors=face_entries(-1),
        gradient=padded_zeros(sizes.max()),
        curvature=padded_zeros(sizes.max()),
        lower=padded_zeros(sizes.max()),
        upper=padded_zeros(sizes.max()),
        crew=crew,
    )


def sequential_record(bench: Workbench, choice: Choice, diagonal: Linear) -> Sequential:
    places = bench.layout.place[choice.coordinates]
    turns = places - places.min()
    slopes = bench.slopes(places, turns, np.zeros(turns.size, int), keeps_pulls=True)
    links = bench.layout.links
    own = np.zeros(bench.layout.lengths.size, np.int64)
    own[links.segments[links.segments == links.partners]] = links.registers[links.segments == links.partners]
    bench.work += _BATCH_WORK * turns.size
    return Sequential(
        noise=1.0,
        books=bench.books,
        start=int(places.min()),
        size=turns.size,
        slopes=slopes,
        own_precisions=bench.weights.places(own[slopes.segments]),
        curvatures=_filling(bench, diagonal, turns[diagonal.rows]),
        curvature=padded_zeros(turns.size),
        gradient=padded_zeros(1),
        scratch=np.zeros(REDRAW_SCRATCH),
        spare=np.zeros(1, np.uint64),
    )


def gaussian_record(bench: Workbench, choice: Choice) -> Gaussian:
    assert choice.factor is not None and choice.precision is not None
    coordinates = choice.coordinates
    entries = choice.precision
    weights = np.unique(bench.weights.places(np.append(entries.registers, ONE)))
    bench.work += cholesky.operations(choice.factor) + _DRAW_WORK * coordinates.size
    return Gaussian(
        job=gaussian.DRAW,
        relaxation=0.0,
        books=bench.books,
        coordinates=bench.layout.place[coordinates],
        slopes=_one_batch(bench, coordinates),
        precision=_filling(bench, entries, cholesky.places(choice.factor, entries.rows, entries.columns)),
        factor=choice.factor,
        weight_count=weights.size,
        weights=weights,
        factorised_at=np.full(weights.size, np.nan),
        gradient=padded_zeros(coordinates.size),
        solved=padded_zeros(coordinates.size),
        noise=padded_zeros(coordinates.size),
        log_integral=np.zeros(1),
    )


class JointRecords(NamedTuple):
    """Zigzag can always stand in for harmonic HMC."""

    harmonic: Harmonic | None
    zigzag: Zigzag
    faces: scipy.sparse.csr_array


def joint_records(bench: Workbench, choice: Choice) -> JointRecords:
    assert choice.precision is not None
    coordinates = choice.coordinates
    size = coordinates.size
    lower = choice.precision
    below = lower[lower.rows != lower.columns]
    entries = Linear.join([lower, below.at(rows=below.columns, columns=below.rows)])
    places = entries.rows * size + entries.columns
    stored = np.union1d(places, np.arange(size) * (size + 1))
    if choice.kernel is Kernel.HARMONIC or stored.size * _SPARSE > size**2:
        precision = PackedPrecision(DENSE, size, padded_zeros(size**2), size)
        count = size**2
    else:
        starts = np.searchsorted(stored // size, np.arange(size + 1)).astype(np.int32)
        columns = (stored % size).astype(np.int32)
        precision = PackedPrecision(SPARSE, size, padded_zeros(stored.size), size, starts=starts, columns=columns)
        places = np.searchsorted(stored, places)
        count = stored.size
    matrix, limits = _faces_of(bench, coordinates)
    faces = pack_faces(matrix, 1, None)
    x, gradient, floor, ceiling, moved, speeds, reach, momentum = (padded_zeros(size) for _ in range(8))
    joint = Joint(
        size=size,
        coordinates=bench.layout.place[coordinates],
        slopes=_one_batch(bench, coordinates),
        precision=_filling(bench, entries, places),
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
    problem = Problem(precision, faces, x, gradient, floor, ceiling, limits, speeds, reach)
    scratch = new_zigzag_scratch(precision, faces, np.zeros(1, np.int64))
    zigzag = Zigzag(1.0, 0.0, bench.books, joint, problem, scratch, momentum, np.zeros(1, np.int64))
    bench.work += 20 * size**2 if choice.kernel is Kernel.HARMONIC else 1000 * size
    band = int((lower.rows - lower.columns).max(initial=0))
    return JointRecords(
        _harmonic_record(bench, joint, band) if choice.kernel is Kernel.HARMONIC else None, zigzag, matrix
    )


def _harmonic_record(bench: Workbench, joint: Joint, band: int) -> Harmonic:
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
    scratch = new_harmonic_scratch(size, joint.faces)
    return Harmonic(1.0, bench.books, joint, band, padded_zeros(size), oscillators, scratch, np.zeros(2, np.int64))


def leapfrog_record(bench: Workbench, summary: Summary, powers: scipy.sparse.coo_array) -> Leapfrog:
    structure = bench.structure
    size = bench.inputs.size - structure.given.size
    tape = structure.recorder.finish(bench.inputs, summary.factors)
    values = np.zeros(summary.lengths.size)
    loadings = Loadings(
        pairs=powers.nnz,
        parameters=powers.row.astype(np.int64),
        stretches=structure.parameters.size + powers.col.astype(np.int64),
        powers=powers.data,
        before=np.zeros(size),
        growth=np.zeros(size),
    )
    density = Density(
        size=size,
        loadings=loadings,
        tape=tape,
        inputs=bench.state,
        factors=np.zeros(tape.output_count),
        changes=summary.changes,
        origins=np.zeros(tape.output_count),
        adjoints=np.zeros(tape.output_count),
        gradient=np.zeros(tape.inputs),
        terms=summary.shares.size,
        shares=summary.shares,
        statistics=summary.statistics,
        precisions=summary.precisions,
        lefts=summary.lefts,
        rights=summary.rights,
        values=values,
    )
    bench.work += LANE_WORK * summary.lengths.sum() + _GRADIENTS_IN_A_RUN * (4 * tape.values.size + 5 * density.terms)
    return Leapfrog(
        job=parameters.MOVE,
        step=1.0,
        time=1.0,
        own=structure.parameters.size,
        theta=aligned_zeros(padded(size)),
        statistics=Statistics(
            values.size, bench.books.residuals, summary.firsts, summary.seconds, summary.lengths, values
        ),
        density=density,
        parameters=new_parameters(size, pack_root(np.eye(size) if size <= LARGEST_DENSE else np.ones(size))),
        stream=bench.books.stream,
        tally=np.zeros(len(parameters.TALLY)),
        squares=np.zeros(size),
    )
