"""The outcome that a question is about, and the user's tables of it."""

import warnings
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Apply, Variable

from pymc_zigzag.distributions.data.checks import UnusedCodeWarning
from pymc_zigzag.distributions.data.containers import Data
from pymc_zigzag.distributions.data.layout import Slots
from pymc_zigzag.distributions.outcomes import CategoryRV, OutcomeRV
from pymc_zigzag.distributions.symbolic import present_value
from pymc_zigzag.distributions.wiring.attach import latent_axes, later_layout, outcome_node
from pymc_zigzag.errors import UnsupportedModelError
from pymc_zigzag.graph.tensors.ops import Shape, real
from pymc_zigzag.prediction.fresh import named_variable


class Subject(NamedTuple):
    model: pm.Model
    name: str
    node: Apply

    @property
    def op(self) -> OutcomeRV:
        return self.node.op

    @property
    def latent(self) -> Variable:
        return self.node.inputs[0]

    @property
    def latent_name(self) -> str:
        """Its own, if it is a variable of the model."""
        if self.model.named_vars.get(self.latent.name) is self.latent:
            return self.latent.name
        name = f"{self.name}_latent"
        while name in self.model.named_vars:
            name += "_"
        return name

    @property
    def parameters(self) -> list[Variable]:
        return self.node.inputs[2:]

    @property
    def cuts(self) -> Variable:
        """The only parameters that may change from draw to draw."""
        return self.parameters[0] if isinstance(self.op, CategoryRV) else real(np.zeros(0))

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.model.named_vars_to_dims.get(self.name, ()))

    def layout(self, table: Data | None = None) -> Slots:
        with self.model:
            return later_layout(self.op, latent_axes(self.latent, self.dims or None), table)

    def part(self, argument: str) -> str:
        """How errors name a table, which is read by the code that reads `observed`."""
        return f"{self.op.part}, with {argument} in place of `observed`"

    def read(self, argument: str, table: Data | None, shape: Shape) -> np.ndarray:
        """A table as floats in the outcome's shape. One with fewer axes stands for every row."""
        if table is None:
            return np.full(shape, np.nan)
        with self.model, warnings.catch_warnings(action="ignore", category=UnusedCodeWarning):
            values = present_value(self.op.read(self.part(argument), table, self.layout(table), *self.parameters))
        if values.ndim > len(shape) or values.shape != shape[len(shape) - values.ndim :]:
            raise ValueError(
                f"{self.op.part}: {argument} has shape {values.shape}, but with the model's present data the outcome "
                f"has shape {shape}. For new rows, set their covariates with `pm.set_data` first. For one row to "
                "stand for all, give it as a flat list or a Series."
            )
        return np.broadcast_to(values, shape).astype(float)


def find_subject(model: pm.Model, name: str | Variable) -> Subject:
    variable = named_variable(model, name)
    if (node := outcome_node(model, variable)) is not None:
        return Subject(model, variable.name, node)
    ours = [other.name for other in model.named_vars.values() if outcome_node(model, other) is not None]
    cure = f"Those of this model are {', '.join(ours)}." if ours else "Use `pm.sample_posterior_predictive`."
    raise UnsupportedModelError(
        f"{variable.name} is no outcome of MultivariateProbit, Threshold, Choice, Ranking or CensoredMvNormal. {cure}"
    )
