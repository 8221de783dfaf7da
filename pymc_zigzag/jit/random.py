"""Random numbers inside kernels: SplitMix64 (Steele, Lea and Flood, 2014), whose state is one uint64.

Each draw takes a seed from the step's own Generator, and each row derives a stream from that seed and its number.
So draws do not depend on which thread ran which row.
"""

import math

import numpy as np
from scipy.special import erfcx

from pymc_zigzag.jit.compiler import Buffer, inline

GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # the state's increment: 2⁶⁴ over the golden ratio
_LAYERS = 256  # of the ziggurat, so that a byte picks one
_TAIL = 7.69711747013104972  # where the ziggurat's tail starts, if its top layer is to end at zero
_NORMAL_TAIL = 3.6541528853610088  # the same, under the normal density


def new_seed(rng: np.random.Generator) -> int:
    """A seed for one draw, which fits an int64."""
    return rng.bit_generator.random_raw() >> 1


@inline
def _mix(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def start_stream(stream: Buffer, seed: int, number: int) -> None:
    """Set `stream` to the start of one of the seed's numbered streams."""
    stream[0] = _mix(np.uint64(seed) + np.uint64(number) * GOLDEN)


@inline
def uniform(stream: Buffer) -> float:
    """Strictly between 0 and 1."""
    stream[0] += GOLDEN
    return (np.int64(_mix(stream[0]) >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def exponential(stream: Buffer) -> float:
    return -math.log(uniform(stream))


@inline
def sign(stream: Buffer) -> float:
    """-1 or 1, with equal chances."""
    return math.copysign(1.0, uniform(stream) - 0.5)


def _ziggurat(power: int, tail: float, beyond: float) -> np.ndarray:
    """The right edges of layers of equal area under exp(-xᵖ / p), from the base up (Marsaglia and Tsang, 2000).

    `beyond` is the area past the start of the `tail`, over the density there.
    """
    area = (tail + beyond) * math.exp(-(tail**power) / power)
    edges = [tail + beyond, tail]
    for _ in range(_LAYERS - 2):
        height = math.exp(-(edges[-1] ** power) / power) + area / edges[-1]
        edges.append((-power * math.log(height)) ** (1 / power))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat(1, _TAIL, 1.0)
_NORMAL_EDGES = _ziggurat(2, _NORMAL_TAIL, math.sqrt(math.pi / 2) * float(erfcx(_NORMAL_TAIL / math.sqrt(2))))


@inline
def _layer_and_point(stream: Buffer) -> tuple[np.int64, np.float64]:
    """A layer of a ziggurat, and a point between -1 and 1, from one draw."""
    stream[0] += GOLDEN
    bits = np.int64(_mix(stream[0]))
    return bits & (_LAYERS - 1), ((bits >> 12) + 0.5) * 2.0**-51


@inline
def laplace(stream: Buffer) -> float:
    """A standard Laplace draw, by the ziggurat: a logarithm for each would cost as much as a short row's trajectory."""
    beyond = 0.0
    while True:
        layer, x = _layer_and_point(stream)
        x *= _EDGES[layer]
        if abs(x) < _EDGES[layer + 1]:
            return x + math.copysign(beyond, x)
        if layer == 0:
            beyond += _TAIL  # the tail is the whole again, shifted
        else:
            low = math.exp(-_EDGES[layer])
            high = math.exp(-_EDGES[layer + 1])
            if low + uniform(stream) * (high - low) < math.exp(-abs(x)):
                return x + math.copysign(beyond, x)


@inline
def normal(stream: Buffer) -> float:
    """A standard normal draw, by the ziggurat."""
    while True:
        layer, x = _layer_and_point(stream)
        x *= _NORMAL_EDGES[layer]
        if abs(x) < _NORMAL_EDGES[layer + 1]:
            return x
        while layer == 0:
            beyond = exponential(stream) / _NORMAL_TAIL
            if 2 * exponential(stream) > beyond**2:
                return math.copysign(_NORMAL_TAIL + beyond, x)
        low = math.exp(-0.5 * _NORMAL_EDGES[layer] ** 2)
        high = math.exp(-0.5 * _NORMAL_EDGES[layer + 1] ** 2)
        if low + uniform(stream) * (high - low) < math.exp(-0.5 * x * x):
            return x
