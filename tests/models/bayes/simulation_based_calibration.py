"""Simulation-based calibration of `bayes`, too slow for CI. Run it with a number of replicates.

Parameters are drawn from the prior and data from the model. If the posterior is right, the rank of
each true value among its draws is uniform (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018).
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import glmkit as gk

SIGMA = stats.lognorm(0.5, scale=0.6)
RESPONSES = {
    "gaussian": lambda rng, eta, s: rng.normal(eta, s),
    "binomial": lambda rng, eta, s: rng.binomial(1, special.expit(eta)),
    "poisson": lambda rng, eta, s: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda rng, eta, s: rng.poisson(rng.gamma(s**-2, np.exp(eta) * s**2)),
    "gamma": lambda rng, eta, s: rng.gamma(s**-2, np.exp(eta) * s**2),
}
# The family, the rows, the slopes, and every coefficient's prior.
CASES = {
    "linear": ("gaussian", 10, 3, stats.norm(0, 1)),
    "linear, t prior": ("gaussian", 20, 2, stats.t(4)),
    "logistic": ("binomial", 200, 3, stats.norm(0, 1)),
    "often separated": ("binomial", 12, 2, stats.norm(0, 4)),
    "more coefficients than rows": ("binomial", 25, 30, stats.norm(0, 1)),
    "sparse counts": ("poisson", 10, 2, stats.norm(-1, 1)),
    "overdispersed counts": ("negative_binomial", 60, 1, stats.norm(1, 0.5)),
    "gamma": ("gamma", 30, 2, stats.norm(0, 1)),
}


def ranks(family, rows, slopes, prior, seed):
    """The share of the draws below each true parameter, and whether the fit gave a warning."""
    rng = np.random.default_rng([seed, 1])
    truth, sigma = prior.rvs(slopes + 1, random_state=rng), SIGMA.rvs(random_state=rng)
    x = rng.standard_normal((rows, slopes))
    data = pd.DataFrame(x).add_prefix("x")
    priors = dict.fromkeys(["Intercept", *data], prior)
    data["y"] = RESPONSES[family](rng, truth[0] + x @ truth[1:], sigma)
    has_sigma, link = family not in ("binomial", "poisson"), "log" if family == "gamma" else None
    options = {"prior": priors, "sigma": SIGMA if has_sigma else None, "seed": seed}
    fit = gk.bayes("y ~ .", data, family, link, draws=1200, **options)
    shares = list((fit.draws < truth).mean()) + [(fit.sigma_draws < sigma).mean()] * has_sigma
    return shares, any("too few" in text for text in fit.summary().warnings)


def main(replicates):
    warnings.simplefilter("ignore", gk.GlmkitWarning)
    least = 1.0
    for name, case in CASES.items():
        shares, warned = zip(*(ranks(*case, seed) for seed in range(replicates)), strict=True)
        shares = np.array(shares)
        p_values = [stats.kstest(column, "uniform").pvalue for column in shares.T]
        p_value = min(min(p_values) * len(p_values), 1)
        least = min(least, p_value)
        print(
            f"{name:<28} 90% intervals cover {np.mean(np.abs(shares - 0.5) < 0.45):.3f}, "
            f"uniform ranks p = {p_value:.3f} (Bonferroni), {sum(warned)} mixed poorly",
            flush=True,
        )
    if least < 0.01 / len(CASES):
        raise SystemExit("The ranks are not uniform.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 500)
