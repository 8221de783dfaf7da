"""The statistics of `ZigzagGibbs`: our own, and those that a bare `pm.sample()` used to get from PyMC's NUTS."""

import math
import time
from typing import NamedTuple

import numpy as np
from pymc.step_methods import NUTS

from pymc_zigzag.steps.base import Divergences as Divergences  # stored pickles look for it here
from pymc_zigzag.steps.base import Stats, declare_stats
from pymc_zigzag.sweep.chain import DrawReport

OWN = declare_stats(
    {
        "zigzag_sweeps": np.int64,
        "zigzag_events": np.int64,
        "zigzag_time": np.float64,
        "zigzag_tree_depth": np.int64,
        "zigzag_reached_max_depth": np.bool_,
        "zigzag_acceptance_rate": np.float64,
        "zigzag_diverging": np.bool_,
        "zigzag_step_size": np.float64,
        "zigzag_n_steps": np.int64,
        "divergences": np.int64,  # counted by the base class
    }
)
AS_NUTS = {name: spec for name, spec in NUTS.stats_dtypes_shapes.items() if name not in ("diverging", "divergences")}


class Clock(NamedTuple):
    wall: float
    process: float

    @classmethod
    def now(cls) -> "Clock":
        return cls(time.perf_counter(), time.process_time())


def own_stats(report: DrawReport) -> Stats:
    return {
        "zigzag_sweeps": report.sweeps,
        "zigzag_events": report.events,
        "zigzag_time": report.time,
        "zigzag_tree_depth": 0,  # no move grows a tree
        "zigzag_reached_max_depth": False,
        "zigzag_acceptance_rate": report.leapfrog.accept,
        "zigzag_diverging": report.leapfrog.diverged,
        "zigzag_step_size": report.leapfrog.step,
        "zigzag_n_steps": report.leapfrog.leapfrogs,
    }


def nuts_stats(report: DrawReport, began: Clock) -> Stats:
    """PyMC renames some of these for ArviZ: `model_logp` is `lp` there."""
    runs = report.leapfrog
    ended = Clock.now()
    return {
        "depth": 0,
        "reached_max_treedepth": False,
        "step_size": runs.step,
        "step_size_bar": runs.mean_step,
        "mean_tree_accept": runs.accept,
        "tree_size": runs.leapfrogs,
        "model_logp": report.log_density,
        "energy": runs.kinetic - report.log_density,
        "energy_error": runs.error,
        "max_energy_error": runs.worst_error,
        "index_in_trajectory": runs.steps_away,
        "largest_eigval": math.nan,  # as under PyMC's own default metric
        "smallest_eigval": math.nan,
        "perf_counter_start": began.wall,
        "perf_counter_diff": ended.wall - began.wall,
        "process_time_diff": ended.process - began.process,
        "warning": None,
    }
