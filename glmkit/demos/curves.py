"""Demos of fitting a curve, and of choosing where to measure."""

from __future__ import annotations

from glmkit.demos.page import Page
from glmkit.tables import p_text


def nonlinear() -> None:
    """Nonlinear least squares on an enzyme's kinetics."""
    page = Page("Nonlinear regression")
    page.say("An enzyme's rate levels off at Vm, and is half of that at the concentration K.")
    page.let("enzyme", 'gk.datasets.load("puromycin")')
    page.let("pooled", 'gk.nls("rate ~ SSmicmen(conc, Vm, K)", enzyme)')
    page.show("pooled.summary()")
    page.say("Half the runs were treated with puromycin. Does that change the top rate?")
    page.let("fit", 'pooled.update(". ~ SSmicmen(conc, Vm[state], K)")')
    test = page.show("gk.anova(pooled, fit)").iloc[-1]
    page.say(f"It does ({p_text(test['p_value'])}). Profile intervals need not be symmetric:")
    page.show('fit.confint(method="profile")')
    page.show('fit.predict({"conc": [0.5], "state": "treated"}, interval="prediction")')
    page.draw("nonlinear-curves", 'fit.plot("fit")')


def design() -> None:
    """Choosing the runs of an experiment."""
    page = Page("Designing an experiment")
    page.say("Nine runs are to estimate a quadratic. The obvious plan spaces them evenly.")
    page.let("model", '"~ x + I(x^2)"')
    page.let("levels", '{"x": [step / 4 - 1 for step in range(9)]}')
    even = page.show("gk.design_precision(model, levels)")
    page.say("The D-optimal plan uses only the ends and the middle:")
    page.let("plan", "gk.optimal_design(model, levels, 9)")
    page.show('plan["x"].tolist()')
    best = page.show("gk.design_precision(model, plan)")
    page.say(
        f"The even plan would need {even.criteria['D'] / best.criteria['D']:.2f} times as many "
        "runs to do as well. Seven factors fit into eight runs, with orthogonal columns:"
    )
    page.show('gk.optimal_design("~ .", {name: [-1, 1] for name in "ABCDEFG"}, 8)')
    page.draw(
        "design-runs",
        'plan["x"].value_counts().reindex(levels["x"], fill_value=0)'
        '.plot.bar(rot=0, ylabel="Runs", yticks=range(4), title="The D-optimal plan").figure',
    )
