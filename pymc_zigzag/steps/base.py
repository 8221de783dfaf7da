"""What every step does for PyMC 5 and PyMC 6. Their private step protocol is touched here and nowhere else."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
from pymc.model import Model, modelcontext
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import RandomGenerator, get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_zigzag.adaptation.state import ChainState
from pymc_zigzag.errors import UnsupportedModelError
from pymc_zigzag.graph import BlockReader
from pymc_zigzag.graph.compile.numba_backend import Point as Point
from pymc_zigzag.graph.model.logp_terms import ModelTerms
from pymc_zigzag.steps.migration import LAYOUT, migrate
from pymc_zigzag.steps.starts import Starts
from pymc_zigzag.steps.summed_out import SummedOut
from pymc_zigzag.transitions.exact import Stats as Stats

Variables: TypeAlias = Variable | Sequence[Variable] | None  # as a user names them
Memory: TypeAlias = dict[str, Any]  # one `ChainState` for each transition, of the kind that it needs

# PyMC's own names: whether a draw diverged, and how many have since tuning.
_DIVERGENCE_STATS: dict[str, tuple[type, list]] = {"diverging": (np.bool_, []), "divergences": (np.int64, [])}


def declare_stats(stats: dict[str, type]) -> dict[str, tuple[type, list]]:
    """A step's `stats_dtypes_shapes`, for statistics that are one number a draw."""
    return {name: (dtype, []) for name, dtype in stats.items()}


def default_point(terms: ModelTerms) -> Point:
    """The model's initial point, which `model.initial_point` would take seconds to compile."""
    return {value.name: start.copy() for value, start in terms.facts.start.items()}


@dataclass(eq=False)
class Divergences(ChainState):
    count: int = 0  # since tuning ended


@dataclass_state
class ZigzagState(StepMethodState):
    """Zarr traces store a pickle of this class, so it keeps its name and its module."""

    tune: bool
    memory: dict[str, ChainState]
    layout: int = LAYOUT

    def __setstate__(self, stored: dict) -> None:
        self.__dict__.update(stored, memory=migrate(stored["memory"], stored.get("layout", 1)), layout=LAYOUT)


class ZigzagStep(BlockedStep):
    """A step whose every chain starts afresh, and from a point of its own.

    A subclass calls `take` and then this constructor, defines `draw`, and keeps all that a chain learns in `memory`.
    """

    _state_class = ZigzagState
    progress_stats: ClassVar[dict[str, str]] = {}  # statistic: its header in the progress bar
    stats_dtypes_shapes: dict[str, tuple[type, list]]
    memory: Memory
    _has_begun: bool  # the present chain
    _has_diverged: bool  # and has warned of it

    def __init__(self, rng: RandomGenerator = None) -> None:
        self.set_rng(rng)

    @staticmethod
    def resolve(vars: Variables, model: Model | None) -> tuple[Model, list[Variable] | None]:
        """The model, and the value variables that the user named, if any."""
        model = modelcontext(model)
        if vars is None:
            return model, None
        return model, get_value_vars_from_user_vars(vars if isinstance(vars, Sequence) else [vars], model)

    def take(self, terms: ModelTerms, values: Sequence[Variable], readers: Sequence[BlockReader] = ()) -> None:
        """Claim the blocks that `readers` read, the other value variables `values`, and what `terms` has summed out."""
        in_blocks = [value for reader in readers for value in reader.block.values]
        self._readers = list(readers)
        self._jittered = [value.name for value in values]
        self._starts = Starts(terms, [*in_blocks, *values], jittered=values)
        self._summed_out = SummedOut(terms)
        self.walled = [value for reader in readers if reader.block.wall_terms for value in reader.block.values]
        self.vars = [*in_blocks, *values, *self._summed_out.values]

    @abstractmethod
    def draw(self, point: Point) -> tuple[Point, Stats]:
        """One move of the step's variables. The point that it is given stays as it is."""

    def spread(self, point: Point, names: list[str]) -> Point:
        """A random start for the value variables `names`. A step with blocks extends this to them."""
        for name in self._jittered:
            if name in names:
                point = self._starts.jitter(point, name, self.rng, self.confine)
        return point

    def confine(self, point: Point) -> Point:
        """The point, within any bounds on `values` that the step knows of."""
        return point

    def step(self, point: Point) -> tuple[Point, list[Stats]]:
        point, stats = self.draw(point) if self._has_begun else self._first_draw(point)
        if self._summed_out.values:
            point = self._summed_out.redraw(point, self.rng)
            if "model_logp" in stats:
                stats["model_logp"] += self._summed_out.log_density(point)
        if "divergences" in self.stats_dtypes_shapes:
            divergences = self.memory.setdefault("divergences", Divergences())
            divergences.count += bool(stats["zigzag_diverging"]) and not self.tune
            stats["divergences"] = divergences.count
        if "diverging" in self.stats_dtypes_shapes:
            stats["diverging"] = stats["zigzag_diverging"]
        elif stats.get("zigzag_diverging") and not self.tune and not self._has_diverged:
            self._has_diverged = True
            name = type(self).__name__
            warnings.warn(
                f"A draw of {name} diverged, so the draws may miss part of the posterior. PyMC's count of divergences "
                f"leaves this step out: see `zigzag_diverging` in `sample_stats`. Raise the step's own "
                f"`zz.{name}(target_accept=...)`, or reparameterise.",
                stacklevel=1,
            )
        return point, [stats]

    def _first_draw(self, point: Point) -> tuple[Point, Stats]:
        self._has_begun = True
        names = [] if self.memory else self._starts.at_default(point)  # a restored chain has begun already
        if names:
            try:
                return self.draw(self.spread(point, names))
            except UnsupportedModelError:  # the jitter may be at fault, as when it leaves no region
                self.memory = {}
        return self.draw(point)

    def join(self, steps: Sequence[BlockedStep]) -> None:
        """Get ready for one call of `pm.sample`, as one of these steps. This runs before any chain starts."""
        for reader in self._readers:
            reader.read_data()
        if "zigzag_diverging" not in self.stats_dtypes_shapes:
            return
        # PyMC and ArviZ read these. Beside NUTS, a second one would give each statistic an extra axis.
        others = [step for step in steps if not isinstance(step, ZigzagStep)]
        declared = {name: spec for name, spec in self.stats_dtypes_shapes.items() if name not in _DIVERGENCE_STATS}
        if all(_DIVERGENCE_STATS.keys().isdisjoint(step.stats_dtypes_shapes) for step in others):
            declared |= _DIVERGENCE_STATS
        self.stats_dtypes_shapes = declared
        self.stats_dtypes = [{name: dtype for name, (dtype, _) in declared.items()}]

    def reset_tuning(self) -> None:
        self.tune = True
        self.memory = {}
        self._has_begun = False
        self._has_diverged = False

    def set_rng(self, rng: RandomGenerator) -> None:
        """PyMC 5 starts a chain with this; in a worker process, with this alone."""
        self.rng = get_random_generator(rng, copy=False)
        self.reset_tuning()

    def setup_chain(self, rng: RandomGenerator, tune: int, draws: int) -> None:
        """PyMC 6 starts a chain with this."""
        self.set_rng(rng)

    def _shown_stats(self) -> dict[str, str]:
        counted = {"divergences": "Divergences"} if "divergences" in self.stats_dtypes_shapes else {}
        return counted | self.progress_stats

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[int]]]:
        shown = self._shown_stats()
        columns = [
            TextColumn(f"{{task.fields[{stat}]:.6g}}", table_column=Column(header, ratio=1))
            for stat, header in shown.items()
        ]
        return columns, {stat: [0] * n_chains for stat in shown}

    def _make_progressbar_update_functions(self) -> tuple[Callable[[Stats], Stats]]:
        shown = self._shown_stats()

        def update(stats: Stats) -> Stats:
            """PyMC turns the bar red while `failing` is true."""
            return {stat: stats[stat] for stat in shown} | {"failing": stats.get("divergences", 0) > 0}

        return (update,)
