"""What to tell someone who asks a fit for another library's attribute."""

from __future__ import annotations

_OUR_NAMES = {
    "bse": "se",
    "coef_": "coef",
    "coefficients": "coef",
    "conf_int": "confint()",
    "cov_params": "vcov",
    "f_test": "linear_hypothesis()",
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


def redirect(name: str) -> None:
    """Raise an AttributeError with the right name, if this one is a known habit."""
    if name == "fit":
        raise AttributeError("This model is already fitted: leave out .fit().")
    if name in _OUR_NAMES:
        raise AttributeError(f"A fit has no {name!r}. In glmkit it is .{_OUR_NAMES[name]}.")
