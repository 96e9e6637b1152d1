"""Multinomial, ordinal and zero-inflated fits beside statsmodels', with standard errors.

Run it as the `responses` part of run.py. There are 100,000 rows, 10 columns and 5 classes.
"""

import time
import tracemalloc

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.discrete.count_model import ZeroInflatedPoisson
from statsmodels.discrete.discrete_model import MNLogit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from tabulate import tabulate

import glmkit as gk

ROWS, COLUMNS, CLASSES = 100_000, 10, 5
NAMES = [f"x{j}" for j in range(COLUMNS)]
RIGHT = " + ".join(NAMES)


def simulate():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(ROWS, COLUMNS))
    etas = x @ rng.normal(0, 0.25, (COLUMNS, CLASSES))
    is_excess = rng.random(ROWS) < special.expit(etas[:, 1] - 1)
    return pd.DataFrame(x, columns=NAMES).assign(
        choice=(etas + rng.gumbel(size=etas.shape)).argmax(axis=1),
        grade=np.digitize(etas[:, 0] + rng.logistic(size=ROWS), [-1.5, -0.5, 0.5, 1.5]),
        count=np.where(is_excess, 0, rng.poisson(np.exp(0.7 + etas[:, 0] / 2))),
    )


def with_ones(data):
    return np.column_stack([np.ones(len(data)), data[NAMES]])


# statsmodels gets arrays and its quickest method that converges. Each gives glmkit's order.
def peer_multinomial(data):
    fit = MNLogit(data["choice"].to_numpy(), with_ones(data)).fit(disp=False)
    return fit.params.T.ravel(), fit.bse.T.ravel()


def peer_ordinal(data):
    model = OrderedModel(data["grade"].to_numpy(), data[NAMES].to_numpy(), distr="logit")
    fit = model.fit(method="lbfgs", maxiter=500, disp=False)
    return fit.params[:COLUMNS], fit.bse[:COLUMNS]  # Its thresholds are logs of differences.


def peer_zero_inflated(data):
    x = with_ones(data)
    model = ZeroInflatedPoisson(data["count"].to_numpy(), x, exog_infl=x)
    fit = model.fit(method="lbfgs", maxiter=500, disp=False)
    return np.roll(fit.params, COLUMNS + 1), np.roll(fit.bse, COLUMNS + 1)


MODELS = [
    (gk.multinomial, "choice", peer_multinomial),
    (gk.ordinal, "grade", peer_ordinal),
    (gk.zero_inflated, "count", peer_zero_inflated),
]


def timed(work):
    """The result, and the least of three times: on the clock, and in CPU seconds."""
    times = []
    for _ in range(3):
        wall, cpu = time.perf_counter(), time.process_time()
        result = work()
        times.append([time.perf_counter() - wall, time.process_time() - cpu])
    return result, *np.min(times, axis=0)


def compare(fitter, response, peer, data):
    def ours():
        fit = fitter(f"{response} ~ {RIGHT}", data)
        return fit.coef.to_numpy(), fit.se.to_numpy()

    tracemalloc.start()
    ours()
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    (coef, se), wall, cpu = timed(ours)
    (peer_coef, peer_se), peer_wall, peer_cpu = timed(lambda: peer(data))
    shared = slice(len(peer_coef))
    gap = np.abs((peer_coef - coef[shared]) / se[shared]).max()
    if not gap < 0.05:
        raise SystemExit(f"{fitter.__name__}: the estimates differ by {gap:.2g} standard errors")
    return {
        "Model": fitter.__name__,
        "glmkit": f"{wall:.2f} s",
        "statsmodels": f"{peer_wall:.2f} s",
        "Ratio": f"{peer_wall / wall:.3g}",
        "CPU ratio": f"{peer_cpu / cpu:.3g}",
        "Memory": f"{megabytes:.0f} MB",
        "Gap": f"{gap:.0e}",
        "Gap in se": f"{np.abs(peer_se / se[shared] - 1).max():.0e}",
    }


if __name__ == "__main__":
    frame = simulate()
    rows = [compare(*model, frame) for model in MODELS]
    print(tabulate(rows, "keys", "github", disable_numparse=True), end="\n\n")
