"""What to tell someone who uses another library's name for something."""

from __future__ import annotations

_OUR_NAMES = {
    "bse": "se",
    "coef_": "coef",
    "coefficients": "coef",
    "conf_int": "confint()",
    "cov_params": "vcov",
    "f_test": "linear_hypothesis()",
    "fixef": "fixed_effects()",
    "fittedvalues": "fitted",
    "get_influence": "influence()",
    "get_prediction": "predict(interval='confidence')",
    "get_robustcov_results": "with_vcov()",
    "llf": "loglik",
    "params": "coef",
    "pvalues": "tidy()['p_value']",
    "resid": "residuals()",
    "rsquared": "r_squared",
    "rsquared_adj": "adj_r_squared",
    "ssr": "deviance",
    "t_test": "estimate()",
    "tvalues": "tidy()['statistic']",
}

# Each key lists the names, in R or in Python's other libraries, of one thing.
_FUNCTIONS = {
    "aov": "gk.lm(formula, data).anova()",
    "ols OLS LinearRegression": "gk.lm(formula, data)",
    "wls WLS": "gk.lm(formula, data, weights=...)",
    "GLM": "gk.glm(formula, data, family)",
    "logit Logit logistic LogisticRegression": "gk.glm(formula, data, 'binomial')",
    "probit Probit": "gk.glm(formula, data, 'binomial', 'probit')",
    "poisson Poisson": "gk.glm(formula, data, 'poisson')",
    "glm_nb negativebinomial NegativeBinomial": "gk.glm(formula, data, 'negative_binomial')",
    "logistf brglm": "gk.glm(formula, data, 'binomial', firth=True)",
    "quantreg QuantReg": "gk.rq(formula, data, tau)",
    "RLM lmrob": "gk.rlm(formula, data)",
    "lm_ridge Ridge": "gk.ridge(formula, data)",
    "glmnet cv_glmnet Lasso ElasticNet elastic_net": "gk.lasso(formula, data)",
    "polr clm OrderedModel": "gk.ordinal(formula, data)",
    "multinom mnlogit MNLogit": "gk.multinomial(formula, data)",
    "zeroinfl ZeroInflatedPoisson": "gk.zero_inflated(formula, data)",
    "feols felm plm PanelOLS": "gk.lm('y ~ x | firm + year', data)",
    "feglm fepois": "gk.glm('y ~ x | firm + year', data, family)",
    "mice MICE": "gk.impute(data), then gk.pool(fits)",
    "stan_glm brm bayesglm": "gk.bayes(formula, data, family)",
    "curve_fit nlsLM": "gk.nls(formula, data, start)",
    "TukeyHSD tukeyhsd tukey_hsd pairwise_tukeyhsd": "gk.pairwise(fit, factor)",
    "lsmeans": "gk.emmeans(fit, factor)",
    "margins avg_slopes": "gk.marginal_effects(fit)",
    "Anova anova_lm": "fit.anova(type=2), or gk.anova(small, large)",
    "lrtest waldtest": "gk.anova(small, large)",
    "linearHypothesis glht": "fit.linear_hypothesis('x1 = x2')",
    "vcovHC vcovCL NeweyWest coeftest": "fit.with_vcov()",
    "stepAIC": "gk.step(fit)",
    "stargazer modelsummary etable summary_col": "gk.compare(*fits)",
    "bptest het_breuschpagan": "gk.breusch_pagan(fit)",
    "dwtest": "gk.durbin_watson(fit)",
    "bgtest": "gk.breusch_godfrey(fit)",
    "resettest": "gk.reset_test(fit)",
    "leveneTest": "gk.levene(formula, data)",
    "boxcox": "gk.box_cox(fit)",
    "boot Boot": "gk.bootstrap(fit)",
    "cv_glm cross_val_score": "gk.cross_validate(fit)",
    "summary": "fit.summary()",
    "predict": "fit.predict(newdata)",
    "confint": "fit.confint()",
    "coef": "fit.coef",
    "AIC": "fit.aic",
}
_ARGUMENTS = {
    "typ": "write fit.anova(type=2)",
    "anova.type": "write fit.anova(type=2), on one fit",
    "emmeans.type pairwise.type": "write scale='response' or scale='link'",
    "predict.type predict.which": (
        "write scale='response' or scale='link'. Classes come from classify(), and the two parts "
        "of a count from predict_parts()"
    ),
    "predict.se_fit": "interval='confidence' adds the standard errors",
    "predict.data predict.exog": "the new rows are newdata=",
    "exposure": "write + offset(log(exposure)) in the formula, or offset='log(exposure)'",
    "cov_type vcov robust se_type": "fit first, then call fit.with_vcov('HC3')",
    "with_vcov.cov_type": "write with_vcov('HC3')",
    "cluster clusters groups cov_kwds": "fit first, then call fit.with_vcov(cluster='firm')",
    "freq_weights": "write freq=",
    "var_weights sample_weight": "write weights=",
    "na_action": "write missing='drop' or missing='raise'",
    "lm.family": "a family goes with gk.glm(formula, data, family)",
    "nls.p0": "the first guesses are start=dict(a=1, b=0.5)",
    "nls.lower nls.upper": "write bounds=dict(b=(lower, upper))",
    "rq.q": "write tau=",
    "ridge.alpha lambda_ lam": "the penalty's size is penalty=",
    "lasso.alpha lasso.L1_wt": "the penalty's size is penalty=, and glmnet's alpha is l1_ratio=",
    "lasso.cv lasso.foldid": "write folds=, with a number or each row's fold",
    "alpha conf_level": "write level=0.95",
}
_FAMILIES = {
    "logit logistic bernoulli binary": "family='binomial'",
    "probit": "family='binomial', link='probit'",
    "cloglog": "family='binomial', link='cloglog'",
    "nb nb2 negbin nbinom nbinom2 negbinomial negativebinomial": "family='negative_binomial'",
    "ols linear": "family='gaussian', or gk.lm()",
    "multinomial": "gk.multinomial(formula, data)",
    "ordinal cumulative": "gk.ordinal(formula, data)",
    "zip zinb": "gk.zero_inflated(formula, data, family)",
}
_FORMULA_FUNCTIONS = {
    "Error": (
        "In R's aov() it sets the error strata of a split-plot or repeated-measures design, which "
        "glmkit doesn't fit. For effects within subjects, add the subjects as a term: + C(subject)."
        " For effects between them, fit the subjects' means."
    ),
    "s te lo rcs pspline": "For a smooth curve, write a spline such as ns(x, df=4).",
    "i": "For fixest's i(f, x) write C(f):x, and for its ref= write relevel(factor(f), ref=...).",
    "strata": "For an intercept in each stratum, write + C(g).",
    "cluster": "For clustered errors, fit without it and call fit.with_vcov(cluster=...).",
    "Surv": "Censored times need a survival model, which glmkit doesn't fit.",
    "logit": "Write qlogis().",
    "ln": "Write log().",
    "droplevels": "Leave it out: levels without rows are dropped anyway.",
    "findInterval": "Write cut(x, breaks).",
    "format months weekdays year month": "For part of a date, write such as C(day.dt.month).",
    "substr substring nchar toupper tolower grepl": (
        "Use pandas' methods for text, such as code.str[:2] or code.str.contains('a')."
    ),
    "addNA": "To keep the gaps as a level, write such as g.fillna('missing').",
    "cumsum": "Write such as x.cumsum().",
    "resid residuals fitted predict rank ave reorder seq_along": (
        "Add those values to the data as a column."
    ),
}


def _find(name: str, table: dict[str, str]) -> str | None:
    return next((ours for theirs, ours in table.items() if name in theirs.split()), None)


def for_function(name: str) -> str:
    """A sentence on what to call in place of `gk.name`, or nothing."""
    ours = _find(name, _FUNCTIONS)
    return f" Use {ours}." if ours else ""


def for_argument(function: str, name: str) -> str:
    """A sentence on what to do in place of passing this keyword, or nothing."""
    ours = _find(f"{function}.{name}", _ARGUMENTS) or _find(name, _ARGUMENTS)
    return f" In glmkit, {ours}." if ours else ""


def for_family(name: str) -> str:
    ours = _find(name, _FAMILIES)
    return f" Use {ours}." if ours else ""


def for_formula_function(name: str) -> str:
    ours = _find(name, _FORMULA_FUNCTIONS)
    return f" {ours}" if ours else ""


def redirect(name: str) -> None:
    """Raise an AttributeError with the right name, if this one is a known habit."""
    if name == "fit":
        raise AttributeError("This model is already fitted: leave out .fit().")
    if name in _OUR_NAMES:
        raise AttributeError(f"A fit has no {name!r}. In glmkit it is .{_OUR_NAMES[name]}.")
