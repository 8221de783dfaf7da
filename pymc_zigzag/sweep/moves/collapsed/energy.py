"""The kernel of a table whose latents, if it has any, are held."""

from typing import NamedTuple

from pymc_zigzag.jit.calls import record_at
from pymc_zigzag.jit.compiler import Buffer, entry, shift
from pymc_zigzag.jit.simd import WIDTH, load, splat, store, total
from pymc_zigzag.jit.vectors import clear


class HeldTable(NamedTuple):
    """Each column is padded with zeros. A weight is a column too, or else eight copies of one number."""

    stride: int
    width: int
    step: int  # 1 if each row has its own weights, and 0 if not
    links: int  # the entries of the precision that are not zero
    columns: Buffer
    partners: Buffer
    weights: Buffer  # where each link's start
    residuals: Buffer
    pulls: Buffer  # the log density's derivatives in them
    weight_adjoints: Buffer
    value: Buffer


@entry
def subtract_energy(pointer: Buffer, weights: Buffer) -> None:
    table = record_at(pointer)
    clear(table.pulls, table.stride * table.width)
    energy = splat(0.0)
    for link in range(table.links):
        own = shift(table.residuals, table.columns[link] * table.stride)
        other = shift(table.residuals, table.partners[link] * table.stride)
        pulls = shift(table.pulls, table.columns[link] * table.stride)
        precision = shift(weights, table.weights[link])
        adjoints = shift(table.weight_adjoints, table.weights[link])
        products = splat(0.0)
        for i in range(0, table.stride, WIDTH):
            pull = load(precision, table.step * i) * load(other, i)
            store(pulls, i, load(pulls, i) - pull)
            energy = energy + pull * load(own, i)
            if table.step:
                store(adjoints, i, -0.5 * load(own, i) * load(other, i))
            else:
                products = products + load(own, i) * load(other, i)
        if not table.step:
            store(adjoints, 0, -0.5 * products)
    table.value[0] -= 0.5 * total(energy)
