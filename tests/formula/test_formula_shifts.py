import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import glmkit as gk
from glmkit.prepare import prepare

NAN = np.nan
DATA = pd.DataFrame(
    {
        "firm": list("ababbaab"),
        "year": [2001, 2003, 2002, 2001, 2002, 2004, 2005, 2004],
        "x": [1.0, 30, 2, 10, 20, 4, 8, 50],
        "y": [3.0, 1, 4, 1, 5, 9, 2, 6],
    }
)


def values(term, data=DATA):
    rows = prepare(f"y ~ {term}", data).rows
    return pd.Series(rows.block.numbers[0], rows.index).reindex(data.index)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("lag(x, 1, by=firm, time=year)", [NAN, 20, 1, NAN, 10, NAN, 4, 30]),
        ("lag(x, 2, by=firm, time=year)", [NAN, 10, NAN, NAN, NAN, 2, NAN, 20]),
        ("lead(x, by=firm, time=year)", [2, 50, NAN, 20, 30, 8, NAN, NAN]),
        ("diff(x, by=firm, time=year)", [NAN, 10, 1, NAN, 10, NAN, 4, 20]),
        ("lag(x, by=firm)", [NAN, NAN, 1, 30, 10, 2, 4, 20]),
        ("lead(x, 2, by=firm)", [4, 20, 8, 50, NAN, NAN, NAN, NAN]),
        ("diff(x)", [NAN, 29, -28, 8, 10, -16, 4, 42]),
        ("diff(lag(x, by=firm), by=firm)", [NAN, NAN, NAN, NAN, -20, 1, 2, 10]),
    ],
)
def test_shifts_stay_within_groups_and_stop_at_gaps(term, expected):
    assert_array_equal(values(term), expected)


@pytest.mark.parametrize("frequency", ["D", "W", "MS", "ME", "QE", "YS"])
def test_dates_step_by_their_calendar_period(frequency):
    dates = pd.date_range("2020-01-01", periods=5, freq=frequency)[DATA.year - 2001]
    term = "lag(x, by=firm, time=year)"
    assert_array_equal(values(term, DATA.assign(year=dates)), values(term))


def test_a_missing_group_or_time_has_no_neighbours():
    data = DATA.assign(firm=DATA.firm.where(DATA.index != 0), year=DATA.year.where(DATA.index != 4))
    assert_array_equal(values("lag(x, by=firm, time=year)", data), [*[NAN] * 6, 4, 30])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("lag(x, time=year)", "repeat a time"),
        ("lag(x, by='firm')", "without quotes"),
        ("lag(x, by=firm, time=year / 2)", "whole numbers"),
        ("lead(x, time=firm)", "whole numbers"),
    ],
)
def test_a_shift_that_is_not_defined_is_refused(term, message):
    with pytest.raises(gk.GlmkitError, match=message):
        values(term)


def test_a_plain_lag_beside_groups_warns():
    with pytest.warns(gk.DataWarning, match="by=firm"):
        gk.lm("y ~ lag(x) | firm", DATA)
    with pytest.warns(gk.DataWarning, match="by=year"):
        gk.lm("diff(y) ~ x", DATA).with_vcov(cluster="year")
    assert gk.lm("y ~ lag(x, by=firm) | firm", DATA).with_vcov(cluster="firm").nobs == 6


def test_periods_count_as_time():
    quarters = pd.PeriodIndex.from_ordinals(DATA.year - 1800, freq="Q")
    term = "lag(x, by=firm, time=year)"
    assert_array_equal(values(term, DATA.assign(year=quarters)), values(term))


def test_a_shift_by_pandas_warns_unless_it_is_grouped():
    with pytest.warns(gk.DataWarning, match=r"lag\(x, 1, by=firm\)"):
        gk.lm("y ~ x.shift(1) | firm", DATA)
    assert gk.lm("y ~ x.groupby(firm).shift(1) | firm", DATA).nobs == 6


def test_fmax_fills_a_gap():
    assert_array_equal(values("np.fmax(x, 3)", DATA.assign(x=DATA.x.shift()))[:3], [3, 3, 30])
