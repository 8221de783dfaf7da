"""Plain twins of the tuned kernels: every event solves all the quadratics, and the tree is recursive."""

import math

import numpy as np
import scipy.optimize


class SplitMix:
    """The kernels' random stream, in Python integers."""

    def __init__(self, state):
        self.state = int(state)

    def uniform(self):
        z = self.state = (self.state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return (((z ^ z >> 31) >> 12) + 0.5) / 2**52

    def exponential(self):
        return -math.log(self.uniform())


def _first_root(q, b, c):
    with np.errstate(all="ignore"):
        root = np.sqrt(b * b + 2 * c * q)
        t = np.where(b > 0, 2 * q / (b + root), np.where(c > 0, (root - b) / c, np.inf))
    return np.where(np.isnan(t), np.inf, t)


def _bounce(p, a):
    """The other momentum p - γ a with the same Σ |p|."""
    first = (p[p * a > 0] / a[p * a > 0]).min()
    last = 2 * abs(p).sum() / abs(a).sum() + 1
    gamma = scipy.optimize.brentq(lambda g: abs(p - g * a).sum() - abs(p).sum(), first, last, xtol=1e-15, rtol=1e-15)
    return p - gamma * a


def zigzag(mean, precision, lower, upper, A, b, x, p, time, stream=None):
    """Return x, p, the events and each turn's (time, coordinate). With a `stream` it is Markovian."""
    x, q, free = x.copy(), abs(p), lower != upper
    v = np.where(p > 0, 1.0, -1.0) * free
    now, events, turns = 0.0, 0, []
    while True:
        rate, growth = v * (precision @ (x - mean)), v * (precision @ v)
        # A Markovian budget waits for its rate to pass zero.
        with np.errstate(all="ignore"):
            idle = np.where(rate < 0, np.where(growth > 0, -rate / growth, np.inf), 0) if stream else np.zeros(x.size)
            to_face = np.where(A @ v > 0, (b - A @ x) / (A @ v), np.inf)
        to_turn = idle + _first_root(q, np.maximum(rate, 0) if stream else rate, growth)
        to_bound = np.where(v > 0, upper - x, np.where(v < 0, x - lower, np.inf))
        waits = np.concatenate([to_turn, to_bound, to_face, [time - now]])
        first = waits.argmin()
        wait = waits[first]
        start, end = np.minimum(idle, wait), np.full(x.size, wait)
        if stream:
            falling = (growth < 0) & (rate > 0)
            end[falling] = np.minimum(-rate[falling] / growth[falling], wait)
        q = q - rate * (end - start) - growth * (end**2 - start**2) / 2
        x, now = x + wait * v, now + wait
        if first == waits.size - 1:
            return x, np.where(free, v * q, p), events, np.reshape(turns, (-1, 2))
        events += 1
        if first < 2 * x.size:
            turned = [first % x.size]
            if first < x.size:
                q[first] = stream.exponential() if stream else 0.0
        else:
            a = A[first - 2 * x.size] * free
            after = _bounce(v * q, a)
            turned = np.flatnonzero(after * v < 0)
            q[a != 0] = [stream.exponential() for _ in a[a != 0]] if stream else abs(after[a != 0])
        v[turned] *= -1
        turns += [(now, i) for i in turned]


def no_u_turn(advance, x, p, stream, max_depth):
    """Return the chosen position, the depth and the leaves. `advance(x, p)` gives x, p and a log weight."""
    leaves, chosen = 0, x

    def turned(first, last):
        span = last[0] - first[0]
        return span @ first[1] < 0 or span @ last[1] < 0

    def build(state, depth):
        """The subtree's states, or None if it holds a U-turn."""
        nonlocal leaves, candidate, new_weight
        if depth == 0:
            *state, log_weight = advance(*state)
            leaves, new_weight = leaves + 1, new_weight + math.exp(log_weight)
            if stream.uniform() * new_weight <= math.exp(log_weight):
                candidate = state[0]
            return [state]
        if (inner := build(state, depth - 1)) is None or (outer := build(inner[-1], depth - 1)) is None:
            return None
        return None if turned(inner[0], outer[-1]) else inner + outer

    ends, weight = [(x, p), (x, -p)], 1.0
    for depth in range(max_depth):
        side, new_weight, candidate = int(stream.uniform() >= 0.5), 0.0, None
        if (states := build(ends[side], depth)) is None:
            break
        if stream.uniform() < new_weight / weight:
            chosen = candidate
        ends[side], weight = states[-1], weight + new_weight
        if turned((ends[1][0], -ends[1][1]), ends[0]):
            break
    return chosen, depth + 1, leaves
