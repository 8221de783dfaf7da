"""Two side effects of a drug, recorded in clinics of very different sizes: a probit with random intercepts."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import xarray as xr
from reporting import QUANTILES, command_line, print_estimates, save

import pymc_zigzag as zz

SYMPTOMS = ["nausea", "headache"]
PATIENTS = np.geomspace(4, 80, 30).astype(int)  # in each clinic
INTERCEPT = np.array([-0.4, 0.1])
SLOPE = np.array([0.5, 0.3])
SD = np.array([0.5, 0.8])
CORRELATION = np.array([[1, 0.4], [0.4, 1]])


def simulate() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each patient's clinic, standardised dose and symptoms."""
    rng = np.random.default_rng(1)
    clinic = np.repeat(np.arange(len(PATIENTS)), PATIENTS)
    dose = rng.normal(size=len(clinic))
    offset = rng.normal(0, SD, (len(PATIENTS), len(SYMPTOMS)))
    noise = rng.multivariate_normal([0, 0], CORRELATION, len(clinic))
    return clinic, dose, INTERCEPT + offset[clinic] + dose[:, None] * SLOPE + noise > 0


def main() -> None:
    options = command_line(__doc__).parse_args()
    clinic, dose, symptoms = simulate()
    with pm.Model(coords={"patient": range(len(clinic)), "clinic": range(len(PATIENTS)), "symptom": SYMPTOMS}):
        intercept = pm.Normal("intercept", dims="symptom")
        slope = pm.Normal("slope", dims="symptom")
        sd = pm.HalfNormal("sd", dims="symptom")
        offset = pm.Normal("offset", 0, sd, dims=("clinic", "symptom"))
        chol = zz.CorrelationFactor("correlation", len(SYMPTOMS), dims="symptom")
        mean = intercept + offset[clinic] + dose[:, None] * slope
        zz.MultivariateProbit("symptoms", mean, chol=chol, observed=symptoms, dims=("patient", "symptom"))
        idata = pm.sample(options.draws, random_seed=1)
        risk = zz.probabilities(idata, "symptoms").sel(symptom="nausea", category=1)
        elsewhere = zz.probabilities(idata, "symptoms", redraw=["offset"]).sel(symptom="nausea", category=1)
    print_estimates(idata.posterior, intercept=INTERCEPT, slope=SLOPE, sd=SD, correlation=CORRELATION)

    by_clinic = risk.groupby(xr.DataArray(clinic, dims="patient", name="clinic")).mean()
    low, middle, high = by_clinic.quantile(QUANTILES, ("chain", "draw")).to_numpy()
    figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
    place = np.arange(len(PATIENTS))
    ax.errorbar(place, middle, [middle - low, high - middle], fmt="o", label="posterior median and 90% interval")
    ax.plot(place, np.bincount(clinic, symptoms[:, 0]) / PATIENTS, "kx", label="observed share")
    ax.axhline(float(elsewhere.mean()), color="0.6", linestyle=":", label="at a new clinic")
    ax.set_xticks(place, PATIENTS)
    ax.set(xlabel="clinics, by their number of patients", ylabel="risk of nausea")
    figure.legend(loc="outside upper center", ncols=3)
    save(figure, options.output)


if __name__ == "__main__":
    main()
