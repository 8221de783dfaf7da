"""The move of a model's parameters: one run of leapfrog steps, while everything else holds still."""

import math
from typing import NamedTuple

import numpy as np
from numba.core.dispatcher import Dispatcher
from numpy.typing import ArrayLike

from pymc_zigzag.jit.compiler import Buffer, copy, inline, kernel, shift
from pymc_zigzag.jit.random import exponential
from pymc_zigzag.jit.simd import WIDTH, add, aligned_zeros, dot, load, padded, store
from pymc_zigzag.jit.vectors import inner_product

MAX_ENERGY_ERROR = 1000.0  # beyond which a trajectory has diverged, as in PyMC's NUTS
_SOUND, _UNSTABLE, _BLOCKED = range(3)  # a run's outcomes; the last means that the density failed
_TOLERANCE = 4.0  # the range of energies in a sound run
_HALVINGS = 10  # of the step, at most
_FULL_LENGTH = 4  # halvings; later ones shorten the run, which bounds its cost


class Phase(NamedTuple):
    """One point of a run, as padded vectors."""

    r: Buffer  # the momentum
    force: Buffer  # the log density's gradient, in the momentum's units
    theta: Buffer
    way: Buffer  # how far θ has gone in this run, in the momentum's units


class LeapfrogScratch(NamedTuple):
    """Memory for the runs of parameters θ, whose momentum r is standard normal and moves them by `root` @ r."""

    size: int
    stride: int  # the size, padded
    dense: int  # so many leading columns of the root are full; the others have only their diagonal
    root: Buffer  # from `pack_root`
    r: Buffer  # the caller draws it; a run leaves it ready for the next
    force: Buffer  # the caller fills it by `density_and_force`; a run keeps it true
    output: Buffer  # of the density's last call
    ahead: Phase  # a run's proposal
    back: Phase  # the run back from it


class Run(NamedTuple):
    """What happened in a run."""

    moved: bool
    leapfrogs: int
    accept: float  # the chance at the tuned step
    diverged: bool
    cosine: float  # between the move and its last momentum
    error: float  # the rise in energy over the proposed run; infinite if the density failed
    kinetic: float  # the energy of the momentum that the run leaves


def pack_root(root: np.ndarray, rest: ArrayLike = ()) -> np.ndarray:
    """A square root of the metric's inverse, as its diagonal and then its full columns.

    `root` is the leading columns, or else the leading part of the diagonal. `rest` is the rest of that.
    """
    diagonal = np.append(root if root.ndim == 1 else np.zeros(root.shape[1]), rest)
    rows = diagonal[None] if root.ndim == 1 else np.vstack([diagonal, root.T])
    packed = aligned_zeros(len(rows) * padded(diagonal.size))
    packed.reshape(len(rows), -1)[:, : diagonal.size] = rows
    return packed


def new_leapfrog_scratch(size: int, packed_root: np.ndarray) -> LeapfrogScratch:
    """Memory for the runs of `size` parameters."""
    stride = padded(size)
    per_phase = len(Phase._fields)
    r, force, *phases = aligned_zeros((2 + 2 * per_phase) * stride).reshape(-1, stride)
    return LeapfrogScratch(
        size=size,
        stride=stride,
        dense=packed_root.size // stride - 1,
        root=packed_root,
        r=r,
        force=force,
        output=aligned_zeros(1 + stride),
        ahead=Phase(*phases[:per_phase]),
        back=Phase(*phases[per_phase:]),
    )


@kernel
def _add_root(scratch: LeapfrogScratch, into: Buffer, factor: float, vector: Buffer, transposed: bool) -> None:
    """into += factor * root @ vector, or the same with the root transposed."""
    stride = scratch.stride
    for j in range(scratch.dense):
        column = shift(scratch.root, (1 + j) * stride)
        if transposed:
            into[j] += factor * inner_product(column, vector, stride)
        else:
            add(into, factor * vector[j], column, stride)
    for i in range(0, stride * (scratch.dense < scratch.size), WIDTH):
        store(into, i, load(into, i) + factor * load(scratch.root, i) * load(vector, i))


@inline
def last_gradient(scratch: LeapfrogScratch) -> Buffer:
    """The gradient in θ from the density's last call."""
    return shift(scratch.output, 1)


@kernel
def _start(phase: Phase, r: Buffer, force: Buffer, theta: Buffer, stride: int) -> None:
    for i in range(0, stride, WIDTH):
        store(phase.r, i, load(r, i))
        store(phase.force, i, load(force, i))
        store(phase.theta, i, load(theta, i))
        store(phase.way, i, 0.0)


@inline
def drift_straight(scratch: LeapfrogScratch, context: tuple, theta: Buffer, step: float, r: Buffer) -> None:
    """θ += step * root @ r"""
    _add_root(scratch, theta, step, r, False)


def leapfrog_move(log_density: Dispatcher, drift: Dispatcher = drift_straight) -> tuple[Dispatcher, Dispatcher]:
    """Compile `density_and_force` and `move_parameters` for the kernel `log_density(context, theta, output)`.

    That writes the log density and then its gradient into `output`, and returns whether it succeeded. `context` is any
    record, which the two kernels take and hand on. Another `drift` has to be undone by the opposite momentum, and to
    keep volume, unless the density includes its Jacobian.
    """

    @kernel
    def density_and_force(scratch: LeapfrogScratch, theta: Buffer, context: tuple, force: Buffer) -> float:
        """Return the log density, and put its gradient, in the momentum's units, in `force`."""
        if not log_density(context, theta, scratch.output):
            return -math.inf
        for i in range(0, scratch.stride, WIDTH):
            store(force, i, 0.0)
        _add_root(scratch, force, 1.0, last_gradient(scratch), True)
        return scratch.output[0]

    return density_and_force, _mover(_integrator(density_and_force, drift))


def _integrator(density_and_force: Dispatcher, drift: Dispatcher) -> Dispatcher:
    @kernel
    def leapfrog(
        scratch: LeapfrogScratch, phase: Phase, context: tuple, density: float, time: float, steps: int, halvings: int
    ) -> tuple[int, float, float, int]:
        """Move a phase in place. Return the outcome, the energy error, the log density and the steps taken.

        The reversed run of a sound one is sound too, since it passes through the same energies.
        """
        stride = scratch.stride
        step = time / (steps << halvings)
        r, force, theta, way = phase
        before = 0.5 * dot(r, r, stride) - density
        error = low = high = 0.0
        for taken in range(1, 1 + (steps << min(halvings, _FULL_LENGTH))):
            add(r, 0.5 * step, force, stride)
            add(way, step, r, stride)
            drift(scratch, context, theta, step, r)
            density = density_and_force(scratch, theta, context, force)
            add(r, 0.5 * step, force, stride)
            error = 0.5 * dot(r, r, stride) - density - before
            if not math.isfinite(error):
                return _BLOCKED, math.inf, density, taken
            low = min(low, error)
            high = max(high, error)
            if high - low > _TOLERANCE and halvings < _HALVINGS:
                return _UNSTABLE, error, density, taken
        return _SOUND, error, density, taken

    return leapfrog


def _mover(leapfrog: Dispatcher) -> Dispatcher:
    @kernel
    def move_parameters(
        scratch: LeapfrogScratch, theta: Buffer, context: tuple, density: float, time: float, steps: int, stream: Buffer
    ) -> Run:
        """Accept or reverse one run, whose step is halved while it is unstable, as in the neck of a funnel.

        A finer run counts only if the way back from its end would be halved as often (Bou-Rabee, Carpenter, Kleppe
        and Liu, "The within-orbit adaptive leapfrog no-U-turn sampler"). The finest is taken whatever its energy does.
        """
        stride = scratch.stride
        r = scratch.r
        ahead = scratch.ahead
        halvings = spent = 0
        accept = 0.0
        while True:
            _start(ahead, r, scratch.force, theta, stride)
            outcome, error, new_density, taken = leapfrog(scratch, ahead, context, density, time, steps, halvings)
            spent += taken
            if halvings == 0:
                accept = math.exp(-max(error, 0.0))
            if outcome != _UNSTABLE:
                break
            halvings += 1
        moved = exponential(stream) > error
        for coarser in range(halvings):
            if moved:
                _start(scratch.back, ahead.r, ahead.force, ahead.theta, stride)
                outcome, _, _, taken = leapfrog(scratch, scratch.back, context, new_density, -time, steps, coarser)
                moved = outcome == _UNSTABLE
                spent += taken
        if not moved:
            add(r, -2.0, r, stride)
            return Run(False, spent, accept, error > MAX_ENERGY_ERROR, 0.0, error, 0.5 * dot(r, r, stride))
        copy(ahead.r, r, stride)
        copy(ahead.force, scratch.force, stride)
        copy(ahead.theta, theta, stride)
        cosine = dot(ahead.way, r, stride) / math.sqrt(dot(ahead.way, ahead.way, stride) * dot(r, r, stride))
        return Run(True, spent, accept, False, cosine, error, 0.5 * dot(r, r, stride))

    return move_parameters
