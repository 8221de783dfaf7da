"""The Gaussian latents that PyMC's own probit and tobit distributions have integrated out.

Read `uncover.py` first. `families.py` gives each distribution's latent, from what `normal_cdf.py` reads in its
parameters. `log_spellings.py` first rewrites PyMC's formulas for logarithms of that function.
"""
