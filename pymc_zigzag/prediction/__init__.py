"""What a fitted model says of outcomes that are not known: their probabilities, and draws of them.

Read `probabilities.py` first, then `conditional_draws.py`. `subject.py` finds an outcome and reads the user's tables,
and `regions/` turns those into limits on its latent. `fresh.py` says which variables are not taken from the fit,
`sources.py` writes them as Gaussian deviations, and `linear.py` gives the latents in each draw as linear functions of
those. `dependence.py` finds what is independent, and `covariances.py` and `batches.py` make boxes of the limits.

For probabilities, `categories.py` chooses among `closed_form.py`, `independent_orders.py` and `integrals.py`. For
draws, `deviations.py` makes them and `completion.py` gathers the results. `posterior.py` reads the trace, and
`threads.py` shares out its draws: so a rule that is called for each draw keeps no scratch memory between calls.
"""
