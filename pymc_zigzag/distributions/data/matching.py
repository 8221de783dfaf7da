"""The order in which to take the entries of one axis of an argument. None is the order given."""

from collections import Counter

import numpy as np

from pymc_zigzag.distributions.data.containers import Labels, all_numbers, warn
from pymc_zigzag.distributions.data.layout import Slot

_MOST_SHOWN = 8  # labels in a message


def item_order(what: str, names: Labels | None, slot: Slot) -> list[int] | None:
    """By name. `what` is how messages call the argument."""
    labels = slot.naming_for(names)
    if names is None or labels is None or names == labels:
        return None
    if len(names) < len(labels):
        lacking = _without(labels, names)
        raise ValueError(f"{what} has no entry for {show_labels(lacking)}. Give one for each of {show_labels(labels)}.")
    if len(names) > len(labels) and not slot.takes_surplus:
        raise ValueError(
            f"{what} has the labels {show_labels(names)}, and leaving some out would change its meaning. Give it for "
            f"{show_labels(labels)} alone."
        )
    if (order := _positions(names, labels)) is not None:
        return order
    if len(names) > len(labels):
        raise ValueError(f"{what} has the labels {show_labels(names)}. It needs each of {show_labels(labels)} once.")
    if _is_misplaced(names, labels):
        warn(
            f"{what} has the labels {show_labels(names)}, but the model has {show_labels(labels)}. They are taken in "
            "the order given. Rename them to have them matched by name."
        )
    return None


def series_order(what: str, names: Labels | None, slot: Slot) -> list[int] | None:
    """As `item_order`. Where items are only numbered, a series' numbers may be left over from sorting a table."""
    labels = slot.naming_for(names)
    if names is None or labels is None or len(names) > len(labels) or not is_numbering(labels):
        return item_order(what, names, slot)
    if names != labels and set(names) == set(labels):
        warn(
            f"{what} has the index {show_labels(names)}. Its entries are taken in the order given. Use `.sort_index()` "
            "if those are the model's numbers, and `.to_numpy()` if not."
        )
    return None


def row_order(what: str, names: Labels | None, slot: Slot) -> list[int] | None:
    """That of `slot.observed`, or else the order given, since the covariates were most likely taken in it."""
    if names is None or names == slot.observed:
        return None
    if identifies(names) and identifies(slot.observed) and (order := _positions(names, slot.observed or ())):
        return order
    labels = slot.naming_for(names)
    if labels is None or not identifies(labels) or len(names) < len(labels):
        return None
    if len(names) > len(labels):  # by position they could not fit
        return _positions(names, labels)
    is_related = set(names) == set(labels) or not all_numbers(labels)
    if is_related and not is_numbering(names) and _is_misplaced(names, labels):
        rows = "the rows" if slot.axis.dim is None else repr(slot.axis.dim)
        warn(
            f"{what} has the labels of {rows} in another order in its index. Its rows are taken in the order given. "
            f"Use `.loc` or `.sel` to put them, and the covariates, in the order {show_labels(labels)}."
        )
    return None


def is_numbering(labels: Labels) -> bool:
    return labels == tuple(range(len(labels)))


def identifies(labels: Labels | None) -> bool:
    """Whether these labels tell rows apart, by more than their position."""
    return labels is not None and not is_numbering(labels) and len(set(labels)) == len(labels)


def _positions(names: Labels, labels: Labels) -> list[int] | None:
    """Where each label is among the names, if that is beyond doubt."""
    strangers = _without(names, labels)
    if len(strangers) == labels.count(None) == 1:  # a base alternative that was joined on
        labels = tuple(strangers[0] if label is None else label for label in labels)
    counts = Counter(names)
    if any(counts[label] != 1 for label in labels) or len(set(labels)) < len(labels) == len(names):
        return None
    position = {name: i for i, name in enumerate(names)}
    return [position[label] for label in labels]


def _without(labels: Labels, others: Labels) -> Labels:
    known = set(others)
    return tuple(label for label in labels if label not in known)


def _is_misplaced(names: Labels, labels: Labels) -> bool:
    known = set(labels)
    return any(name in known and name != label for name, label in zip(names, labels, strict=True))


def show_labels(labels: Labels) -> str:
    shown = [repr(label.item() if isinstance(label, np.generic) else label) for label in labels[:_MOST_SHOWN]]
    return f"[{', '.join(shown)}{', ...' if len(labels) > _MOST_SHOWN else ''}]"
