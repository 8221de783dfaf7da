"""The latents of some outcomes in each draw: a mean, plus slopes on independent Gaussian deviations."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions.wiring.dependence import direct_parents
from pymc_zigzag.errors import UnsupportedModelError
from pymc_zigzag.graph.compile.numba_backend import Point
from pymc_zigzag.graph.compile.program import CompiledGraph
from pymc_zigzag.graph.model.logp_terms import View
from pymc_zigzag.graph.proof.prover import Proof, deep_recursion
from pymc_zigzag.graph.proof.symbolic_matrix import Matrix, TooLargeError
from pymc_zigzag.graph.proof.symbolic_vector import NO_ATOM
from pymc_zigzag.graph.tensors.ops import real
from pymc_zigzag.prediction.fresh import fresh_variables
from pymc_zigzag.prediction.posterior import Posterior
from pymc_zigzag.prediction.sources import Source, Unfolding
from pymc_zigzag.prediction.subject import Subject
from pymc_zigzag.prediction.threads import for_each
from pymc_zigzag.tilting.masses import pilot_draws


class Channel(NamedTuple):
    """How one source enters the latents: a slope for each pair of an entry of those and one of its own."""

    source: Source
    slopes: Matrix

    def arbitrary_slopes(self) -> np.ndarray:
        """With arbitrary numbers in place of all that may vary. What is equal under these is equal in every draw."""
        values = self.slopes.values
        numbers = np.random.default_rng(0).uniform(1, 2, values.atoms + 1)
        return values.scale * np.where(values.atom == NO_ATOM, 1.0, numbers[values.atom])


class ChannelLaw(NamedTuple):
    """A channel's numbers in one draw. The factors are there only for `with_draws`."""

    slopes: np.ndarray
    cov: np.ndarray
    rowcov: np.ndarray | None = None
    chol: np.ndarray | None = None
    rowchol: np.ndarray | None = None


class LatentLaw(NamedTuple):
    """The latents in one draw, raveled and joined."""

    mean: np.ndarray
    cuts: np.ndarray  # the cutpoints, raveled and joined
    channel_laws: list[ChannelLaw]


class Draw(NamedTuple):
    """One of the posterior's."""

    number: int
    point: Point
    law: LatentLaw


class LinearLatents:
    """Their `LatentLaw` in each of the posterior's draws. The `pilots` are those of a few."""

    def __init__(
        self, posterior: Posterior, subjects: Sequence[Subject], redrawn: Sequence[Variable], with_draws: bool = False
    ) -> None:
        self.names = ", ".join(subject.name for subject in subjects)
        model = posterior.model
        self.fresh = fresh_variables(model, [subject.node for subject in subjects], redrawn)
        if not self.fresh:
            raise UnsupportedModelError(
                f"The latent of {self.names} has no noise: given the parameters, every outcome is certain. Add a "
                "Gaussian variable with an entry for each outcome."
            )
        tensors = [tensor for subject in subjects for tensor in (subject.latent, *subject.parameters)]
        tensors += [tensor for rv in self.fresh for tensor in rv.owner.inputs]
        self.parents = direct_parents(model, *tensors)
        self.inputs = [rv for rv in self.parents if rv in model.free_RVs and rv not in self.fresh]
        first = next(posterior.points(self.inputs))
        with self._explained(), deep_recursion():
            self.unfolding = unfolding = Unfolding(model, self.parents, self.fresh, first)
            self.graphs = [real(unfolding.graph(subject.latent)) for subject in subjects]
            self.shapes = [np.shape(unfolding.facts.value(graph)) for graph in self.graphs]
            self.cuts = [unfolding.graph(subject.cuts) for subject in subjects]
            mean, self.channels = self._read()
        self.size = self.channels[0].slopes.height
        self._graphs = [_law_graphs(channel, with_draws) for channel in self.channels]
        outputs = [mean, pt.concatenate([cuts.ravel() for cuts in self.cuts])]
        outputs += [graph for graphs in self._graphs for graph in graphs.values()]
        self._program = CompiledGraph(outputs, calls=posterior.count)
        self._program.refresh()
        self._posterior = posterior
        self.draw_count = posterior.count
        self.pilots = list(map(self._law, posterior.points(self.inputs, pilot_draws(posterior.count))))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except TooLargeError as error:
            raise UnsupportedModelError(f"The latent of {self.names} is too densely coupled: {error}.") from None
        except UnsupportedModelError:
            raise
        except (ValueError, IndexError, TypeError, AssertionError) as error:
            raise ValueError(
                f"The latent of {self.names} cannot be computed from the model's present data: "
                f"{str(error).splitlines()[0] if str(error) else type(error).__name__}. After `pm.set_data`, all that "
                "belongs to rows or groups has to follow in shape, through `dims` or its mean, and the effects of new "
                "groups belong in `redraw`."
            ) from error

    def _read(self) -> tuple[Variable, list[Channel]]:
        """The mean and the channels, after proving that they describe the latents."""
        facts = self.unfolding.facts
        sources = self.unfolding.sources
        matrices = [graph for source in sources for graph in (source.cov, source.rowchol) if graph is not None]
        for place, graphs in {"a scale or a covariance": matrices, "the cutpoints": self.cuts}.items():
            if found := [source.owner for source in sources if source.deviation in facts.leaves_of(graphs)]:
                raise UnsupportedModelError(
                    f"Cannot redraw {found[0]}, which enters {place} of {self.names}. Only what is added to the "
                    "latent, times any fitted weights, can be redrawn."
                )
        joined = pt.concatenate([facts.flat(graph) for graph in self.graphs])
        proof = Proof(facts, View([], [source.deviation for source in sources], [], [], []))
        form = proof.form(joined)
        if not proof.is_affine(form).all():
            owners = ", ".join(dict.fromkeys(source.owner for source in sources))
            raise UnsupportedModelError(
                f"Cannot redraw {owners}: the latent of {self.names} is not linear in them together. Keep as "
                "fitted one that enters through a function, or that multiplies another."
            )
        channels = []
        for source, start, end in zip(sources, proof.starts, proof.starts[1:], strict=False):
            own = form.keep((start <= form.columns) & (form.columns < end))
            channels.append(Channel(source, Matrix(own.height, own.rows, own.columns - start, own.values)))
        return proof.at_zero(joined), channels

    def for_each_draw(self, title: str, work: Callable[[Draw], None]) -> None:
        """The calls may come in any order, and from several threads."""
        # Otherwise an error's traceback would keep the progress bar running.
        with contextlib.closing(self._posterior.shown(self.inputs, title)) as points:
            for_each(work, (Draw(number, point, self._law(point)) for number, point in enumerate(points)))

    def _law(self, point: Point) -> LatentLaw:
        mean, cuts, *rest = self._program([point[variable.name] for variable in self._program.inputs])
        if not np.isfinite(mean).all():
            raise ValueError(
                f"The latent of {self.names} has a mean that is NaN or infinite. Look for NaN in the data."
            )
        values = iter(rest)
        return LatentLaw(mean, cuts, [ChannelLaw(**{name: next(values) for name in graphs}) for graphs in self._graphs])


def _law_graphs(channel: Channel, with_draws: bool) -> dict[str, Variable]:
    """By the fields of `ChannelLaw`."""
    source = channel.source
    graphs = {"slopes": channel.slopes.values.tensor(), "cov": source.cov}
    if with_draws:
        graphs["chol"] = source.chol
    if source.rowchol is not None:
        graphs |= {"rowcov": source.rowchol @ source.rowchol.T, "rowchol": source.rowchol}
    return graphs
