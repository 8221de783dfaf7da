"""What is left of the log density without its Gaussian energy and its walls: priors and normalising constants."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.plan.expansion import Expansion
from pymc_zigzag.graph.plan.predictors import Predictors
from pymc_zigzag.graph.proof import comparison_rules
from pymc_zigzag.graph.proof.language import Products
from pymc_zigzag.graph.proof.prover import Proof
from pymc_zigzag.graph.tensors.analysis import evaluate
from pymc_zigzag.graph.tensors.ops import filled, kind, pending, real, rebuild
from pymc_zigzag.sweep.algebra import operations
from pymc_zigzag.sweep.algebra.recorder import ONE, Registers
from pymc_zigzag.sweep.errors import NoPlanError

_MULTIPLYING = ("Mul", "Sqr", "Pow", "Dot", "BatchedDot", "Convolve1d")


def _new_products(proof: Proof, variable: Variable) -> np.ndarray:
    """The entries in which this very operation multiplies two functions of the block."""
    form = proof.form(variable)
    inherited = np.concatenate([proof.form(operand).columns for operand in variable.owner.inputs])
    new = form.keep((form.columns > proof.never) & ~np.isin(form.columns, inherited))
    is_product = any(isinstance(meaning, Products) for meaning, _, _ in proof.sort(new))
    return (new.counts > 0).reshape(proof.facts.shape(variable)) & is_product


def read_remainder(proof: Proof, expansion: Expansion, inside: dict[Variable, np.ndarray]) -> list[Registers]:
    """Its summands, but for the constants of known Gaussians. `inside` is a point within the walls."""
    recorder = expansion.recorder
    memo = {variable: real(inside[variable]) for variable in proof.variables}
    terms = [term for term in proof.view.terms if term.gaussian is None or not proof.depends(term.density)]
    for node in pending([term.density for term in terms], {}):
        output = node.outputs[0]
        if not proof.depends(output):
            continue
        if kind(output) in comparison_rules.NAMES:
            memo[output] = pt.constant(evaluate([output], dict(inside))[0])
        elif kind(output) in _MULTIPLYING and (products := _new_products(proof, output)).any():
            zeros = filled(0, products.shape)
            memo[output] = zeros if products.all() else pt.switch(products, zeros, rebuild([output], memo)[0])
    summands = [expansion.scalars(density.sum()).registers for density in rebuild([t.density for t in terms], memo)]

    # The linear terms were taken at that point, and are in the tables.
    x = np.concatenate([inside[variable] for variable in proof.variables], axis=None)
    for slopes in map(Predictors(proof, expansion).whole, proof.linear):
        registers, which = np.unique(slopes.registers, return_inverse=True)
        summands.append(recorder.scale(registers, -np.bincount(which, slopes.numbers * x[slopes.columns])))
    for guard in proof.guards:
        holds = expansion.scalars(guard.holds)
        if guard.obstacle is not None and (holds.registers != ONE).any():
            raise NoPlanError(f"whether {guard.term} is Gaussian within constraints depends on the parameters")
        summands.append(holds.apply(operations.LOG).registers)
    return summands
