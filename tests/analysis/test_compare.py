"""compare(): its numbers, and its four formats."""

import copy
import pickle

import pytest
from findings_cases import aliased, read

import glmkit as gk

CARS = read("mtcars")
SMALL, LARGE = gk.lm("mpg ~ wt", CARS), gk.lm("mpg ~ wt + hp", CARS)


def test_it_holds_the_fits_numbers():
    robust = LARGE.with_vcov("HC3")
    table = gk.compare({"small": SMALL, "robust": robust})
    assert table.loc[("hp", "se"), "robust"] == robust.se["hp"]
    assert table.loc[("", "aic"), "small"] == SMALL.aic
    assert "robust: Linear model. Response: mpg. Covariance: HC3." in table.notes
    for twin in (pickle.loads(pickle.dumps(table)), copy.deepcopy(table)):
        assert repr(twin) == repr(table)


def test_journal_layout():
    # R gives wt as -5.3445 (0.5591) and -3.87783 (0.63273), and hp as -0.03177 (0.00903).
    table = gk.compare(SMALL, LARGE)
    lines = [line.split() for line in repr(table).splitlines()]
    at = lines.index(["wt", "-5.344***", "-3.878***"])
    assert lines[at + 1 : at + 4] == [["(0.559)", "(0.633)"], ["hp", "-0.0318**"], ["(0.0090)"]]
    assert r"wt & $-5$ & $.344{}^{***}$ & $-3$ & $.878{}^{***}$ \\" in table.to_latex()
    assert "-5.344***" in table.to_html()
    assert "-5.344***" in table.to_markdown()
    assert "-5.34 " in repr(gk.compare(SMALL, LARGE, digits=2, stars=False))


def test_awkward_fits_and_names():
    data = CARS.assign(twice=2 * CARS.wt, huge=CARS.hp * 1e12, aic=CARS.qsec)
    odd = aliased(gk.lm, "mpg ~ wt + twice + huge + aic", data)
    table = gk.compare(odd, gk.glm("am ~ wt", CARS, "binomial"), names=["<b>", "a_&"])
    assert "aliased" in repr(table)
    assert "not comparable" in repr(table)
    assert "not comparable" not in repr(gk.compare(SMALL, LARGE))
    assert table.loc[("aic", "estimate"), "<b>"] == odd.coef["aic"]
    assert "<b>" not in table.to_html() + table.to_markdown()
    assert r"a\_\&" in table.to_latex()
    assert r"{\times}10^{-14}" in table.to_latex()


@pytest.mark.parametrize(
    ("fits", "options"),
    [((), {}), ((CARS,), {}), ((SMALL, LARGE), {"names": ["a", "a"]}), ((SMALL,), {"digits": -1})],
)
def test_bad_requests(fits, options):
    with pytest.raises(gk.GlmkitError):
        gk.compare(*fits, **options)


def test_groups_and_quantiles_name_their_columns():
    by_gearbox = CARS.groupby("am")[["mpg", "wt"]].apply(gk.lm, "mpg ~ wt")
    assert list(gk.compare(by_gearbox)) == ["0", "1"]
    quantiles = gk.rq("mpg ~ wt", CARS, [0.3, 0.7], se="ker")
    assert list(gk.compare(SMALL, quantiles)) == ["(1)", "tau=0.3", "tau=0.7"]


@pytest.mark.parametrize(("count", "panels"), [(5, 1), (10, 2)])
def test_latex_too_wide_for_a_page_is_split(count, panels):
    text = gk.compare(*[LARGE] * count).to_latex()
    assert text.count("Intercept") == panels
    assert text.count("$37$") == count


def test_a_robust_scale_is_not_called_a_standard_deviation():
    robust = gk.rlm("mpg ~ wt", CARS)
    table = gk.compare(robust)
    assert table.loc[("", "scale"), "(1)"] == robust.sigma
    assert "Residual SD" not in repr(table)
