"""The observed variables: what is recorded of a latent, and the walls that a record sets on it."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Apply, Variable

from pymc_zigzag.distributions.data import check_categories, reject
from pymc_zigzag.distributions.symbolic import evaluate, is_free

Cell = tuple[Variable, Variable]


class AnswerRV(SymbolicRandomVariable):
    """The inputs are the latent, which the log density sees; its replica, which a draw sees; and the parameters."""

    part: str

    @classmethod
    def build(cls, part: str, kind: str, dtype: str, *inputs: Variable) -> Variable:
        dummies = [variable.type() for variable in inputs]
        op = cls(dummies, [cls.record(*dummies[1:]).astype(dtype)], ndim_supp=0)
        op.part, op._print_name = part, (kind, f"\\operatorname{{{kind}}}")
        return op(*inputs)

    def dist_params(self, node: Apply) -> list[Variable]:
        """What PyMC prints."""
        return node.inputs[:1]

    @staticmethod
    def record(latent: Variable, *parameters: Any) -> Variable:
        raise NotImplementedError

    @staticmethod
    def cell(answer: Variable, *parameters: Any) -> Cell:
        """The least and the greatest latents that give this answer, or a box of latents that do."""
        raise NotImplementedError

    @staticmethod
    def check(part: str, answer: np.ndarray, *parameters: Any) -> None:
        """Name a value that no latent gives."""
        raise NotImplementedError

    @classmethod
    def log_density(cls, answer: Variable, latent: Variable, *parameters: Any) -> Variable:
        lower, upper = cls.cell(answer, *parameters)
        return pt.switch((latent >= lower) & (latent <= upper), 0.0, -np.inf)


@_logprob.register(AnswerRV)
def _log_density(
    op: AnswerRV, values: Any, latent: Variable, replica: Variable, *parameters: Any, **kwargs: Any
) -> Any:
    [answer] = values
    if not is_free(answer):  # pm.set_data or pm.observe may have changed it
        op.check(op.part, evaluate(answer), *parameters)
    return op.log_density(answer, latent, *parameters).astype("float64")


def _missing(answer: Variable) -> Variable:
    return pt.isnan(answer.astype("float64"))


def _code(answer: Variable, levels: Variable) -> Variable:
    return pt.switch((answer >= 0) & (answer < levels), answer, 0).astype("int64")


class CategoryRV(AnswerRV):
    """The number of cutpoints below the latent; for an item of 0 levels, the latent itself."""

    @staticmethod
    def record(latent: Variable, *parameters: Any) -> Variable:
        cutpoints, levels = parameters
        return pt.switch(levels > 0, (latent[..., None] > cutpoints).sum(-1), latent)

    @staticmethod
    def cell(answer: Variable, *parameters: Any) -> Cell:
        cutpoints, levels = parameters
        infinity = pt.full_like(cutpoints[..., :1], np.inf)
        edges = pt.concatenate([-infinity, cutpoints, infinity], axis=-1)
        # One flat index, because that is the gather with a fast gradient.
        place = pt.arange(0, edges.size, edges.shape[-1]).reshape(levels.shape) + _code(answer, levels)
        lower, upper = (
            pt.specify_shape(edges.ravel()[place.ravel() + side].reshape(answer.shape, ndim=answer.ndim), shape)
            for side, shape in enumerate([answer.type.shape] * 2)
        )
        lower, upper = pt.switch(levels > 0, lower, answer), pt.switch(levels > 0, upper, answer)
        return pt.switch(_missing(answer), -np.inf, lower), pt.switch(_missing(answer), np.inf, upper)

    @staticmethod
    def check(part: str, answer: np.ndarray, *parameters: Any) -> None:
        check_categories(part, answer, evaluate(parameters[1]), "More categories need more `cutpoints`.")

    @classmethod
    def log_density(cls, answer: Variable, latent: Variable, *parameters: Any) -> Variable:
        cutpoints = parameters[0]
        walls = super().log_density(answer, latent, *parameters)
        return check_parameters(walls, cutpoints[..., 1:] >= cutpoints[..., :-1], msg="increasing cutpoints")


class CensoredRV(AnswerRV):
    """The latent, or the limit that it has passed."""

    @staticmethod
    def record(latent: Variable, *parameters: Any) -> Variable:
        return pt.clip(latent, *parameters)

    @staticmethod
    def cell(answer: Variable, *parameters: Any) -> Cell:
        lower, upper = parameters
        return pt.switch(answer > lower, answer, -np.inf), pt.switch(answer < upper, answer, np.inf)

    @staticmethod
    def check(part: str, answer: np.ndarray, *parameters: Any) -> None:
        lower, upper = map(evaluate, parameters)
        wrong = np.isinf(answer) | (answer < lower) | (answer > upper)
        reject(part, answer, wrong, "That is beyond the limits. Record a censored entry as the limit itself.")


class ChoiceRV(AnswerRV):
    """The index of the largest latent along the last axis."""

    @staticmethod
    def record(latent: Variable, *parameters: Any) -> Variable:
        return latent.argmax(-1)

    @staticmethod
    def cell(answer: Variable, *parameters: Any) -> Cell:
        answer, index = answer[..., None], pt.arange(parameters[0])
        return pt.switch(pt.eq(answer, index), 0.0, -np.inf), pt.switch(abs(answer - index) > 0, 0.0, np.inf)

    @staticmethod
    def check(part: str, answer: np.ndarray, *parameters: Any) -> None:
        check_categories(part, answer, evaluate(parameters[0]), "A code is a position on the last axis of `utilities`.")

    @classmethod
    def log_density(cls, answer: Variable, latent: Variable, *parameters: Any) -> Variable:
        chosen = pt.take_along_axis(latent, _code(answer, parameters[0])[..., None], axis=-1)
        return pt.switch((latent <= chosen) | _missing(answer)[..., None], 0.0, -np.inf).sum(-1)
