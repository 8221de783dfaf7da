"""Marks the variables that a bare `pm.sample()` gives to our steps."""

from pytensor.graph.basic import Variable


def tag_as_latent(rv: Variable) -> None:
    # The tags of a node, unlike those of its outputs, last through every rebuilding of a model.
    rv.owner.tag.zigzag_latent = True


def is_latent(rv: Variable) -> bool:
    """Whether one of this package's distributions made this variable, or constrains it."""
    return rv.owner is not None and any(hasattr(mark, "zigzag_latent") for mark in (rv.owner.tag, rv.owner.op))
