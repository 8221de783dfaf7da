"""The observed variables: what is recorded of a latent, and the constraints that a record sets on it."""

from typing import ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Apply, Variable

from pymc_zigzag.distributions.data.checks import check_categories, reject, warn_of_rounded_limits
from pymc_zigzag.distributions.data.codes import read_categories, read_choices, read_numbers
from pymc_zigzag.distributions.data.containers import Data, Labels
from pymc_zigzag.distributions.data.layout import Slots
from pymc_zigzag.distributions.symbolic import check_broadcast, is_free, present_value

_NUMBERS_ONLY = "Give the limit itself as the record, and flag it with `censored`."


class Cell(NamedTuple):
    """Bounds on each entry of a latent."""

    lower: Variable
    upper: Variable


class OutcomeRV(SymbolicRandomVariable):
    """An outcome that is a function of a latent. A subclass says which function, and how its data are read.

    The inputs are the latent, which the log density sees; its replica, which a draw sees; and the parameters.
    """

    part: str  # how errors name it: the distribution's name, then the variable's
    kind: str  # the distribution's name
    has_data = True
    noise: tuple[str, ...] = ()  # the names of the variables that its replica redraws
    entries_are_rows = False  # whether a vector holds many rows of one item, and not one row of many items
    item_namings: tuple[Labels, ...] = ()  # the labels that its arguments were matched to, for data that come later

    ndim_reduced: ClassVar[int] = 0  # how many of the latent's last axes the outcome lacks
    ndim_joint: ClassVar[int] = 0  # how many of the outcome's last axes its log density lacks

    @classmethod
    def build(cls, part: str, kind: str, dtype: str, *inputs: Variable) -> Variable:
        dummies = [variable.type() for variable in inputs]
        op = cls(dummies, [cls.record(*dummies[1:]).astype(dtype)], ndim_supp=cls.ndim_joint)
        op.part = part
        op.kind = op.name = kind
        op._print_name = (kind, f"\\operatorname{{{kind}}}")
        return op(*inputs)

    def dist_params(self, node: Apply) -> list[Variable]:
        """What PyMC prints."""
        return node.inputs[:1]

    @staticmethod
    def record(latent: Variable, *parameters: Variable) -> Variable:
        """The outcome that this latent gives."""
        raise NotImplementedError

    @staticmethod
    def cell(answer: Variable, *parameters: Variable) -> Cell:
        """The least and the greatest latents that give this outcome, or a box of latents that do."""
        raise NotImplementedError

    @staticmethod
    def read(part: str, observed: Data, layout: Slots, *parameters: Variable) -> Variable:
        """The user's data as a tensor, given the `layout` of the latent. Warns where two readings fit."""
        raise NotImplementedError

    @staticmethod
    def check(part: str, answer: np.ndarray, *parameters: Variable) -> None:
        """Name a value that no latent gives."""
        raise NotImplementedError

    @staticmethod
    def is_discrete(*parameters: Variable) -> bool:
        """Whether all outcomes are whole numbers."""
        return True

    @staticmethod
    def measured(answer: Variable, *parameters: Variable) -> Variable:
        """Where the outcome is the latent itself, and so has a density."""
        return pt.constant(False)

    @classmethod
    def log_density(cls, answer: Variable, latent: Variable, *parameters: Variable) -> Variable:
        """0 where the latent gives this outcome, and -inf elsewhere."""
        lower, upper = cls.cell(answer, *parameters)
        return pt.switch((latent >= lower) & (latent <= upper), 0.0, -np.inf)


@_logprob.register(OutcomeRV)
def _log_density(
    op: OutcomeRV, values: list[Variable], latent: Variable, replica: Variable, *parameters: Variable, **kwargs: object
) -> Variable:
    [answer] = values
    if not is_free(answer):  # pm.set_data may have changed it
        op.check(op.part, present_value(answer), *parameters)
    return op.log_density(answer, latent, *parameters).astype("float64")


def _missing(answer: Variable) -> Variable:
    return pt.isnan(answer.astype("float64"))


def _code(answer: Variable, levels: Variable) -> Variable:
    """The outcome as an index, which is 0 where it is missing."""
    return pt.switch((answer >= 0) & (answer < levels), answer, 0).astype("int64")


class CategoryRV(OutcomeRV):
    """The number of cutpoints below the latent; for an item of 0 levels, the latent itself.

    The parameters are the cutpoints, and each set's number of levels.
    """

    @staticmethod
    def record(latent: Variable, *parameters: Variable) -> Variable:
        cutpoints, levels = parameters
        return pt.switch(levels > 0, (latent[..., None] > cutpoints).sum(-1), latent)

    @staticmethod
    def cell(answer: Variable, *parameters: Variable) -> Cell:
        cutpoints, levels = parameters
        infinity = pt.full_like(cutpoints[..., :1], np.inf)
        edges = pt.concatenate([-infinity, cutpoints, infinity], axis=-1)
        # One flat index, because that is the gather with a fast gradient.
        place = pt.arange(0, edges.size, edges.shape[-1]).reshape(levels.shape) + _code(answer, levels)

        def bound(side: int, if_missing: float) -> Variable:
            edge = edges.ravel()[place.ravel() + side].reshape(answer.shape, ndim=answer.ndim)
            edge = pt.specify_shape(edge, answer.type.shape)
            return pt.switch(_missing(answer), if_missing, pt.switch(levels > 0, edge, answer))

        return Cell(bound(0, -np.inf), bound(1, np.inf))

    @staticmethod
    def read(part: str, observed: Data, layout: Slots, *parameters: Variable) -> Variable:
        _, levels = parameters
        return read_categories(part, observed, layout, present_value(levels))

    @staticmethod
    def check(part: str, answer: np.ndarray, *parameters: Variable) -> None:
        _, levels = parameters
        check_categories(part, answer, present_value(levels), "More categories need more `cutpoints`.")

    @staticmethod
    def is_discrete(*parameters: Variable) -> bool:
        _, levels = parameters
        return bool(present_value(levels).all())

    @staticmethod
    def measured(answer: Variable, *parameters: Variable) -> Variable:
        _, levels = parameters
        return pt.eq(levels, 0) & ~_missing(answer)

    @classmethod
    def log_density(cls, answer: Variable, latent: Variable, *parameters: Variable) -> Variable:
        cutpoints, _ = parameters
        walls = super().log_density(answer, latent, *parameters)
        return check_parameters(walls, cutpoints[..., 1:] >= cutpoints[..., :-1], msg="increasing cutpoints")


class CensoredRV(OutcomeRV):
    """The latent, or the limit that it has passed.

    The parameters are the lower and the upper limits and, perhaps, flags. Those then say which records are censored.
    """

    @staticmethod
    def record(latent: Variable, *parameters: Variable) -> Variable:
        lower, upper, *_ = parameters
        return pt.clip(latent, lower, upper)

    @staticmethod
    def cell(answer: Variable, *parameters: Variable) -> Cell:
        lower, upper, *flags = parameters
        if flags:
            has_floor = (flags[0] >= 0) & ~_missing(answer)
            has_ceiling = (flags[0] <= 0) & ~_missing(answer)
        else:
            has_floor = answer > lower
            has_ceiling = answer < upper
        return Cell(pt.switch(has_floor, answer, -np.inf), pt.switch(has_ceiling, answer, np.inf))

    @staticmethod
    def read(part: str, observed: Data, layout: Slots, *parameters: Variable) -> Variable:
        lower, upper, *flags = parameters
        tensor = read_numbers(part, observed, layout, _NUMBERS_ONLY, whole=False)
        records = present_value(tensor)
        for name, limit in {"`lower`": present_value(lower), "`upper`": present_value(upper)}.items():
            check_broadcast(part, name, limit.shape, records.shape)
            if records.ndim and not flags:
                warn_of_rounded_limits(part, records, limit)
        return tensor

    @staticmethod
    def check(part: str, answer: np.ndarray, *parameters: Variable) -> None:
        lower, upper, *flags = map(present_value, parameters)
        wrong = np.isinf(answer) | (answer < lower) | (answer > upper)
        cure = "Record a censored entry as the limit itself, or leave the limits out and flag it with `censored`."
        reject(part, answer, wrong, f"That is beyond the limits. {cure}")
        for flag in flags:
            check_broadcast(part, "`censored`", flag.shape, answer.shape)
            flag = np.broadcast_to(flag, answer.shape)
            meaning = "A flag is -1 for at most the record, 0 for exactly, and 1 for at least."
            reject(part, flag, ~np.isin(flag, (-1, 0, 1)) & ~np.isnan(answer), meaning, "censored")

    @staticmethod
    def is_discrete(*parameters: Variable) -> bool:
        return False

    @staticmethod
    def measured(answer: Variable, *parameters: Variable) -> Variable:
        return pt.eq(*CensoredRV.cell(answer, *parameters))


class ChoiceRV(OutcomeRV):
    """The position of the largest latent along the last axis.

    The parameters are the number of alternatives and, perhaps, which of them are available.
    """

    ndim_reduced = 1

    @staticmethod
    def record(latent: Variable, *parameters: Variable) -> Variable:
        _, *available = parameters
        return (pt.switch(available[0], latent, -np.inf) if available else latent).argmax(-1)

    @staticmethod
    def cell(answer: Variable, *parameters: Variable) -> Cell:
        count = parameters[0]
        distance = abs(answer[..., None] - pt.arange(count))  # NaN where the choice is missing
        return Cell(pt.switch(pt.eq(distance, 0), 0.0, -np.inf), pt.switch(distance > 0, 0.0, np.inf))

    @staticmethod
    def read(part: str, observed: Data, layout: Slots, *parameters: Variable) -> Variable:
        return read_choices(part, observed, layout, int(present_value(parameters[0])))

    @staticmethod
    def check(part: str, answer: np.ndarray, *parameters: Variable) -> None:
        count, *available = map(present_value, parameters)
        check_categories(part, answer, count, "A code is a position on the last axis of `utilities`.")
        for offered in available:
            check_availability(part, offered, (*answer.shape, int(count)))
            withheld = (answer[..., None] == np.arange(int(count))) & (offered == 0)
            reject(part, answer, withheld.any(-1), "That alternative is not `available` in its row.")

    @classmethod
    def log_density(cls, answer: Variable, latent: Variable, *parameters: Variable) -> Variable:
        count, *available = parameters
        chosen = pt.take_along_axis(latent, _code(answer, count)[..., None], axis=-1)
        exempt = _missing(answer)[..., None]
        if available:
            exempt |= pt.eq(available[0], 0)
        return pt.switch((latent <= chosen) | exempt, 0.0, -np.inf).sum(-1)


def check_availability(part: str, available: np.ndarray, shape: tuple[int, ...]) -> None:
    """Refuse what is not a table of booleans, for utilities of this shape, that offers something in each row."""
    check_broadcast(part, "`available`", available.shape, shape)
    reject(part, available, ~np.isin(available, (0, 1)), "It has to be True or False.", "available")
    if (empty := ~np.broadcast_to(available, shape).any(-1)).any():
        raise ValueError(f"{part}: no alternative is `available` in row {np.argwhere(empty)[0].tolist()}.")


class RankingRV(OutcomeRV):
    """Each latent's place along the last axis, from 0 for the largest. The parameter is the number of alternatives."""

    ndim_joint = 1

    @staticmethod
    def record(latent: Variable, *parameters: Variable) -> Variable:
        return (latent[..., None, :] > latent[..., None]).sum(-1)

    @staticmethod
    def _places(answer: Variable) -> Variable:
        """With all that are unranked tied for the place after the last."""
        return pt.switch(_missing(answer), (~_missing(answer)).sum(-1, keepdims=True), answer)

    @staticmethod
    def cell(answer: Variable, *parameters: Variable) -> Cell:
        level = -RankingRV._places(answer).astype("float64")
        return Cell(pt.switch(_missing(answer), -np.inf, level), level)

    @staticmethod
    def read(part: str, observed: Data, layout: Slots, *parameters: Variable) -> Variable:
        advice = "Give a column for each alternative, which holds its place: 0 for the best, and NaN if unranked."
        return read_numbers(part, observed, layout, advice, whole=True)

    @staticmethod
    def check(part: str, answer: np.ndarray, *parameters: Variable) -> None:
        places = answer.astype(float)
        ranked = ~np.isnan(places)
        expected = np.argsort(np.argsort(places, axis=-1, kind="stable"), axis=-1)
        if (places[ranked] == expected[ranked] + 1).all():
            why = "These places seem to start from 1: recode them by subtracting 1."
        else:
            why = "A row's places run 0, 1, 2 and so on, without ties or gaps. NaN is below all that are ranked."
        reject(part, places, ranked & (places != expected), why)

    @classmethod
    def log_density(cls, answer: Variable, latent: Variable, *parameters: Variable) -> Variable:
        """Each alternative is below the one that is a place ahead. That takes the fewest inequalities."""
        places = cls._places(answer)
        ahead = pt.eq(places[..., None, :], places[..., None] - 1).argmax(-1)
        in_order = latent <= pt.take_along_axis(latent, ahead, axis=-1)
        return pt.switch(in_order | pt.eq(places, 0), 0.0, -np.inf).sum(-1)
