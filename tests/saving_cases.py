"""The fits that are saved in tests. `python tests/saving_cases.py` adds any missing examples.

A committed example is never rewritten: every later version must open it as it is.
"""

import datetime
import functools
import json
import warnings
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
from contract_calls import DATA, new_rows
from contract_kinds import KINDS, fit_of
from scipy import stats

import glmkit as gk

EXAMPLES = Path(__file__).parent / "saving" / "format1"
RICH = (
    "y ~ ns(x, 2) + poly(z, 2) + C(g, Sum) + cut(f, 2) + I(scale(x * z) > mean(z) / 99)"
    " + np.log1p(f.clip(1, 3)):g.str.upper() + offset(z / 10)"
)
# With RICH, these use every type of learnt transform and of value, and every operator.
LANGUAGE = """y ~ poly(z, 2, raw=TRUE) + poly(x, f, degree=1) + as.numeric(factor(g))
    + I(-z * +f - x / 7 %/% 2 + f %% 2 + z^3) + I(z > 0 & f <= 2 | !(x < 50) & f >= 2 & f != 3)
    + I(z if g not in ('a',) else f %in% 1:2) + I(cbind(x, z)[, 2] * g.str[:1].map({'a': 1,
    'b': 2, 'c': 4})) + I(bs(x, 3)[, 1] * (np.isin(f, [1]) == TRUE)) + lag(z, by=g).fillna(0)
"""
GRADES = pd.Series(pd.Categorical(["lo", "mid", "hi"], ["lo", "mid", "hi"], True), [*"abc"])
VALUES = [
    *("a", None, np.inf, pd.NA, (1, frozenset([2])), b"\xff", Decimal("1.10"), Fraction(1, 3)),
    *(pd.Timestamp("2024-03-01", tz="Europe/Paris"), pd.Timedelta(hours=3), pd.Period("2024Q1")),
    *(datetime.date(2024, 1, 1), datetime.time(9), pd.Interval(0, 1)),
]


def pool_of(fitter, formula, **options):
    versions = [DATA.assign(z=DATA.z + k * (DATA.f - 2) / 10) for k in range(2)]
    return gk.pool([fitter(formula, version, **options) for version in versions])


# What the contract table has no row for.
OTHERS = {
    "several_taus": lambda: gk.rq("y ~ x + z", DATA, tau=[0.3, 0.6]),
    "transforms": lambda: gk.lm(RICH, DATA),
    "aliased": lambda: gk.lm("y ~ x + z + I(x + z) + g", DATA, weights="f"),
    "clustered": lambda: gk.glm("count ~ z", DATA, "poisson").with_vcov(cluster="f"),
    "cr2": lambda: gk.lm("y ~ x + z", DATA).with_vcov("CR2", cluster="f"),
    "two_absorbed": lambda: gk.lm("y ~ x + z | f + g:won", DATA),
    "negative_binomial": lambda: gk.glm("visits ~ z", DATA, "negative_binomial"),
    "heavy_tails": lambda: gk.mle("y ~ z", DATA, stats.t(2)),
    "pooled_ordinal": lambda: pool_of(gk.ordinal, "grade ~ z"),
    "pooled_absorbed": lambda: pool_of(gk.lm, "y ~ z | g"),
    "observed": lambda: gk.glm("y ~ z", DATA, "gamma", "log").with_vcov("observed"),
    "language": lambda: gk.lm(LANGUAGE, DATA),
    "formulaic": lambda: gk.lm("y ~ cr(z, df=3, constraints='center') + cc(x, df=3) - 1", DATA),
    "values": lambda: gk.lm("y ~ z + g.isin(VALUES) + I(g.map(GRADES) > 'mid')", DATA),
}
CASES = [*KINDS, *OTHERS]


@functools.cache
def case(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gk.GlmkitWarning)
        return OTHERS[name]() if name in OTHERS else fit_of(name)


def answers(fit, new):
    """What a file must go on giving, as lists of numbers. A refusal is None."""
    asks = {
        "coef": lambda: fit.coef,
        "se": lambda: fit.se,
        "predict": lambda: fit.predict(new),
        "confidence": lambda: fit.predict(new, interval="confidence"),
        "prediction": lambda: fit.predict(new, interval="prediction"),
    }
    found = dict.fromkeys(asks)
    for name, ask in asks.items():
        try:
            found[name] = np.asarray(ask(), dtype=float).ravel().tolist()
        except gk.FitError:
            continue
    return found


def add_examples():
    """Save each case that has no file yet, with the answers of the fit that was saved."""
    listing = EXAMPLES.with_suffix(".json")
    known = json.loads(listing.read_text()) if listing.exists() else {}
    new = pd.DataFrame(known.setdefault("rows", new_rows(None).to_dict("list")))
    for name in CASES:
        if not (path := EXAMPLES / f"{name}.json").exists():
            fit = case(name)
            if isinstance(fit, gk.BayesianFit):
                fit = fit.update(draws=100)  # For a small file.
            fit.save(path)
            known[name] = answers(fit, new)
    lines = [f"{json.dumps(name)}: {json.dumps(item)}" for name, item in known.items()]
    listing.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    add_examples()
