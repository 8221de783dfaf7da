"""The kernels of the parameters' move."""

from typing import NamedTuple

from pymc_zigzag.jit.calls import record_at
from pymc_zigzag.jit.compiler import Buffer, entry, floats_at
from pymc_zigzag.jit.vectors import add_scaled, clear, inner_product


class InnerProducts(NamedTuple):
    """Of pairs of pieces. A segment of the residuals counts as a piece, with a factor of 1."""

    size: int
    firsts: Buffer  # the addresses of each pair's pieces
    seconds: Buffer
    lengths: Buffer
    values: Buffer
    stretch_count: int
    stretches: Buffer  # their logarithms, which start at 0


@entry
def gather_inner_products(pointer: Buffer, weights: Buffer) -> None:
    products = record_at(pointer)
    for i in range(products.size):
        first = floats_at(products.firsts[i])
        products.values[i] = inner_product(first, floats_at(products.seconds[i]), products.lengths[i])
    clear(products.stretches, products.stretch_count)


class Terms(NamedTuple):
    """The tape's first output, less the energy: a sum of terms, each a statistic times three other outputs."""

    factor_count: int
    factors: Buffer  # the outputs
    changes: int  # from this output on, a factor is its change since the move began
    origins: Buffer
    adjoints: Buffer
    terms: int
    shares: Buffer  # a half for a piece with itself, and otherwise 1
    statistics: Buffer  # which
    precisions: Buffer  # which factors
    lefts: Buffer
    rights: Buffer
    values: Buffer  # of the statistics
    result: Buffer


@entry
def add_up_terms(pointer: Buffer, weights: Buffer) -> None:
    density = record_at(pointer)
    factors = density.factors
    adjoints = density.adjoints
    for i in range(density.changes, density.factor_count):
        factors[i] -= density.origins[i]
    clear(adjoints, density.factor_count)
    result = factors[0]
    for term in range(density.terms):
        statistic = density.shares[term] * density.values[density.statistics[term]]
        precision = factors[density.precisions[term]]
        left = factors[density.lefts[term]]
        right = factors[density.rights[term]]
        result -= statistic * precision * left * right
        adjoints[density.precisions[term]] -= statistic * left * right
        adjoints[density.lefts[term]] -= statistic * precision * right
        adjoints[density.rights[term]] -= statistic * precision * left
    adjoints[0] = 1.0
    density.result[0] = result


class Increments(NamedTuple):
    """Each adds a piece, times the change in its factor, to a segment of the residuals."""

    size: int
    pieces: Buffer  # addresses, like the next
    segments: Buffer
    lengths: Buffer
    which: Buffer  # among the factors
    factors: Buffer
    origins: Buffer


@entry
def add_pieces(pointer: Buffer, weights: Buffer) -> None:
    job = record_at(pointer)
    for i in range(job.size):
        change = job.factors[job.which[i]] - job.origins[job.which[i]]
        add_scaled(change, floats_at(job.pieces[i]), floats_at(job.segments[i]), job.lengths[i])


class Cells(NamedTuple):
    """Cells between two bounds that move."""

    size: int
    coordinates: Buffer
    lower: Buffer
    upper: Buffer
    places: Buffer


@entry
def divide_by_widths(pointer: Buffer, weights: Buffer) -> None:
    cells = record_at(pointer)
    for i in range(cells.size):
        j = cells.coordinates[i]
        cells.places[j] /= cells.upper[j] - cells.lower[j]
