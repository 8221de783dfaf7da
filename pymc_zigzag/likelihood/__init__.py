"""The likelihood of each row of the data, with its latents integrated out.

Read `compute.py` first. `tables.py` lists the data that constrain latents, `latents.py` gathers those into Gaussian
blocks, and `owners.py` gives each independent piece of a block to its row of the data. `rows.py` turns the pieces into
boxes, for `tilting/` to integrate; `factors.py` has what the likelihood holds beside that mass. `redrawing.py` serves
variables of rows and of groups, and `hook.py` brings all this to PyMC's own function.
"""

from pymc_zigzag.likelihood import hook

hook.install()
