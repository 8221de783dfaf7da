"""What tuning looks at, to see how well a chain mixes."""

import numpy as np

from pymc_zigzag.sweep.algebra.labels import distinct, fingerprints, firsts, label
from pymc_zigzag.sweep.runtime.workspace import Workspace
from pymc_zigzag.sweep.structure import Role

_WATCHED = 60  # of each variable's entries
_MANY_LOADINGS = 8


class Watch:
    """The quantities whose mixing sets the number of sweeps.

    Loadings and their scores can be rotated with no effect on the model, and turn very slowly. The sum of each
    outcome's squared loadings is watched in their place.
    """

    def __init__(self, workspace: Workspace) -> None:
        structure = workspace.structure
        recorder = structure.recorder
        places = []
        self.names: list[str] = []  # of the variable that each quantity belongs to
        set_names: list[str] = []
        squared = [np.zeros((2, 0), np.int64)]
        for group in structure.groups:
            sets = (
                np.zeros((2, 0), np.int64)
                if group.role is Role.LATENT
                else self._loadings(workspace, group.coordinates)
            )
            if sets.size:
                sets[0] += squared[-1][0].max(initial=-1) + 1
                squared.append(sets)
                set_names += [f"the loadings of {group.name}"] * np.unique(sets[0]).size
            elif group.role is not Role.SCORES and not group.is_hidden:
                chosen = np.unique(np.linspace(0, group.coordinates.size - 1, _WATCHED).astype(int))
                places.append(workspace.inputs.size + workspace.layout.place[group.coordinates[chosen]])
                self.names += [group.name] * chosen.size
        sets, registers = np.concatenate(squared, axis=1)
        places.append(np.flatnonzero(~recorder.needs(registers)[structure.parameters]))
        owners = [name for name, size in structure.parameter_sizes.items() for _ in range(size)]
        self.names += [owners[place] for place in places[-1]] + set_names
        self._workspace = workspace
        self._places = np.concatenate(places)
        self._sets = sets
        self._weights = workspace.weights.places(registers)

    @staticmethod
    def _loadings(workspace: Workspace, coordinates: np.ndarray) -> np.ndarray:
        """The sets of registers that multiply these coordinates in one residual: set numbers, over registers."""
        entries = (
            workspace.slopes_in(workspace.layout.place[coordinates]).varying(workspace.structure.recorder).outline()
        )
        if distinct(entries.registers).size <= _MANY_LOADINGS:
            return np.zeros((2, 0), np.int64)
        sets = fingerprints(entries.rows, workspace.layout.height, entries.registers)[entries.rows]
        heads = firsts(label(sets, entries.registers))
        return np.array([label(sets[heads]), entries.registers[heads]])

    def __call__(self) -> np.ndarray:
        loadings = self._workspace.weight_values[self._weights]
        return np.append(self._workspace.state[self._places], np.bincount(self._sets, loadings**2))
