"""Warnings about draws that went wrong, given once in a chain and only if that happens often."""

import warnings
from dataclasses import dataclass

from pymc_zigzag.adaptation.state import ChainState

_LEAST = 10  # troubled draws; fewer could be bad luck at the start of a chain
DEPTH_LIMIT_SHARE = 0.1  # of trees that may reach the depth limit; they cost speed, not correctness


@dataclass(eq=False)
class WarningCounter(ChainState):
    """How often one kind of trouble has occurred since tuning ended."""

    draws: int = 0
    troubled: int = 0
    warned: bool = False

    def count(self, troubled: int, draws: int, share: float, message: str) -> None:
        """Add some draws, and warn if at least ten of the chain's, and that `share` of them, were troubled."""
        self.draws += draws
        self.troubled += int(troubled)
        if troubled and not self.warned and self.troubled >= max(_LEAST, share * self.draws):
            self.warned = True
            warnings.warn(f"{self.troubled} of {self.draws} {message}", stacklevel=2)
