"""Long names and many levels stay legible."""

import numpy as np
import pandas as pd

import glmkit as gk

RNG = np.random.default_rng(0)
VOTES = [f"Will vote in the plebiscite {side} the motion" for side in ("for", "against", "on")]
DATA = pd.DataFrame(
    {
        "y": RNG.normal(size=300),
        "monthly_income_of_the_household": RNG.normal(size=300),
        "intention_a_month_before": RNG.choice(VOTES, 300),
        "district": [f"District {row % 60:02}" for row in range(300)],
    }
)
CROSSED = gk.lm("y ~ monthly_income_of_the_household * intention_a_month_before", DATA)


def joined(texts):
    return ["".join((it if isinstance(it, str) else it.get_text()).split()) for it in texts]


def test_names_are_wrapped_whole():
    forest = CROSSED.plot("coefficients").axes[0]
    assert joined(forest.get_yticklabels()) == joined(CROSSED.coef.index[1:])
    assert joined(CROSSED.plot("means").axes[0].get_xticklabels()) == joined(sorted(VOTES))
    legend = CROSSED.plot("fit").axes[0].get_legend()
    assert joined(legend.texts[:3]) == joined(sorted(VOTES))
    assert legend.get_title().get_text() == "intention_a_month_before"


def test_classes_are_told_apart_by_name_and_colour():
    fit = gk.multinomial("intention_a_month_before ~ y", DATA)
    for figure in (fit.plot(), gk.marginal_effects(fit).plot().figure):
        assert joined(figure.axes[0].get_legend().texts) == joined(sorted(VOTES))


def test_titles_of_panels_stay_in_the_figure():
    figure = CROSSED.plot("added", terms=list(CROSSED.coef.index[-2:]))
    figure.draw_without_rendering()
    for ax in figure.axes:
        assert ax._left_title.get_window_extent().x1 <= figure.bbox.x1
        assert ax.xaxis.label.get_window_extent().x1 <= figure.bbox.x1


def test_a_figure_widens_to_name_every_level():
    assert len(gk.lm("y ~ district", DATA).plot("means").axes[0].get_xticks()) == 60
