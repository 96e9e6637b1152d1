"""Feed generated and mutated text to both parsers: python tests/fuzz.py SECONDS [SEED].

Only glmkit's own errors and warnings may come out, and quickly. test_fuzz.py is a short run.
"""

import random
import sys
import time
import warnings

import numpy as np
import pandas as pd
from formula_helpers import X, sample, with_gaps

import glmkit as gk
from glmkit.formula.functions.registry import FUNCTIONS

DATA = dict(sample(m=with_gaps(X, 3), b=X > 5, d=pd.date_range("2024-01-01", periods=12)))
DATA |= {"M": np.column_stack([X, X % 5]), "a b": X % 3, "o": pd.Categorical(X % 3, ordered=True)}
FIT = gk.lm("y ~ x * h + poly(k, 2) + `a b`", DATA)

NUMBERS = ["0", "1", "2", "3", "0.5", "-1", "1e999", "1e-320", "007", "1L", "1_0", "9" * 400]
ATOMS = [*"xkghmbdyMo.", "`a b`", "'a'", "'2024-01-05'", "TRUE", "NA", "NULL", "Sum", "", *NUMBERS]
OPERATORS = ["+", "-", "*", "/", ":", "^", "**", "%in%", "%%", ">", "==", "&", "|"]
KEYWORDS = ["df", "degree", "knots", "raw", "sep", "levels", "labels", "by", "format", "origin"]
ENDINGS = [".clip(3)", ".ffill()", ".str[0]", ".dt.year", ".cat.codes", "[0]", "[, 1]", ".mean()"]
SCRAPS = [*"()[]{},;~`'\"=!|$ \n\t\\#@%.:\0é\ud800²٣", "not ", " in ", "...", "::", *NUMBERS]


def expression(rng, depth):
    if not depth or rng.random() < 0.3:
        return rng.choice(ATOMS[:10] if rng.random() < 0.6 else ATOMS)
    a, b, c = (expression(rng, depth - 1) for _ in range(3))
    name = rng.choice([*FUNCTIONS, "cr", "cc", "np.where", "np.maximum", "Q"])
    forms = [f"{a} {rng.choice(OPERATORS)} {b}"] * 2 + [f"({a})", a + rng.choice(ENDINGS)]
    calls = [a, f"{a}, {b}", f"{a}, {b}, {c}", f"{a}, {rng.choice(KEYWORDS)}={b}"]
    return rng.choice([*forms, *[f"{name}({arguments})" for arguments in calls]])


def combination(rng, depth):
    if not depth or rng.random() < 0.3:
        return rng.choice([*FIT.coef.index] if rng.random() < 0.6 else NUMBERS)
    a, b = combination(rng, depth - 1), combination(rng, depth - 1)
    symbol = rng.choice("++--*/==,; ")
    return rng.choice([f"{a} {symbol} {b}", f"{a}{symbol}{b}", f"({a})", f"-{a}"])


def mutated(rng, text):
    while rng.random() < 0.35:
        start = rng.randint(0, len(text))
        end = start + rng.choice([0, 0, 1, 4])
        repeated = text[start:end] * rng.choice([2, 60, 3_000])
        text = text[:start] + rng.choice(["", rng.choice(SCRAPS), repeated]) + text[end:]
    return text


def fit_and_predict(formula):
    gk.lm(formula, DATA).predict({name: values[:2] for name, values in DATA.items()})


def case(rng):
    """A function of text, and a text for it."""
    if rng.random() < 0.35:
        ask = rng.choice([FIT.linear_hypothesis, FIT.estimate, lambda t: FIT.update(constraints=t)])
        return ask, mutated(rng, combination(rng, 3))
    left = "y" if rng.random() < 0.8 else expression(rng, 2)
    ask = FIT.update if rng.random() < 0.1 else fit_and_predict
    return ask, mutated(rng, f"{left} ~ {expression(rng, rng.randint(1, 3))}")


def outcome(ask, text):
    """'works', 'refused', or the exception that should not have come out."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", gk.GlmkitWarning)
        try:
            ask(text)
        except gk.GlmkitError:
            return "refused"
        except Exception as error:
            return f"{type(error).__name__}: {error}"[:200]
    return "works"


def main(seconds, seed=0):
    rng, counts = random.Random(seed), {}
    while time.process_time() < seconds:
        (ask, text), start = case(rng), time.process_time()
        result = outcome(ask, text)
        result = "slow" if time.process_time() - start > 2 else result
        if result == "slow" or result not in {"works", "refused", *counts}:
            print(result, "|", len(text), ascii(text[:150]), flush=True)
        counts[result] = counts.get(result, 0) + 1
    print(counts)
    return not counts.keys() <= {"works", "refused"}


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
