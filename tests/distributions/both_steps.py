"""Runs a test under the default step and under `ZigzagNUTS`, and checks which of them ran."""

from unittest import mock

import pymc as pm
import pytest
from checks import draw

import pymc_zigzag as zz

STEPS = [zz.ZigzagGibbs, zz.ZigzagNUTS]

under_both_steps = pytest.mark.parametrize("step", STEPS)


def draw_by(step, model, draws, by_metropolis=(), **options):
    """`ZigzagGibbs` has to come of a bare call. Beside `ZigzagNUTS`, Metropolis spares us the slow interpreted NUTS."""
    if step is zz.ZigzagNUTS and by_metropolis:
        options["step"] = [pm.Metropolis([model[name]], scaling=2.0, model=model) for name in by_metropolis]
    elif step is zz.ZigzagNUTS:
        options[step.name] = {}
    with spy_on(zz.ZigzagGibbs) as gibbs, spy_on(zz.ZigzagNUTS) as nuts:
        idata = draw(draws, model=model, **options)
    assert [kind for kind, spy in zip(STEPS, [gibbs, nuts], strict=True) if spy.called] == [step]
    return idata


def spy_on(step):
    return mock.patch.object(step, "draw", autospec=True, side_effect=step.draw)
