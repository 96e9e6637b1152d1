"""Ratios, chosen rows, captions and plots: what takes a table into a paper."""

import re
import shutil
import subprocess
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmkit as gk

BOUNDED = ["estimate", "lower", "upper"]
BIRTHS = gk.datasets.load("birthwt")
SMALL = gk.glm("low ~ smoke", BIRTHS, "binomial")
LARGE = gk.glm("low ~ smoke + age + C(race)", BIRTHS, "binomial")
LINEAR = gk.lm("bwt ~ smoke + C(race)", BIRTHS)


def intervals(drawn):
    (ax,) = drawn.figure.axes
    return np.vstack([np.array(lines.get_segments())[:, :, 0] for lines in ax.collections])


def test_an_odds_ratio_is_that_of_the_two_by_two_table():
    (a, b), (c, d) = pd.crosstab(BIRTHS.smoke, BIRTHS.low).to_numpy()
    woolf = np.sqrt(1 / a + 1 / b + 1 / c + 1 / d)
    expected = a * d / (b * c) * np.exp(np.array([0, -1, 1]) * 1.959963985 * woolf)
    summary = SMALL.summary(exponentiate=True)
    for table in (
        SMALL.tidy(exponentiate=True),
        summary.coefficients,
        SMALL.estimate("smoke", exponentiate=True),
        gk.compare(SMALL, exponentiate=True)["(1)"].unstack(),
    ):
        assert_allclose(table.loc["smoke", BOUNDED], expected)
        assert_allclose(
            table.loc["smoke", ["se", "p_value"]], [woolf, SMALL.tidy().p_value["smoke"]]
        )
    assert "Odds ratios with 95% intervals" in str(summary)


def test_an_extreme_intercept_leaves_the_other_ratios_readable():
    fit = gk.glm("admit ~ GRE + GPA", gk.datasets.load("admissions"), "binomial")
    lines = str(fit.confint(exponentiate=True)).splitlines()
    assert lines[4].split() == ["Intercept", *["<0.0001"] * 3]
    assert lines[5].split()[1] == f"{np.exp(fit.coef['GRE']):.4f}"


def test_what_is_no_ratio_is_not_called_one():
    probit = SMALL.update(link="probit").summary(exponentiate=True)
    assert "probit link these are not ratios" in str(probit)
    assert "Geometric mean ratios" in str(LINEAR.update("log(bwt) ~ .").summary(exponentiate=True))


def test_a_tidy_frame_for_each_group_has_named_columns():
    by_race = BIRTHS.groupby("race")[["bwt", "age"]].apply(lambda d: gk.lm("bwt ~ age", d).tidy())
    assert list(by_race.reset_index().columns[:2]) == ["race", "term"]


def test_compare_keeps_drops_and_relabels():
    labels = {"smoke": "Smoked", "race": "Race", "C(race)[T.3]": "Other", "nobs": "N"}
    table = gk.compare(SMALL, LARGE, keep=["C(race)", "smoke", "nobs"], labels=labels)
    assert list(table.index.unique("term")) == ["Race: 2", "Other", "Smoked", ""]
    assert table.loc[("Other", "estimate"), "(2)"] == LARGE.coef["C(race)[T.3]"]
    assert re.search(r"\nN +189 +189\n-+\n", str(table))
    assert "Not shown: age." in table.notes
    dropped = gk.compare(SMALL, LARGE, drop=["Intercept", "race", "aic"])
    assert list(dropped.index.unique("term")) == ["smoke", "age", ""]
    assert "AIC" not in str(dropped)


def test_compare_prints_intervals_and_chosen_stars():
    table = gk.compare(LINEAR, interval=True, level=0.9, stars=[0.01, 0.1, 0.05], digits=1)
    _, lower, upper = LINEAR.confint(0.9).loc["smoke"]
    assert f"[{lower:.1f}, {upper:.1f}]" in str(table)
    assert table.notes[0].endswith("* p < 0.1, ** p < 0.05, *** p < 0.01.")
    assert "0.704** " in str(gk.compare(SMALL, LARGE, stars=[0.1, 0.05, 0.01]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "smok"}, "Did you mean 'smoke'"),
        ({"keep": "age", "drop": "age"}, "no coefficient"),
        ({"labels": ["a"]}, "must be a dict"),
        ({"labels": {"age": "smoke"}}, "two coefficients of one model"),
        ({"stars": [5]}, "stars"),
        ({"exponentiate": "yes"}, "exponentiate"),
    ],
)
def test_compare_explains_mistakes(options, message):
    with pytest.raises(gk.GlmkitError, match=message):
        gk.compare(SMALL, LARGE, **options)


def captioned():
    long = gk.Table({"x": np.arange(120.0)})
    ratios = gk.compare(SMALL, LARGE, exponentiate=True)
    return [gk.compare(SMALL, LARGE), ratios, LINEAR.anova(), LARGE.summary(), long]


@pytest.mark.parametrize("table", captioned(), ids=type)
def test_a_caption_keeps_the_layout(table):
    latex = table.to_latex(caption="95% of $R^2$", label="tab:a_b")
    assert "\\caption{95\\% of $R^2$}\n\\label{tab:a_b}" in latex
    assert "\n".join(table.to_latex().splitlines()[1:-1]) in latex
    plain, page = (ElementTree.fromstring(table.to_html(caption=c)) for c in (None, "a < b"))
    assert "".join(page.itertext()).replace("a < b", "", 1).split() == (
        "".join(plain.itertext()).split()
    )
    assert "a < b" in "".join(page.itertext())


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
def test_captioned_latex_compiles(tmp_path):
    body = "".join(t.to_latex(caption="A & B", label=f"t{i}") for i, t in enumerate(captioned()))
    opening = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(rf"{opening}{body}\end{{document}}")
    subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, check=True)
    assert r"\newlabel{t4}{{5}" in (tmp_path / "paper.aux").read_text()


@pytest.mark.parametrize(
    ("table", "heading"),
    [
        (LINEAR.anova(), "F"),
        (LARGE.anova(), "chi_sq"),
        (LINEAR.summary().coefficients, "t"),
        (gk.emmeans(LARGE, "race"), "z"),
    ],
)
def test_a_printed_heading_is_a_key(table, heading):
    row, values = table.index[0], table["statistic"]
    assert heading in table
    for found in (table[heading], getattr(table, heading), table.loc[:, heading]):
        assert found.equals(values)
    assert table.loc[row, heading] == table.at[row, heading] == values[row]
    assert list(table[[heading, "p_value"]]) == [heading, "p_value"]
    assert table.sort_values(heading).equals(table.sort_values("statistic"))
    assert heading not in table.columns


def test_the_heading_of_a_class_and_a_column_is_a_key():
    table = gk.multinomial("race ~ 1", BIRTHS).predict(BIRTHS[:1], interval="confidence")
    assert "2 fit" in str(table)
    assert_allclose(table["2 fit"], (BIRTHS.race == 2).mean())


def test_the_heading_of_the_labels_is_a_key():
    assert list(gk.emmeans(LARGE, "race")["race"]) == [1, 2, 3]


def test_long_factors_fold_and_other_terms_stay():
    rng = np.random.default_rng(0)
    names = [f"x{i}" for i in range(8)]
    data = pd.DataFrame(rng.normal(size=(960, 9)), columns=["y", *names])
    data = data.assign(id=data.index // 12, year=data.index % 12, g=rng.choice(list("abc"), 960))
    fit = gk.lm(f"y ~ C(id) + {' + '.join(names)} + g + C(year)", data)
    for shown in (fit, fit.summary(), fit.confint()):
        for text in (repr(shown), shown._repr_html_()):
            assert all(name in text for name in [*names, "g[T.c]", "C(id) (79", "C(year) (11"])
            assert "[T.1]" not in text
    assert "C(id)[T.79]" in fit.summary().to_text()
    assert len(fit.summary().coefficients) == len(fit.coef)


@pytest.mark.parametrize(
    ("columns", "cells"),
    [
        ({"sum_sq": [1.432e11, 840816615.2]}, ["1.432e+11", "8.408e+08"]),
        ({"upper": [0.4627, -8.303e-06]}, ["0.4627000", "-0.0000083"]),
        ({"se": [2.5, 3e-12]}, ["2.500e+00", "3.000e-12"]),
        ({"statistic": [12.5, -3e-12]}, ["12.500", "0.000"]),
        ({"se": [1.0, 1.0], "estimate": [2.5, -3e-16]}, ["2.5000", "0.0000"]),
    ],
)
def test_a_column_has_one_notation(columns, cells):
    assert [line.split()[-1] for line in str(gk.Table(columns)).splitlines()[3:5]] == cells


@pytest.mark.parametrize(
    "table",
    [
        LARGE.confint(),
        LARGE.confint(exponentiate=True),
        LARGE.estimate("smoke, smoke + age"),
        LARGE.summary(exponentiate=True).coefficients,
        gk.marginal_effects(LARGE),
        gk.bootstrap(LINEAR, replicates=200),
    ],
    ids=lambda table: table.title,
)
def test_tables_of_estimates_draw_intervals(table):
    figure = table.plot().figure
    assert_allclose(intervals(figure), table[["lower", "upper"]])
    assert (figure.axes[0].get_xscale() == "log") == ("Odds" in table.title)
    assert len(table.plot.bar(y="estimate").patches) == len(table)
    assert_allclose(table.plot("lower", "upper").lines[0].get_xydata(), table[["lower", "upper"]])


def test_compared_models_draw_intervals_in_their_own_colours():
    ax = gk.compare({"A": SMALL, "B": LARGE}, drop="Intercept").plot(title="Mine")
    expected = pd.concat([fit.confint()[1:] for fit in (SMALL, LARGE)])
    assert_allclose(intervals(ax), expected[["lower", "upper"]])
    assert [text.get_text() for text in ax.get_legend().texts] == ["A", "B"]
    ax = gk.compare({"A": SMALL, "B": LARGE.update(". ~ 0 + age"), "C": LARGE}).plot()
    assert [text.get_text() for text in ax.get_legend().texts] == ["A", "B", "C"]


def test_plot_returns_what_it_did_in_the_first_release():
    ridge = gk.ridge("bwt ~ age + lwt", BIRTHS)
    for table in SMALL.confint(), gk.marginal_effects(SMALL), ridge.mse(ridge.coef, 1):
        assert isinstance(table.plot(), plt.Axes)
        assert len(table.plot.bar(y=table.columns[0]).patches) == len(table)
        table.columns = table.columns.str.upper()
        assert len(table.plot().lines) == table.shape[1]
    assert isinstance(gk.compare(SMALL, LARGE).plot(), plt.Axes)
    assert isinstance(gk.emmeans(gk.lm("bwt ~ C(race)", BIRTHS), "race").plot(), plt.Figure)


def test_long_labels_stay_different():
    data = BIRTHS.assign(race=BIRTHS.race.map({1: "white", 2: "black", 3: "other"}))
    fit = gk.lm("bwt ~ relevel(factor(race), ref='white') * scale(age)", data)
    labels = [text.get_text() for text in fit.plot("coefficients").axes[0].get_yticklabels()]
    assert len(set(labels)) == 5
    assert labels[0].endswith("[T.black]")


LONG = BIRTHS.assign(
    weight_at_last_menstrual_period=BIRTHS.lwt,
    race_as_the_mother_reported_it=BIRTHS.race.map("Group {} of the census of 1980".format),
)
CROSSED = gk.lm("bwt ~ weight_at_last_menstrual_period * race_as_the_mother_reported_it", LONG)


@pytest.mark.parametrize("make", [gk.Fit.confint, gk.compare])
def test_long_labels_wrap_and_lose_nothing(make):
    lines = str(make(CROSSED)).splitlines()
    labels = "".join(re.match(r" {0,2}(\S+( \S+)*)?", line)[0] for line in lines)
    assert max(map(len, lines)) <= 80
    for name in CROSSED.coef.index:
        assert name.replace(" ", "") in labels.replace(" ", "")


def test_an_error_stays_below_its_estimate_beside_a_wrapped_label():
    lines = str(gk.compare(CROSSED, keep=[CROSSED.coef.index[-1]])).splitlines()
    assert lines[3].split()[-1] == f"{CROSSED.coef.iloc[-1]:.3f}"
    assert lines[4].split()[-1] == f"({CROSSED.se.iloc[-1]:.3f})"


def test_long_headings_wrap_before_a_table_is_split():
    names = [f"Least squares with fixed effects, sample {letter}" for letter in "ABC"]
    text = str(gk.compare(dict.fromkeys(names, LINEAR)))
    assert text.count("Intercept") == 1
    assert re.search(" A +B +C\n---", text)


def test_the_ends_of_an_interval_stay_in_one_panel():
    for count in range(4, 12):
        table = gk.Table([[1.5] * (count + 2)], ["row"], [*"abcdefghijk"[:count], "lower", "upper"])
        assert re.search("lower +upper", str(table))


def test_predictions_draw_intervals_and_give_axes_as_pandas_does():
    table = LARGE.predict(BIRTHS[:4], interval="confidence")
    ax = table.plot()
    assert isinstance(ax, plt.Axes)
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 1], table[["lower", "upper"]])
    assert_allclose(table.plot(y="se").lines[0].get_ydata(), table["se"])
