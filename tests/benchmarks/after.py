"""What follows a fit, counted in the time of that fit. Arguments choose rows by their titles."""

import sys
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from tabulate import tabulate
from workloads import BY_NAME, Workload

import glmkit as gk

LOGISTIC = BY_NAME["deviance"]
MANY_TERMS = Workload("terms", "", "binomial", 1000, 200)
LEVELS = Workload("levels", "", "gaussian", 200_000, 3, (1000,))


def model(work, family=None, response=None, **options):
    """A function that makes the data, and gives the call that fits them."""

    def prepare():
        data = work.frame()
        if response is not None:
            data = data.assign(**response(data.y.to_numpy(), np.random.default_rng(1)))
        if work.family == "gaussian":
            return partial(gk.lm, work.formula, data)
        return partial(gk.glm, work.formula, data, family or work.family, **options)

    return prepare


def overdispersed(gamma, rng):
    return {"y": rng.poisson(3 * gamma)}


def claims(counts, rng):
    return {"y": rng.gamma(counts, 1.0), "w": rng.uniform(0.5, 1, len(counts))}


def trials(_, rng):
    count = rng.integers(1, 21, len(_))
    return {"y": rng.binomial(count, 0.3 + 0.4 * _) / count, "w": count}


def intervals(fit):
    return fit.predict(interval="prediction")


GAMMA, POISSON = BY_NAME["gamma"], replace(LOGISTIC, family="poisson")
TASKS = {
    "logistic, 1M x 34": (
        model(LOGISTIC),
        {
            "anova(type=2)": lambda fit: fit.anova(type=2),
            "drop1": gk.drop1,
            "profile intervals": lambda fit: fit.confint(method="profile"),
            "prediction intervals": intervals,
        },
    ),
    "logistic, 1,000 x 200": (model(MANY_TERMS), {"step": gk.step}),
    "logistic, 100k x 34": (
        model(replace(LOGISTIC, rows=100_000)),
        {"step, forward": lambda fit: gk.step(fit.update(". ~ 1"), scope=fit, direction="forward")},
    ),
    "binomial, 1M x 34": (
        model(LOGISTIC, response=trials, weights="w"),
        {"prediction intervals": intervals},
    ),
    "Poisson, 1M x 34": (model(POISSON), {"prediction intervals": intervals}),
    "gamma, 1M x 34": (model(GAMMA, link="log"), {"prediction intervals": intervals}),
    "negative binomial, 1M x 34": (
        model(GAMMA, "negative_binomial", overdispersed),
        {"prediction intervals": intervals},
    ),
    "Tweedie, 1M x 34": (
        model(POISSON, gk.families.Tweedie(1.5), claims, weights="w"),
        {"prediction intervals": intervals},
    ),
    "lm, 200k, 1,000 levels": (
        model(LEVELS),
        {"dfbetas": gk.dfbetas, "marginal_effects": gk.marginal_effects},
    ),
    "logistic, 200k, 1,000 levels": (
        model(replace(LEVELS, family="binomial")),
        {"marginal_effects": gk.marginal_effects},
    ),
    "lm, 200k, 2,000 levels": (
        model(replace(LEVELS, factors=(2000,))),
        {"pairwise": lambda fit: gk.pairwise(fit, "f0")},
    ),
}


def timed(call):
    """The result, then the seconds on the clock and on the CPU."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = call()
    return result, np.array([time.perf_counter() - wall, time.process_time() - cpu])


def writing(table):
    """The time to make a frame of this shape from nothing, with new labels if they are text."""
    shape, index = table.shape, table.index

    def write():
        is_text = isinstance(index[0], str)
        labels = [f"{label} " for label in index.tolist()] if is_text else index
        return pd.DataFrame(np.full(shape, 1.0), labels, copy=False)

    return timed(write)[1]


rows = []
for title, (prepare, tasks) in TASKS.items():
    if sys.argv[1:] and not any(word in title for word in sys.argv[1:]):
        continue
    call = prepare()
    call()
    fit, fitting = timed(call)
    for name, task in tasks.items():
        result, seconds = timed(partial(task, fit))
        is_large = isinstance(result, pd.DataFrame) and result.size > 1e7
        writes = seconds[0] / writing(result)[0] if is_large else None
        rows.append([title, name, fitting[0], seconds[0], *(seconds / fitting), writes])
        del result
headers = ["Model", "Task", "Fit, s", "Task, s", "Fits", "CPU fits", "Writes of the result"]
print(tabulate(rows, headers, "github", floatfmt=".3g"), end="\n\n")
