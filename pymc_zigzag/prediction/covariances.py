"""The covariances of the latents, or differences of latents, that many boxes bound."""

import numpy as np

from pymc_zigzag.errors import UnsupportedModelError
from pymc_zigzag.prediction.linear import Channel, ChannelLaw, LatentLaw, LinearLatents
from pymc_zigzag.prediction.regions.base import NOTHING, is_limit, limits_where
from pymc_zigzag.sweep.algebra.labels import firsts, hashes, label, ranges, ranks
from pymc_zigzag.tilting.masses import as_words

_MOST_NUMBERS = 2**27  # in one array: a gigabyte


class _Share:
    """One channel's part: for each box, a sum of S C Sᵀ over the source's pieces that enter it.

    S holds the slopes of the box's limits on those entries of the piece that they read, whose covariance is C.
    """

    def __init__(self, channel: Channel, limits: np.ndarray, names: str) -> None:
        source, slopes = self._channel = channel
        count, size = limits.shape
        ends = np.stack([limits["first"], limits["second"]], axis=-1).ravel()
        used = np.flatnonzero(ends != NOTHING)
        lengths = slopes.counts[ends[used]]
        _require_room(int(lengths.sum()), names)
        self._slopes = ranges(slopes.starts[ends[used]], lengths)
        box, slot, side = np.unravel_index(np.repeat(used, lengths), (count, size, 2))
        self._signs = 1.0 - 2 * side
        column = slopes.columns[self._slopes]
        piece = label(box, source.pieces[column])
        entry = label(piece, column)
        piece_place = ranks(box[firsts(piece)])[piece]
        entry_place = ranks(piece[firsts(entry)])[entry]
        pieces, entries = (int(place.max(initial=0)) + 1 for place in (piece_place, entry_place))
        _require_room(count * pieces * entries * max(entries, size), names)
        self._shape = count, pieces, size, entries
        self._places = np.ravel_multi_index((box, piece_place, slot, entry_place), self._shape)
        columns = np.zeros((count, pieces, entries), int)  # the slopes on padding are zero
        columns[box, piece_place, entry_place] = column
        width = source.deviation.type.shape[1]
        row, item = np.divmod(columns, width)
        self._in_cov = ((source.which[row] * width + item) * width)[..., None] + item[..., None, :]
        self._in_rowcov = None if source.rowchol is None else (row * len(source.which))[..., None] + row[..., None, :]
        self._last: tuple[np.ndarray, np.ndarray] | None = None  # the channel's slopes, and S

    def _table(self, slopes: np.ndarray) -> np.ndarray:
        return np.bincount(self._places, self._signs * slopes[self._slopes], np.prod(self._shape)).reshape(self._shape)

    def ingredients(self) -> list[np.ndarray]:
        """Tables with a row for each box. Two boxes with the same rows have the same part in every draw."""
        places = [self._in_cov] if self._in_rowcov is None else [self._in_cov, self._in_rowcov]
        return [self._table(self._channel.arbitrary_slopes()), *places]

    def __call__(self, own: ChannelLaw) -> np.ndarray:
        last = self._last  # read once, since another thread may replace it
        if last is None or last[0] is not own.slopes:
            self._last = last = own.slopes, self._table(own.slopes)
        slopes = last[1]
        count, _, size, entries = self._shape
        cov = own.cov.take(self._in_cov)
        if own.rowcov is not None and self._in_rowcov is not None:
            cov *= own.rowcov.take(self._in_rowcov)
        weighted = slopes * cov if entries == 1 else slopes @ cov
        left, right = (part.swapaxes(1, 2).reshape(count, size, -1) for part in (weighted, slopes))
        return np.einsum("nij,nij->ni", left, right)[..., None] if size == 1 else left @ right.mT


class Covariances:
    """For a table of limits, with a box in each row. Boxes whose covariances are equal in every draw share one."""

    def __init__(self, latents: LinearLatents, limits: np.ndarray) -> None:
        _require_room(limits.size * limits.shape[1], latents.names)
        self._take(latents, limits)
        tables = [is_limit(limits), *(table for share in self._shares for table in share.ingredients())]
        keys = as_words(np.column_stack(list(map(_digests, tables))))
        _, first, self.which = np.unique(keys, return_index=True, return_inverse=True)
        if first.size == len(limits):
            self.which = np.arange(first.size)
        else:
            self._take(latents, limits[first])

    def _take(self, latents: LinearLatents, limits: np.ndarray) -> None:
        self._shares = [_Share(channel, limits, latents.names) for channel in latents.channels]
        self._padding = np.eye(limits.shape[1]) * ~is_limit(limits)[..., None]

    def __call__(self, channel_laws: list[ChannelLaw]) -> np.ndarray:
        """A few matrices, of which box i has number `which[i]`."""
        return sum((share(own) for share, own in zip(self._shares, channel_laws, strict=True)), self._padding)


class StandardDeviations:
    """From the latents' law in a draw to that of each entry."""

    def __init__(self, latents: LinearLatents) -> None:
        entries = np.arange(latents.size)[:, None]
        self._variances = Covariances(latents, limits_where(np.full(entries.shape, True), first=entries))
        self._names = latents.names

    def __call__(self, law: LatentLaw) -> np.ndarray:
        variances = self._variances(law.channel_laws).ravel()
        if not np.isfinite(variances).all():
            raise ValueError(f"The latent of {self._names} has a variance that is NaN or infinite.")
        return np.sqrt(variances.clip(0))[self._variances.which]


def _digests(table: np.ndarray) -> np.ndarray:
    """A word for each row, which differs between different rows but for odds of one in 2⁶⁴."""
    table = table.reshape(len(table), -1)
    return hashes(table.ravel(), np.tile(np.arange(table.shape[1]), len(table))).reshape(table.shape).sum(1)


def _require_room(numbers: int, names: str) -> None:
    if numbers > _MOST_NUMBERS:
        raise UnsupportedModelError(
            f"The covariances of the latents of {names} would take {numbers:,} numbers, and the limit is "
            f"{_MOST_NUMBERS:,}. Ask about fewer rows at a time."
        )
