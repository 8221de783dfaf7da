"""Plain twins of the sweep's moves: dense NumPy and SciPy, on the same random numbers as the kernels."""

import math

import numpy as np
import plain
from scipy import special, stats

from pymc_zigzag.jit.simd import WIDTH


class Dense:
    """A structure at one value of the tape's inputs. Coordinates are in the structure's own order."""

    def __init__(self, workspace, inputs):
        structure = workspace.structure
        self.values = values = structure.recorder.evaluate(workspace.inputs, inputs)
        self.lower, self.upper = (bound.evaluate(values) for bound in structure.constraints[:2])
        self.faces, self.limits = structure.constraints.faces.toarray(), structure.constraints.limits
        self.remainder, self.precision = values[structure.remainder], 0.0
        for table in structure.tables:
            slopes = (
                table.residuals.written_out().evaluate(values, (table.width * table.count, structure.size)).toarray()
            )
            slopes = slopes.reshape(table.width, table.count, -1).transpose(1, 0, 2)
            self.precision += (slopes.mT @ values[table.precision] @ slopes).sum(0)

    def log_density(self, u):
        return self.remainder - u @ self.precision @ u / 2

    def conditional(self, u, block):
        """Its mean and precision, and the faces on it with their limits."""
        precision = self.precision[np.ix_(block, block)]
        faces = self.faces[:, block]
        limits = self.limits - self.faces @ u + faces @ u[block]
        mean = u[block] - np.linalg.solve(precision, (self.precision @ u)[block])
        return mean, precision, faces[faces.any(1)], limits[faces.any(1)]


def uniforms(stream, count, skipped):
    """So many draws, of `skipped` that the stream moves past."""
    return np.array([stream.uniform() for _ in range(skipped)])[:count]


def normals(stream, count):
    return -special.ndtri(uniforms(stream, count, count + WIDTH))


def gaussian_draw(dense, u, block, relaxation, stream):
    """`block` is in the order of elimination."""
    mean, precision, *_ = dense.conditional(u, block)
    noise = np.linalg.solve(np.linalg.cholesky(precision).T, normals(stream, block.size))
    u[block] = mean + relaxation * (u[block] - mean) + math.sqrt(1 - relaxation**2) * noise


def truncated_draw(dense, u, i, noise, uniform):
    [mean], [[precision]], faces, limits = dense.conditional(u, [i])
    ends = limits / faces[:, 0]
    lower, upper = max([dense.lower[i], *ends[faces[:, 0] < 0]]), min([dense.upper[i], *ends[faces[:, 0] > 0]])
    law = stats.truncnorm(*(np.array([lower, upper]) - mean) * precision**0.5, mean, precision**-0.5)
    with np.errstate(invalid="ignore"):
        side = 1 if lower + upper < 2 * mean else -1  # the kernel counts from the end that is farther from the mean
    moved = abs(1 - law.cdf(u[i]) + side * noise * (2 * uniform - 1))
    u[i] = law.ppf(min(moved, 2 - moved))


def coordinatewise_draws(dense, u, batches, noise, stream):
    for batch in batches:
        for i, uniform in zip(batch, uniforms(stream, len(batch), len(batch) + WIDTH), strict=True):
            truncated_draw(dense, u, i, noise, uniform)


def fresh_draws(dense, u, batch, stream):
    for i, uniform in zip(batch, uniforms(stream, len(batch), len(batch) + WIDTH), strict=True):
        [mean], [[precision]], *_ = dense.conditional(u, [i])
        ends = (np.array([dense.lower[i], dense.upper[i]]) - mean) * precision**0.5
        law = stats.truncnorm(*ends, mean, precision**-0.5)
        u[i] = (law.ppf if ends.sum() < 0 else law.isf)(abs(2 * uniform - 1))


def sequential_draws(dense, u, order, noise, relaxation, clearance, stream):
    """Return how many coordinates were clear of their bounds."""
    clear = 0
    for i, normal in zip(order, normals(stream, order.size), strict=True):
        [mean], [[precision]], *_ = dense.conditional(u, [i])
        if min(mean - dense.lower[i], dense.upper[i] - mean) * precision**0.5 > clearance:
            clear += 1
            new = mean + relaxation * (u[i] - mean) + math.sqrt((1 - relaxation**2) / precision) * normal
            u[i] = new if dense.lower[i] < new < dense.upper[i] else u[i]
        else:
            truncated_draw(dense, u, i, noise, uniforms(stream, 1, WIDTH)[0])
    return clear


def harmonic(dense, u, block, time, stream):
    """Return the bounces."""
    mean, precision, faces, limits = dense.conditional(u, block)
    walls = np.vstack([faces, np.eye(block.size), -np.eye(block.size)])
    room = np.concatenate([limits, dense.upper[block], -dense.lower[block]]) - walls @ mean
    x, v = u[block] - mean, np.linalg.solve(np.linalg.cholesky(precision).T, normals(stream, block.size))
    time *= 1 + 0.3 * (2 * stream.uniform() - 1)
    for bounces in range(10_000):
        with np.errstate(invalid="ignore"):
            waits = np.arctan2(walls @ v, walls @ x) - np.arccos(room / np.hypot(walls @ x, walls @ v))
        waits = np.append(np.nan_to_num(waits % (2 * np.pi), nan=np.inf), time)
        first = waits.argmin()
        cos, sin = math.cos(waits[first]), math.sin(waits[first])
        x, v, time = cos * x + sin * v, cos * v - sin * x, time - waits[first]
        if first == len(walls):
            u[block] = mean + x
            return bounces
        kick = np.linalg.solve(precision, walls[first])
        v = v - 2 * kick * (walls[first] @ v) / (walls[first] @ kick)
    raise AssertionError("the trajectory does not end")


def zigzag(dense, u, block, momentum, time, stream):
    """At unit speeds, with a momentum that persists. Return the events."""
    stream.uniform()
    time *= 1 + 0.4 * (2 * stream.uniform() - 1)
    mean, precision, faces, limits = dense.conditional(u, block)
    bounds = dense.lower[block], dense.upper[block]
    u[block], _, events, _ = plain.zigzag(mean, precision, *bounds, faces, limits, u[block], momentum, time)
    return events


def slopes_of(function, x):
    return np.array([function(x + step) - function(x - step) for step in 1e-5 * np.eye(x.size)]) / 2e-5


def leapfrog_on_sums(workspace, change, inputs, u, step, time, stream):
    """One stable run under a unit metric, as a map of θ and u themselves. Return both, and the error in the energy."""
    own, size = workspace.structure.parameters.size, workspace.structure.parameters.size + change.stretches.size
    powers = change.loadings.toarray()

    def carry(theta, logs):
        values = Dense(workspace, np.r_[theta, logs, inputs[size:]]).values
        return change.carry.evaluate(values, (u.size, u.size)).toarray()

    def drifted(theta, u, shift):
        """With the logarithm of the Jacobian."""
        half = np.exp(powers @ shift[own:] / 2)
        moved = (theta * half + shift[:own]) * half
        matrix = carry(moved, shift[own:]) @ np.linalg.inv(carry(theta, 0 * shift[own:]))
        return moved, matrix @ u, np.linalg.slogdet(matrix)[1] + 2 * np.log(half).sum()

    def log_density(theta, u, log_jacobian):
        return Dense(workspace, np.r_[theta, np.zeros(size - own), inputs[size:]]).log_density(u) + log_jacobian

    def force(theta, u):
        return slopes_of(lambda shift: log_density(*drifted(theta, u, shift)), np.zeros(size))

    theta, r, log_jacobian = inputs[:own], normals(stream, size), 0.0
    time *= 1 + 0.12 * (2 * stream.uniform() - 1)
    steps = math.ceil(time / step)
    before = r @ r / 2 - log_density(theta, u, 0.0)
    for _ in range(steps):
        r = r + time / steps / 2 * force(theta, u)
        theta, u, growth = drifted(theta, u, time / steps * r)
        r, log_jacobian = r + time / steps / 2 * force(theta, u), log_jacobian + growth
    return theta, u, r @ r / 2 - log_density(theta, u, log_jacobian) - before


def collapsed_leapfrog(workspace, places, latents, step, time, stream):
    """One stable run under a unit metric, on these places of the state. The `latents` keep their quantiles.

    Return the inputs, u and the error in the energy.
    """
    count = workspace.inputs.size

    def walk(x, shares=None):
        """Find the quantiles, or else place the latents at them. The log density is that of x and the quantiles."""
        state = workspace.state.copy()
        state[places] = x
        dense, u = Dense(workspace, state[:count]), state[count:][workspace.layout.place]
        mean, precision, *_ = dense.conditional(u, latents)
        factor, innovations, found, logs = np.linalg.cholesky(np.linalg.inv(precision)), [], [], 0.0
        for k, i in enumerate(latents):
            centre, sd = mean[k] + factor[k, :k] @ innovations, factor[k, k]
            low, high = special.ndtr((np.array([dense.lower[i], dense.upper[i]]) - centre) / sd)
            innovation = (u[i] - centre) / sd if shares is None else special.ndtri(low + shares[k] * (high - low))
            u[i] = centre + sd * innovation
            innovations.append(innovation)
            found.append((special.ndtr(innovation) - low) / (high - low))
            logs += math.log(sd * (high - low)) + innovation**2 / 2
        return dense.log_density(u) + logs, found, state[:count], u

    x, r = workspace.state[places], normals(stream, places.size)
    stream.uniform()
    density, shares, *_ = walk(x)
    before, steps = r @ r / 2 - density, math.ceil(time / step)
    for _ in range(steps):
        r = r + time / steps / 2 * slopes_of(lambda x: walk(x, shares)[0], x)
        x = x + time / steps * r
        r = r + time / steps / 2 * slopes_of(lambda x: walk(x, shares)[0], x)
    density, _, inputs, u = walk(x, shares)
    return inputs, u, r @ r / 2 - density - before


def integrated_metropolis(workspace, inputs, u, block, root, relaxation, stream):
    """Move `inputs` and `u`, and return whether the proposal was accepted."""

    def marginal(theta):
        dense, at_mean = Dense(workspace, np.r_[theta, inputs[theta.size :]]), u.copy()
        at_mean[block], precision, *_ = dense.conditional(u, block)
        factor = np.linalg.cholesky(precision)
        return dense.log_density(at_mean) - np.log(factor.diagonal()).sum(), at_mean[block], factor

    theta = inputs[: len(root)]
    density, mean, factor = marginal(theta)
    white, direction = factor.T @ (u[block] - mean), normals(stream, theta.size)
    proposed = theta + (0.5 + stream.uniform()) * root @ direction / np.linalg.norm(direction)
    is_accepted = math.log(stream.uniform()) < marginal(proposed)[0] - density
    if is_accepted:
        theta[:] = proposed
    _, mean, factor = marginal(theta)
    white = relaxation * white + math.sqrt(1 - relaxation**2) * normals(stream, block.size)
    u[block] = mean + np.linalg.solve(factor.T, white)
    return is_accepted
