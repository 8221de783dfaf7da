"""Pakman and Paninski's sampler as a transition.

Its speeds are those of the Gaussian without its walls. A singular Φ has none, and in a narrow box or a far tail they
mean millions of bounces. Such coordinates are tethered: draw y ~ N(x, 1 / stiffness), then move x given y, which is a
truncated Gaussian with precision Φ + diag(stiffness). That is a Gibbs step on (x, y), so it is as exact as the rest.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from pymc_zigzag.dynamics.harmonic import MAX_BOUNCES, Oscillators, new_harmonic_scratch
from pymc_zigzag.dynamics.records import Faces, pack_faces
from pymc_zigzag.errors import EventLimitError, TargetError
from pymc_zigzag.targets.algebra import SINGULAR, as_rows, one_blas_thread, unit_scales
from pymc_zigzag.targets.precision import Precision, RowsPrecision, require_dense_fits
from pymc_zigzag.targets.survey import Survey
from pymc_zigzag.targets.target import Target
from pymc_zigzag.transitions.exact import Batch, ExactState, ExactTransition, Scales, new_seeds
from pymc_zigzag.transitions.harmonic_kernel import HarmonicProblem, HarmonicSettings, draw_harmonic
from pymc_zigzag.transitions.threads import over_rows, thread_count

_QUARTER_TURN = np.pi / 2  # the time that gives independent draws where no wall is met
_JITTER = 0.3  # of that time, lest it resonate with a box
_TETHER = 3.0  # its length, in widths of the target; it adds at most 1 / (1 + 3²) to an autocorrelation


class HarmonicRoots(NamedTuple):
    """The inverse of Φ + diag(stiffness)."""

    covariance: np.ndarray  # (rows or 1, k, k), zero where frozen
    root: np.ndarray  # lower triangular, with rootᵀ root = covariance
    variances: np.ndarray  # one for each coordinate
    stiffness: np.ndarray  # what was added to Φ's diagonal


def _require_room(size: int, count: int) -> None:
    try:
        require_dense_fits(size, count)
    except ValueError:
        raise TargetError(
            f"Harmonic HMC needs a dense covariance, which is too large for {count * size:,} coordinates. "
            "ZigzagNUTS (method='nuts') works on the precision as it is."
        ) from None


def find_roots(precision: Precision, free: np.ndarray, stiffness: np.ndarray) -> HarmonicRoots | None:
    """Invert Φ + diag(stiffness) on the free coordinates, unless it is singular to rounding."""
    size = free.size // precision.count
    scales = (free * unit_scales(precision.diagonal + stiffness)).reshape(-1, size)
    added = stiffness.reshape(-1, size) * scales**2 + (scales == 0)
    shared = not isinstance(precision, RowsPrecision) or len(precision.matrices) == 1
    if shared and (scales == scales[0]).all() and (added == added[0]).all():
        scales = scales[:1]
        added = added[:1]
    _require_room(size, len(scales))
    matrices = as_rows(precision).matrices * scales[:, :, None]
    matrices *= scales[:, None, :]
    np.einsum("nii->ni", matrices)[...] += added
    with one_blas_thread():
        try:
            matrices = np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            return None
        root = _invert_triangles(matrices)
        if not abs(root).max() < (100 * SINGULAR) ** -0.5:
            return None
        root *= scales[:, None, :]
        covariance = root.swapaxes(1, 2) @ root
    variances = np.broadcast_to(np.einsum("nii->ni", covariance), (precision.count, size)).ravel()
    return HarmonicRoots(covariance.ravel(), root.ravel(), variances, stiffness)


def _invert_triangles(lower: np.ndarray) -> np.ndarray:
    """In place. The Python loop runs over the matrices or over their rows, whichever are fewer."""
    count, size, _ = lower.shape
    if count <= 4 * size:
        for matrix in lower:
            matrix[...] = scipy.linalg.lapack.dtrtri(matrix.T, lower=False, overwrite_c=True)[0].T
        return lower
    for i in range(size):
        lower[:, i, i] = 1 / lower[:, i, i]
        lower[:, i, :i] = np.einsum("nj,njk->nk", lower[:, i, :i], lower[:, :i, :i]) * -lower[:, i, i, None]
    return lower


class HarmonicTransition(ExactTransition):
    """Its time is in radians, and its events are bounces."""

    def survey(self, target: Target) -> Survey:
        _require_room(target.centre.size // target.precision.count, 1)
        return super().survey(target)

    def _factors(self, target: Target, speeds: np.ndarray, width: np.ndarray) -> HarmonicRoots:
        """Tether the coordinates that walls hold far tighter than Φ does or, if Φ is singular, all."""
        precision = target.precision
        free = target.region.free
        last = self._cache.get("plain")
        if last is not None and np.array_equal(last[0][1], free):
            free = last[0][1]  # walls that move need no new factorisation
        plain = self.cached("plain", (precision, free), lambda *_: find_roots(precision, free, np.zeros(free.size)))
        lengths = _TETHER * speeds * np.repeat(width, free.size // width.size)
        tethered = free if plain is None else (plain.variances > 4 * lengths**2) & self.precondition
        if plain is not None and not tethered.any():
            return plain
        factors = find_roots(precision, free, np.divide(1, lengths**2, out=np.zeros(free.size), where=tethered))
        if factors is None:
            self.survey(target)  # it names the usual causes
            raise TargetError("The precision is too nearly singular to invert. Use ZigzagNUTS (method='nuts').")
        return factors

    def move(
        self, target: Target, x: np.ndarray, scales: Scales, rng: np.random.Generator, state: ExactState, count: int
    ) -> Batch:
        rows = target.precision.count
        factors = self.cached("factors", (target, *scales), self._factors)
        faces = self.cached("faces", (target.region.A, rows), lambda A, _: pack_faces(A, rows, None))
        problem = _pack(target, factors, x)
        oscillators = _new_oscillators(factors, faces, rows)
        threads = thread_count(self.threads, rows, x.size)
        scratches = self.cached(
            "scratches",
            (faces, factors),
            lambda *_: [new_harmonic_scratch(oscillators.size, faces) for _ in range(threads)],
        )
        time = self.time or _QUARTER_TURN
        settings = HarmonicSettings(time, 0.0 if self.time else _JITTER, new_seeds(rng, count))
        start = np.array(x, float)
        draws = np.empty((count, x.size))

        def run(part: int, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
            bounces = np.zeros(count, np.int64)
            longest = np.zeros(count)
            results = draws, bounces, longest, np.zeros(1, np.uint64)
            if not draw_harmonic(problem, oscillators, scratches[part], settings, first, last, start, *results):
                raise EventLimitError(
                    f"One trajectory bounced off the constraints over {MAX_BOUNCES:,} times. Leave `time` and "
                    "`precondition` at their defaults, or use ZigzagNUTS (method='nuts')."
                )
            return bounces, longest

        def stop() -> None:
            del self._cache["scratches"]
            for scratch in scratches:
                scratch.stop[0] = 1

        bounces, longest = zip(*over_rows(run, rows, threads, stop), strict=True)
        return Batch(draws, {"zigzag_events": np.sum(bounces, axis=0), "zigzag_time": np.max(longest, axis=0)})


def _pack(target: Target, factors: HarmonicRoots, x: np.ndarray) -> HarmonicProblem:
    """Distances are measured from the centre, whose gradient is known, but from x where x is held near its place."""
    region = target.region
    loose = region.free & (factors.stiffness == 0)
    centre = np.where(loose, target.centre, x)
    gradient = target.gradient if loose.all() else target.gradient_at(centre)
    if not np.isfinite(centre + gradient).all():
        raise TargetError("The mean is NaN or infinite. Check the parameters and their start.")
    arrays = region.lower, region.upper, region.b, centre, gradient, factors.stiffness
    return HarmonicProblem(*(np.array(array, float) for array in arrays))


def _new_oscillators(factors: HarmonicRoots, faces: Faces, rows: int) -> Oscillators:
    """The matrices, and room for what each draw fills in."""
    size = factors.variances.size // rows
    lower, upper, toward, gradient, noise = np.empty((5, rows * size))
    return Oscillators(
        size=size,
        step=size * size * (factors.root.size > size * size),
        covariance=factors.covariance,
        root=factors.root,
        faces=faces,
        lower=lower,
        upper=upper,
        room=np.empty(faces.row_starts[-1]),
        toward=toward,
        gradient=gradient,
        noise=noise,
        times=np.empty(rows),
    )
