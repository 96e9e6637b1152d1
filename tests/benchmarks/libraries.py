"""Each library in its best form.

A function here takes a workload and its frame, does what is free (imports, conversion to the
library's own kind of frame), and returns the call to be timed. That call returns figures that
all libraries must agree on: for a fit, the numeric columns' estimates and standard errors.
"""

import numpy as np


def glmkit(work, frame):
    import glmkit as gk

    def model():
        if work.family == "median":
            return gk.rq(work.formula, frame)
        if work.family == "gaussian":
            return gk.lm(work.formula, frame)
        return gk.glm(work.formula, frame, work.family, work.link)

    def fit():
        result, numeric = model(), slice(1, work.numeric + 1)
        return result.coef.to_numpy()[numeric], result.se.to_numpy()[numeric]

    if work.task == "fit":
        return fit
    done = model()
    return {
        "anova": lambda: done.anova(type=2).loc[work.numbers, "statistic"],
        "influence": lambda: done.influence()["cooks_d"].iloc[:20],
        "predict": lambda: done.predict(frame, interval="prediction")["upper"].iloc[:20],
    }[work.task]


def statsmodels(work, frame):
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    def model():
        if work.family == "median":
            return smf.quantreg(work.formula, frame).fit()
        if work.family == "gaussian":
            return smf.ols(work.formula, frame).fit()
        # Its Newton solvers are several times faster than its GLM class.
        return getattr(smf, work.link or "logit")(work.formula, frame).fit(disp=False)

    def fit():
        result = model()
        return result.params[work.numbers], result.bse[work.numbers]

    if work.task == "fit":
        return fit
    done = model()
    return {
        "anova": lambda: sm.stats.anova_lm(done, typ=2).loc[work.numbers, "F"],
        "influence": lambda: done.get_influence().cooks_distance[0][:20],
        "predict": lambda: done.get_prediction(frame).conf_int(obs=True)[:20, 1],
    }[work.task]


def glum(work, frame):
    from glum import GeneralizedLinearRegressor

    # Given the columns directly, it skips its formula layer, which is slower.
    direct = not work.extra and not work.as_text
    inputs = (frame.drop(columns="y"), frame["y"]) if direct else (frame,)

    def fit():
        model = GeneralizedLinearRegressor(
            family=work.family,
            link=work.link or "auto",
            alpha=0,
            drop_first=True,
            formula=None if direct else work.formula,
            robust=False,
            expected_information=True,
        ).fit(*inputs, store_covariance_matrix=True)
        names = list(model.feature_names_)
        places = np.array([names.index(name) for name in work.numbers])
        return model.coef_[places], np.sqrt(np.diag(model.covariance_matrix_))[places + 1]

    return fit


def rustystats(work, frame):
    import polars as pl
    import rustystats as rs

    data = pl.from_pandas(frame)
    terms = {name: {"type": "linear"} for name in work.numbers}
    terms |= {name: {"type": "categorical"} for name in work.groups}

    def fit():
        result = rs.glm_dict("y", terms, data, family=work.family).fit()
        places = [list(result.feature_names).index(name) for name in work.numbers]
        return np.asarray(result.params)[places], np.asarray(result.bse())[places]

    return fit


def pyfixest(work, frame):
    import pyfixest as pf

    absorbed = " | " + " + ".join(work.groups) if work.groups else ""
    formula = "y ~ " + " + ".join(work.numbers) + absorbed
    options = {"vcov": "iid", "copy_data": False, "store_data": False, "lean": True}

    def fit():
        model = pf.fepois if work.family == "poisson" else pf.feols
        result = model(formula, frame, **options)
        return result.coef()[work.numbers], result.se()[work.numbers]

    return fit
