"""How binary and continuous traits evolve together: the model of Nishimura, Zhang and Suchard (2024), section 4.4.

Latent traits follow Brownian motion on a tree, so they are matrix normal with covariance V ⊗ Γ. A binary trait is the
sign of its latent. Without files, the tree and the traits are simulated.
"""

import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import phylogeny
import pymc as pm
import pytensor.tensor as pt
from reporting import command_line, save

import pymc_zigzag as zz


def build_model(v: np.ndarray, traits: pd.DataFrame, gamma: np.ndarray | None = None) -> pm.Model:
    """Γ is learnt unless it is given. A sign says nothing of its latent's scale, so that is 1."""
    binary, pairs = phylogeny.is_binary(traits), np.tril_indices(traits.shape[1], -1)
    with pm.Model(coords={"taxon": traits.index, "trait": traits.columns}) as model:
        if gamma is None:
            chol = zz.CorrelationFactor("R", len(binary))
            pm.Deterministic("correlation", (chol @ chol.T)[pairs])
            if not binary.all():
                scale = pm.LogNormal("scale", 0, 2, shape=int((~binary).sum()))
                chol = pt.ones(len(binary))[np.flatnonzero(~binary)].set(scale)[:, None] * chol
        covariance = {"chol": chol} if gamma is None else {"cov": gamma}
        cutpoints = [0 if kind else None for kind in binary]
        zz.MultivariateProbit(
            "traits", **covariance, rowcov=v, observed=traits, cutpoints=cutpoints, dims=("taxon", "trait")
        )
    return model


def effective_sizes(draws: np.ndarray) -> np.ndarray:
    return np.array([float(az.ess(chains)) for chains in np.moveaxis(draws, -1, 0)])


def report_latents(latents: np.ndarray, v: np.ndarray, gamma: np.ndarray, binary: np.ndarray, hours: float) -> None:
    """The paper's two figures: the worst latent, and the widest direction before truncation."""
    latents = latents[..., binary].reshape(*latents.shape[:2], -1)
    given_continuous = np.linalg.inv(np.linalg.inv(gamma)[np.ix_(binary, binary)])
    component = latents @ np.kron(*(np.linalg.eigh(factor)[1][:, -1] for factor in (v, given_continuous)))
    smallest, principal = effective_sizes(latents).min(), float(az.ess(component))
    print(f"Smallest ESS {smallest:.0f} ({smallest / hours:,.0f} an hour)")
    print(f"Principal component's ESS {principal:.0f} ({principal / hours:,.0f} an hour)")
    plt.plot(component.T)
    plt.gca().set(xlabel="draw", ylabel="principal component of the latents")


def report_correlations(draws: np.ndarray, truth: np.ndarray | None, hours: float) -> None:
    ess, (low, middle, high) = effective_sizes(draws), np.quantile(draws, [0.05, 0.5, 0.95], axis=(0, 1))
    for name, value in (("Smallest", ess.min()), ("Median", np.median(ess))):
        print(f"{name} ESS of the correlations {value:.0f} ({value / hours:,.0f} an hour)")
    across = middle.argsort().argsort() if truth is None else truth
    plt.errorbar(across, middle, [middle - low, high - middle], fmt=".", ecolor="0.75")
    plt.gca().set(xlabel="rank" if truth is None else "true correlation", ylabel="median and 90% interval")
    if truth is not None:
        plt.axline((0, 0), slope=1, color="0.7")
        print(f"90% intervals cover {((low < truth) & (truth < high)).sum()} of {truth.size} true correlations")


def main() -> None:
    parser = command_line(__doc__, draws=500)
    parser.add_argument("--tree", help="a Newick file, with branch lengths")
    parser.add_argument(
        "--traits", help="a CSV file: a header, then each taxon's name and traits; binary ones are 0 or 1"
    )
    parser.add_argument("--covariance", help="a CSV file of Γ, with the traits' names, to hold it fixed")
    parser.add_argument("--fixed", action="store_true", help="hold simulated data's Γ at its true value")
    parser.add_argument("--taxa", type=int, default=150, help="how many to simulate")
    parser.add_argument("--tune", type=int, help="draws of tuning; by default a third as many as are kept")
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if bool(options.tree) != bool(options.traits) or bool(options.fixed and options.tree) > bool(options.covariance):
        parser.error("give --tree and --traits together, and --covariance to hold their Γ fixed")
    fixed = options.fixed or (options.tree and options.covariance)
    try:
        if options.tree:
            v, traits, gamma = phylogeny.read(options.tree, options.traits, options.covariance)
        else:
            v, traits, gamma = phylogeny.simulate(options.taxa, binary=5, continuous=2, seed=options.seed)
        model, binary = build_model(v, traits, gamma if fixed else None), phylogeny.is_binary(traits)
    except ValueError as error:
        sys.exit(str(error))
    print(f"{len(v)} taxa, {len(binary)} traits ({binary.sum()} binary), {traits.isna().sum().sum()} entries missing")

    name = "traits_latent" if fixed else "correlation"
    with model:
        step = zz.ZigzagNUTS() if fixed else None  # with Γ fixed, the target and the sampler are the paper's
        settings = {"chains": options.chains, "random_seed": options.seed, "compute_convergence_checks": False}
        tune = options.tune or max(options.draws // 3, 10)
        idata = pm.sample(options.draws, tune=tune, step=step, var_names=[name], **settings)
    draws, hours = idata.posterior[name].to_numpy(), idata.posterior.attrs["sampling_time"] / 3600
    figure = plt.figure(figsize=(6, 4), layout="constrained")
    if fixed:
        report_latents(draws, v, gamma, binary, hours)
    else:
        report_correlations(draws, None if gamma is None else gamma[np.tril_indices(len(gamma), -1)], hours)
    save(figure, options.output)


if __name__ == "__main__":
    main()
