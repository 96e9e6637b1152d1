"""The benchmark's data sets and models."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

MILLION = 1_000_000


@dataclass(frozen=True)
class Workload:
    """A model, and the libraries that are timed on it.

    Attributes:
        numeric: How many standard normal columns there are.
        factors: The level count of each factor.
        extra: Further terms.
        task: "fit" is from the frame to standard errors. The others start from a finished fit.
        calls: How many calls make up one timing.
    """

    name: str
    title: str
    family: str
    rows: int
    numeric: int
    factors: tuple[int, ...] = ()
    peers: tuple[str, ...] = ()
    link: str | None = None
    extra: tuple[str, ...] = ()
    as_text: bool = False
    task: str = "fit"
    calls: int = 1

    @property
    def numbers(self):
        return [f"x{j}" for j in range(self.numeric)]

    @property
    def groups(self):
        return [f"f{j}" for j in range(len(self.factors))]

    @property
    def formula(self):
        return "y ~ " + " + ".join([*self.numbers, *self.groups, *self.extra])

    def frame(self, rows=None, seed=0):
        rng, n = np.random.default_rng(seed), rows or self.rows
        # The effects come from their own stream, so that every size and seed has the same model.
        effects = np.random.default_rng(99)
        columns = {name: rng.standard_normal(n) for name in self.numbers}
        eta = np.zeros(n)
        for values in columns.values():
            eta += effects.normal(0, 0.7 / np.sqrt(self.numeric)) * values
        for name, count in zip(self.groups, self.factors, strict=True):
            codes = rng.integers(count, size=n)
            eta += effects.normal(0, 0.3, count)[codes]
            values = pd.Categorical.from_codes(codes, [f"l{k:04}" for k in range(count)])
            columns[name] = pd.Series(values).astype(str) if self.as_text else values
        if any("log" in term for term in self.extra):
            columns["size"], columns["age"] = rng.lognormal(size=n), rng.standard_normal(n)
        responses = {
            "gaussian": lambda: eta + rng.standard_normal(n),
            "median": lambda: eta + rng.standard_t(3, n),
            "binomial": lambda: 1.0 * (rng.logistic(size=n) < eta),
            "poisson": lambda: 1.0 * rng.poisson(np.exp(eta)),
            "gamma": lambda: rng.gamma(3, np.exp(eta) / 3),
        }
        return pd.DataFrame({**columns, "y": responses[self.family]()})


_ALL = ("rustystats", "glum", "R", "statsmodels")
_MIXED = {"rows": MILLION, "numeric": 20, "factors": (10, 5)}
_LOGISTIC = {"family": "binomial", **_MIXED}
_LINEAR = {"family": "gaussian", **_MIXED, "peers": ("statsmodels",)}
_CURVES = ("np.log(size)", "poly(age, 3)")

# Dense libraries sit out the Poisson model: its matrix alone would take 8.5 GB.
MAIN = [
    Workload("lm", "lm, 1M x 50", "gaussian", MILLION, 50, peers=(*_ALL, "pyfixest")),
    Workload("logistic", "logistic, 1M x 34", **_LOGISTIC, peers=_ALL),
    Workload(
        "poisson",
        "Poisson, 1M x 1,063",
        "poisson",
        MILLION,
        5,
        (1000, 50, 10),
        ("pyfixest", "glum"),
    ),
    Workload("median", "median, 100k x 10", "median", 100_000, 10, peers=("R", "statsmodels")),
    Workload("small", "logistic, 120 x 5", "binomial", 120, 2, (3,), _ALL, calls=200),
]
MORE = [
    Workload("text", "logistic, text factors", **_LOGISTIC, peers=("glum",), as_text=True),
    Workload("crossed", "logistic, f0 * f1", **_LOGISTIC, peers=("glum",), extra=("f0:f1",)),
    Workload("curves", "logistic, log and poly", **_LOGISTIC, peers=("glum",), extra=_CURVES),
    Workload("probit", "probit", **_LOGISTIC, peers=("statsmodels",), link="probit"),
    Workload("gamma", "gamma, log link", "gamma", **_MIXED, peers=("glum",), link="log"),
    Workload("anova", "lm: anova(type=2)", **_LINEAR, task="anova"),
    Workload("influence", "lm: influence()", **_LINEAR, task="influence"),
    Workload("predict", "lm: predict, intervals", **_LINEAR, task="predict"),
    Workload("deviance", "logistic: anova(type=2)", **_LOGISTIC, task="anova"),
]
SCALING = [
    Workload("lm-10m", "lm, 10M x 50", "gaussian", 10 * MILLION, 50),
    Workload("logistic-10m", "logistic, 10M x 34", "binomial", 10 * MILLION, 20, (10, 5)),
    Workload("poisson-10m", "Poisson, 10M x 1,063", "poisson", 10 * MILLION, 5, (1000, 50, 10)),
]
BY_NAME = {workload.name: workload for workload in MAIN + MORE + SCALING}
