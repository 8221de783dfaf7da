"""How the coordinates go along while the parameters move.

Held still, they would pin the parameters down far more tightly than the data do. So what is held is each coordinate's
*place*: its share of the way between two cutpoints, or its distance from a bound or from its prior mean. Distances are
multiplied by *stretches*, which join the parameters for one move, start at 1, and bring their Jacobian with them. That
is Liu and Sabatti's (2000) generalised Gibbs step. Moving an outcome's stretch rescales its latents with its
coefficients; moving a scale with and without the stretch of its effects gives both of Yu and Meng's (2011) forms.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from pymc_zigzag.sweep.algebra import operations
from pymc_zigzag.sweep.algebra.labels import distinct, fingerprints, firsts, label, numbering, tally
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.long_arrays import counting
from pymc_zigzag.sweep.algebra.recorder import ONE, Registers
from pymc_zigzag.sweep.conditionals import parts
from pymc_zigzag.sweep.structure import UNIT, Bound, Group, ResidualTable, Role, Structure

_LEAST_STRETCHED = 6  # coordinates; the stretch of fewer is far from Gaussian, and slows the leapfrog steps
_LEAST_IF_FORCED = 2
_MOST_STRETCHES = 250


class Reparameterisation(NamedTuple):
    """places = lens @ u, divided by their widths for `cells`; and u = carry @ places."""

    lens: Linear
    cells: np.ndarray  # the coordinates between two bounds, of which one moves
    carry: Linear
    stretches: Registers  # their logarithms, which are inputs
    log_jacobian: int
    loadings: scipy.sparse.coo_array  # for each parameter, the power of each stretch that multiplies it
    stretched: list[Group]
    carried: list[Group]


def _column(bound: Bound, chosen: np.ndarray) -> Linear:
    rows = np.flatnonzero(chosen)
    return Linear.join([Linear.of(rows, UNIT, ONE, bound.fixed[rows]), bound.moving[chosen[bound.moving.rows]]])


def _marks(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(rows.size), (rows, columns)), shape)


def _is_plain(entries: Linear) -> np.ndarray:
    return entries.registers == ONE


class _Classifier:
    """Sorts the coordinates into classes, each of which gets one stretch. A class of -1 is none."""

    def __init__(self, structure: Structure, stretchable: np.ndarray, least: int) -> None:
        self.least = least  # members of a class
        self.structure = structure
        self.recorder = structure.recorder
        self.size = structure.size
        lower = structure.constraints.lower
        upper = structure.constraints.upper
        self.floored = np.isfinite(lower.fixed)
        self.capped = np.isfinite(upper.fixed)
        self.moves = self._mask(np.append(lower.moving.rows, upper.moving.rows))
        self.anchors = np.where(self.floored, lower.fixed, np.where(self.capped, upper.fixed, 0.0))
        self.latent = self._mask(structure.coordinates(Role.LATENT))
        self.stretchable = self._mask(stretchable)

    def _mask(self, coordinates: np.ndarray) -> np.ndarray:
        mask = np.zeros(self.size, bool)
        mask[coordinates] = True
        return mask

    def _large_classes(self, labels: np.ndarray) -> np.ndarray:
        """The labels renumbered from 0, with -1 for those that have few members, or had -1 already."""
        large = np.bincount(labels + 1, minlength=1) >= self.least
        large[0] = False
        large &= large.sum() <= _MOST_STRETCHES
        return np.where(large, np.cumsum(large) - 1, -1)[labels + 1]

    def latent_classes(self) -> np.ndarray:
        """By outcome. Inequalities join outcomes, and have to hold at any scale."""
        faces = self.structure.constraints.faces.tocoo()
        outcomes = self.structure.outcomes
        shape = faces.shape[0], outcomes.max() + 1
        labels = parts(_marks(faces.row, outcomes[faces.col], shape))[outcomes]
        eligible = self.latent & self.stretchable & ~(self.floored & self.capped)
        spoilt = (self.structure.constraints.limits[faces.row] != 0) | ~(eligible & (self.anchors == 0))[faces.col]
        return self._large_classes(np.where(eligible & ~np.isin(labels, labels[faces.col[spoilt]]), labels, -1))

    def _scales_and_means(self, group: Group) -> tuple[list[Linear], list[Linear]]:
        """The registers that multiply a variable's coordinates or are their prior precisions; and their prior means."""
        own = self._mask(group.coordinates) & ~self.latent & self.stretchable
        scales = []
        means = []
        for table in self.structure.tables if own.any() else ():
            slopes = table.residuals.in_columns(own)
            scales.append(slopes.outline())
            if table.count * table.width > group.coordinates.size:  # then it is no prior of theirs
                continue
            entries = slopes.written_out()
            outcome, row = np.divmod(entries.rows, table.count)
            precisions = table.precision[row % len(table.precision), outcome, outcome]
            scales.append(Linear.of(entries.rows, entries.columns, precisions))
            one_each = len(entries) == distinct(entries.rows).size == group.coordinates.size
            if one_each and (entries.registers == ONE).all() and not self.recorder.is_constant(precisions).any():
                others = table.residuals.in_columns(~own).where(_is_plain).written_out()
                solved = Linear.of(entries.columns, entries.rows, ONE, -1 / entries.numbers)
                means.append(solved.compose(others, self.recorder))
        return scales, means

    def effects(self) -> tuple[np.ndarray, Linear]:
        """Classes of unconstrained coordinates that share a scale, and the prior means of the centred ones."""
        found = [self._scales_and_means(group) for group in self.structure.groups]
        scales = Linear.join([part for parts, _ in found for part in parts])
        scales = scales[~self.recorder.is_constant(scales.registers)]
        scales = scales[firsts(label(scales.columns, scales.registers))]
        scaled = distinct(scales.columns)
        variable = np.zeros(self.size, np.int32)
        for number, group in enumerate(self.structure.groups):
            variable[group.coordinates] = number
        labels = label(variable[scaled], fingerprints(label(scales.columns), scaled.size, scales.registers))
        # Those with a scale each, such as an item's difficulty beside its discrimination, are stretched together.
        labels = label(variable[scaled], np.where(np.bincount(labels)[labels] < self.least, 0, labels + 1))
        classes = np.full(self.size, -1)
        classes[scaled] = self._large_classes(labels)
        # A mean has to consist of coordinates that are not measured from a mean themselves.
        mean = Linear.join([part for _, parts in found for part in parts])
        return classes, mean[(classes[mean.rows] >= 0) & (classes[mean.columns] < 0) & ~self.latent[mean.columns]]

    def _leads(self, classes: np.ndarray) -> np.ndarray:
        """The latents whose classes are stretched about 0, so that their means should be stretched with them."""
        off_zero = np.bincount(classes[classes >= 0], (self.anchors != 0)[classes >= 0], classes.max() + 1) > 0
        return np.append(~off_zero, False)[classes]

    def _leaders(self, table: ResidualTable, latents: np.ndarray) -> np.ndarray:
        """For each residual, the class of a latent in it that leads, or else -1."""
        leading = table.residuals.in_columns(self._leads(latents)).outline()
        leaders = np.full(table.count * table.width, -1)
        leaders[leading.rows] = latents[leading.columns]
        return leaders

    def followers(self, classes: np.ndarray, free: np.ndarray, means: Linear) -> Linear:
        """For each `free` coordinate, an entry in the column of each class of latents in whose means it stands."""
        touches = []
        for table in self.structure.tables:
            leaders = self._leaders(table, classes)
            # A coordinate that a parameter multiplies is better stretched through that parameter.
            plain = table.residuals.in_columns(~self.latent).where(_is_plain).outline(leaders)
            mine = Linear.join([plain, plain.compose(means, self.recorder)])
            mine = mine[free[mine.columns] & (leaders[mine.rows] >= 0)]
            touches.append(Linear.of(mine.columns, leaders[mine.rows]))
        return Linear.join(touches).summed()

    def loadings(self, latents: np.ndarray, classes: np.ndarray) -> scipy.sparse.coo_array:
        """A parameter that is itself a slope grows with its latents' stretch, and shrinks with that of its coordinates.

        The residuals then keep their shape. A metric could not learn that for loadings, since they rotate.
        """
        parameters = self.structure.parameters
        index = numbering(parameters, self.recorder.size)
        found = [np.zeros((3, 0), int)]
        for table in self.structure.tables:
            loaded = table.residuals.where(
                lambda entries: (index[entries.registers] >= 0) & ~self.latent[entries.columns]
            )
            if len(loaded):
                leaders = self._leaders(table, latents)
                slopes = loaded.outline(leaders)
                slopes = slopes[leaders[slopes.rows] >= 0]
                found.append(np.array([index[slopes.registers], leaders[slopes.rows], classes[slopes.columns]]))
        triples = np.concatenate(found, axis=1)
        triples = triples[:, firsts(label(*(triples + 1)))]
        parameter, leader, own = triples[:, np.bincount(triples[0])[triples[0]] == 1]
        shape = parameters.size, classes.max() + 1
        return (_marks(parameter, leader, shape) - _marks(parameter[own >= 0], own[own >= 0], shape)).tocoo()


class _Stretching(NamedTuple):
    latents: np.ndarray  # each coordinate's class, among the latents' alone
    classes: np.ndarray  # among all
    stretches: Registers  # by class
    exponents: Linear  # one column: the logarithm of each coordinate's factor
    means: Linear  # from which centred effects are measured


def _find_stretches(classifier: _Classifier) -> _Stretching:
    latents = classifier.latent_classes()
    effects, means = classifier.effects()
    classes = np.where(effects >= 0, effects + latents.max() + 1, latents)
    stretches = classifier.recorder.inputs(classes.max() + 1)
    members = np.flatnonzero(classes >= 0)
    own = Linear.of(members, UNIT, stretches[classes[members]])
    # A coefficient is stretched by the geometric mean of its outcomes' stretches.
    coefficients = classifier.stretchable & ~classifier.latent & (effects < 0)
    shares = classifier.followers(latents, coefficients, means)
    followed = Linear.of(shares.rows, UNIT, stretches[shares.columns], 1 / np.bincount(shares.rows)[shares.rows])
    return _Stretching(latents, classes, stretches, Linear.join([own, followed]), means)


class _Anchors(NamedTuple):
    """The bounds from which places are measured, as columns."""

    starts: Linear
    widths: Linear  # of the cells
    is_cell: np.ndarray


def _find_anchors(classifier: _Classifier, latents: np.ndarray) -> _Anchors:
    lower = classifier.structure.constraints.lower
    upper = classifier.structure.constraints.upper
    measured = classifier.moves | (latents >= 0)
    cells = classifier.moves & classifier.floored & classifier.capped
    floors = _column(lower, measured & classifier.floored)
    caps = _column(upper, measured & classifier.capped & ~cells)
    widths = Linear.join([_column(upper, cells), _column(lower, cells).times(-1)]).summed()
    return _Anchors(Linear.join([floors, caps]), widths, cells)


def reparameterise(structure: Structure, stretchable: np.ndarray, is_forced: bool = False) -> Reparameterisation:
    """Only the `stretchable` coordinates get stretches. If the move `is_forced`, small classes of them do too."""
    classifier = _Classifier(structure, stretchable, _LEAST_IF_FORCED if is_forced else _LEAST_STRETCHED)
    recorder = structure.recorder
    latents, classes, stretches, exponents, means = _find_stretches(classifier)
    starts, widths, is_cell = _find_anchors(classifier, latents)
    everything = counting(structure.size)

    logs = exponents.row_sums(structure.size, recorder)
    scaled = Linear.of(everything, everything, recorder.apply(operations.EXP, logs))[~is_cell]
    carry = Linear.join([scaled, widths.at(columns=widths.rows), starts, means.compose(scaled, recorder)])
    # That matrix is triangular, so its determinant is the product of its diagonal.
    logs[is_cell] = recorder.apply(operations.LOG, widths.row_sums(structure.size, recorder)[is_cell])
    return Reparameterisation(
        lens=Linear.join([Linear.of(everything, everything), starts.times(-1), means.times(-1)]),
        cells=everything[is_cell],
        carry=carry,
        stretches=stretches,
        log_jacobian=int(recorder.total(recorder.scale(*tally(logs)))),
        loadings=classifier.loadings(latents, classes),
        stretched=[group for group in structure.groups if np.isin(group.coordinates, exponents.rows).any()],
        carried=[group for group in structure.groups if classifier.moves[group.coordinates].any()],
    )
