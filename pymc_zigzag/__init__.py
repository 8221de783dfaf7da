"""Exact zigzag samplers for truncated Gaussians, as PyMC steps and on their own."""

from pymc_zigzag.errors import UnsupportedModelError

__all__ = [
    "UnsupportedModelError",
]
