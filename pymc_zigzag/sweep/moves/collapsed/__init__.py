"""Leapfrog steps on the parameters and the coefficients together, with the latents integrated out.

Read `move.py` first. `latents.py` finds the latents for which that can be done, `density.py` puts the density together,
and `ghk.py` and `energy.py` have its kernels.
"""
