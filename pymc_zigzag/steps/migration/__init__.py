"""Reads the states that earlier releases pickled into Zarr traces.

Format 1 kept dictionaries: see `dictionaries.py`. Format 2 kept dataclasses, of which some have since been renamed or
given other fields: see `renamed.py`.
"""

from typing import Any

from pymc_zigzag.adaptation.state import ChainState
from pymc_zigzag.steps.migration import renamed
from pymc_zigzag.steps.migration.dictionaries import from_dictionaries

LAYOUT = 3

renamed.install()


def migrate(memory: dict[str, Any], layout: int) -> dict[str, ChainState]:
    """A step's memory, from the format in which it was stored."""
    if layout == 1:
        return from_dictionaries(memory)
    return {name: renamed.updated(state) for name, state in memory.items()} if layout == 2 else memory
