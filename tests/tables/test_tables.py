"""Tables and summaries: their numbers, their layout and their four formats."""

import copy
import dataclasses
import io
import pickle
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import glmkit as gk
from glmkit.errors import GlmkitError
from glmkit.tables import Summary, Table, format_number, format_p, terminal_text

AWKWARD = ["<b>&amp;", "[a](b)", "*x* _y_ `z`", "a|b", "$#%{}~^\\", "é β 中", "a\n\x1b[31m"]
EXPORTS = ["to_text", "to_markdown", "to_html", "to_latex"]


@pytest.fixture
def anova():
    return Table(
        {
            "df": [2.0, 10.0],
            "sum_sq": [10.691423, 0.4655],
            "statistic": [114.8381, np.nan],
            "p_value": [1.26e-7, np.nan],
        },
        index=["group", "Residuals"],
        title="Analysis of variance",
        notes=["Terms enter in order."],
        headers={"statistic": "F"},
    )


@pytest.fixture
def summary(anova):
    return Summary(
        "Linear model",
        facts=[("Formula", "y ~ group"), ("Rows", "13")],
        tables=[anova],
        statistics=[("R-squared", "0.9583")],
        notes=["A note."],
        warnings=["A caution."],
    )


@pytest.fixture
def awkward():
    text = " ".join(AWKWARD)
    table = Table(
        {text: AWKWARD, "estimate": [1e-12, 1.5, np.nan, np.inf, -np.inf, 0, 1e20], "p_value": 0.0},
        index=pd.Index(AWKWARD, name=AWKWARD[0]),
        title=text,
        notes=AWKWARD,
    )
    pairs = [(name, name) for name in AWKWARD]
    return Summary(text, facts=pairs, tables=[table], notes=AWKWARD, warnings=AWKWARD)


def body(table):
    return repr(table).splitlines()[3:-1]


def widest(printed):
    return max(map(len, str(printed).splitlines()))


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.865712, "0.8657"),
        (120.0, "120"),
        (-0.0, "0"),
        (12345.6, "12346"),
        (9.99996, "10.00"),
        (1.23456e-7, "1.235e-07"),
        (1e300, "1.000e+300"),
        (np.nan, "NaN"),
        (-np.inf, "-inf"),
    ],
)
def test_format_number(value, text):
    assert format_number(value) == text


def test_format_p():
    values = [0.01034, 1.2e-7, 0, 1, np.nan]
    assert [format_p(p) for p in values] == ["0.0103", "1.2e-07", "<2e-16", "1.0000", "NaN"]


def test_terminal_text():
    assert terminal_text("é\n\x1b[31m\u202e") == r"é\n\x1b[31m\u202e"


def test_summary_as_text(summary):
    assert str(summary).splitlines() == [
        "Linear model",
        "============",
        "Formula  y ~ group",
        "Rows     13",
        "",
        "Analysis of variance",
        "---------------------------------------",
        "           df   sum_sq       F  p_value",
        "---------------------------------------",
        "group       2  10.6914  114.84  1.3e-07",
        "Residuals  10   0.4655",
        "---------------------------------------",
        "Terms enter in order.",
        "",
        "R-squared  0.9583",
        "",
        "A note.",
        "",
        "Warning: A caution.",
    ]


@pytest.mark.parametrize("spread", [1, 3, 12, 200])
def test_printed_numbers_are_close_and_aligned(spread):
    generator = np.random.default_rng(spread)
    for _ in range(50):
        values = generator.normal(size=5) * 10 ** generator.uniform(-spread, spread, size=5)
        lines = body(Table({"x": values}))
        assert [float(line.split()[1]) for line in lines] == pytest.approx(values, rel=0.05, abs=0)
        assert len({(line + ".").index(".") for line in lines}) == 1


@pytest.mark.parametrize(
    ("name", "values", "cells"),
    [
        ("estimate", [1.5, np.nan], ["1.5000", "NaN"]),
        ("se", [np.inf, np.nan], ["inf", ""]),
        ("n", pd.array([2**60 + 1, None], dtype="Int64"), [str(2**60 + 1), ""]),
        ("df", [2, 7.25], ["2.0000", "7.2500"]),
        ("p_adjusted", [0, 0.5], ["<0.0001", "0.5000"]),
        ("p_value", [1.2e-4, 0.0142, 9.9e-5, np.nan], ["0.0001", "0.0142", "<0.0001", ""]),
        ("p_value", [9e-4, 1e-7, 0, np.nan], ["9.0e-04", "1.0e-07", "<2e-16", ""]),
        ("p_value", [1e-7, "none", 0.5], ["<0.0001", "none", "0.5000"]),
        ("mixed", [1.5e-9, "a", 2.5], ["1.500e-09", "a", "2.500e+00"]),
        ("flag", [True, False], ["True", "False"]),
        ("mixed", ["a", 1 / 3, None], ["a", "0.3333", ""]),
    ],
)
def test_kinds_of_column(name, values, cells):
    assert [line[1:].strip() for line in body(Table({name: values}))] == cells


def test_a_bound_on_a_p_value_is_escaped_in_each_format():
    table = Table({"p_value": [1e-9, 0.5]})
    assert ">&lt;0.0001</td>" in table.to_html()
    assert " &lt;0.0001 |" in table.to_markdown()
    assert "${<}0.0001$" in table.to_latex()


def test_derived_frames_are_plain_and_exact(anova):
    derived = [anova.copy(), anova.head(), anova.T, anova * 2, anova[["df"]], anova.round(2)]
    derived += [anova.join(anova.add_prefix("_")), pd.concat([anova, anova]), anova.reset_index()]
    assert {type(frame) for frame in derived} == {pd.DataFrame}
    assert anova.loc["group", "sum_sq"] == 10.691423
    assert "10.691423" in anova.to_csv()


def test_editing_a_table_leaves_its_source_alone():
    source = np.zeros((1, 1))
    table = Table(source)
    table.iloc[0, 0] = 1
    assert source[0, 0] == 0


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_copies_print_the_same(clone, anova, summary):
    assert repr(clone(anova)) == repr(anova)
    assert repr(clone(summary)) == repr(summary)


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy])
def test_copies_of_special_tables_keep_their_kind(clone):
    fit = gk.lm("breaks ~ tension", gk.datasets.load("warpbreaks"))
    path = gk.ridge("Volume ~ Girth + Height", gk.datasets.load("trees")).path()
    for table in (path, gk.emmeans(fit, "tension"), gk.compare(fit)):
        twin = clone(table)
        assert (type(twin), repr(twin)) == (type(table), repr(table))
        assert not np.shares_memory(twin.iloc[:, 0].to_numpy(), table.iloc[:, 0].to_numpy())


def test_columns_may_share_a_name_with_an_attribute():
    table = Table({"title": ["a"], "notes": ["b"]}, title="T", notes="One note.")
    assert (table.title, table.notes, table["title"][0]) == ("T", ("One note.",), "a")


@pytest.mark.parametrize("template", ["{}LONG", "LONG{}", "LONG{}LONG", "LONG{0}LONG{1}LONG"])
def test_long_labels_stay_distinct(template):
    pairs = [("a", "x"), ("b", "x"), ("b", "y")] if "{1}" in template else ["a", "b", "c"]
    labels = [template.replace("LONG", "w" * 90).format(*pair) for pair in pairs]
    table = Table({"x": 1.5}, index=labels)
    assert widest(table) <= 80
    assert len(set(body(table))) == 3


def test_wide_tables_wrap_into_panels():
    names = [f"column{place:02}" for place in range(20)]
    table = Table([[1.5] * 20], ["row"], names, title="word " * 40, notes=["x" * 200])
    assert widest(table) <= 80
    assert all(name in str(table) for name in names)
    assert str(table).count("row") == 3


def test_wide_characters_align():
    assert body(Table({"n": [1, 2]}, index=["中文", "abcd"])) == ["中文  1", "abcd  2"]


def test_outer_labels_print_once():
    index = pd.MultiIndex.from_product([["a", "b"], ["x", "y"]])
    assert body(Table({"n": range(4)}, index)) == ["a  x  0", "   y  1", "b  x  2", "   y  3"]


def test_long_tables_are_cut_for_display_only():
    table = Table({"x": 1.5}, index=[f"b{row}" for row in range(1000)])
    for report in (table, Summary("Big", tables=[table])):
        for shown in (repr(report), report._repr_html_()):
            assert "Showing 10 of 1,000 rows" in shown
            assert "b999" in shown
            assert "b500" not in shown
        assert all("b500" in getattr(report, export)() for export in EXPORTS)
    with pd.option_context("display.min_rows", 4):
        assert "Showing 4 of" in repr(table)
    with pd.option_context("display.max_rows", None):
        assert "b500" in repr(table)
    with pd.option_context("display.max_columns", 4):
        assert "Showing 4 of 9 columns" in repr(Table(np.ones((1, 9))))


@pytest.mark.parametrize("export", EXPORTS)
def test_empty_tables(export):
    assert "No rows." in getattr(Table(), export)()
    assert "estimate" in getattr(Table(columns=["estimate"]), export)()
    assert "lonely" in getattr(Table(index=["lonely"]), export)()


@pytest.mark.parametrize("export", EXPORTS)
def test_exports_write_to_paths_and_buffers(export, anova, summary, tmp_path):
    for report in (anova, summary):
        write, buffer = getattr(report, export), io.StringIO()
        assert write(buffer) is None
        write(tmp_path / "out")
        assert buffer.getvalue() == (tmp_path / "out").read_text(encoding="utf-8") == write()
        with pytest.raises(GlmkitError, match="Give a path"):
            write(3)


def test_pandas_options_are_honoured(anova):
    assert "Residuals" not in anova.to_html(index=False)
    assert "| 10.7 |" in " ".join(anova.to_markdown(floatfmt=".1f").split())
    assert "<b>" not in Table({"<b>": ["<b>"]}, index=["<b>"]).to_markdown(index=True)


def test_labels_stay_text_under_a_format_for_numbers():
    table = Table({"level": ["1.10", "1e5"], "x": [1.0, 2.5]}, index=["007", "08"])
    assert "| 007 | 1.10 | 1.00 |" in " ".join(table.to_markdown(floatfmt=".2f").split())
    assert "| 1e5 | 2.50 |" in " ".join(table.to_markdown(floatfmt=".2f", index=False).split())
    assert "level" in Table(table[:0]).to_markdown(floatfmt=".2f")


def test_latex_labels_are_escaped_under_a_format_for_numbers():
    pytest.importorskip("jinja2")
    table = Table({"p_value": [0.5], "a&b": ["5%"]}, index=pd.Index(["x_1"], name="my_term"))
    latex = table.to_latex(float_format="%.2f")
    assert all(it in latex for it in [r"x\_1 & 0.50 & 5\%", r"p\_value & a\&b", r"my\_term"])
    chosen = table.to_latex(columns=["p_value"], formatters={"p_value": "{:.3f}".format})
    assert r"x\_1 & 0.500 \\" in chosen
    assert "x_1" in table.to_latex(escape=False)


def test_pandas_latex_options_are_honoured(anova):
    pytest.importorskip("jinja2")
    latex = anova.to_latex(caption="Mine")
    assert r"\caption{Mine}" in latex
    assert r"sum\_sq" in latex


def test_notebooks_get_html_and_not_latex(anova):
    assert anova._repr_html_() == anova.to_html()
    assert anova._repr_latex_() is None


@pytest.mark.parametrize("export", EXPORTS)
def test_control_characters_never_get_out(export, awkward):
    assert all(line.isprintable() for line in getattr(awkward, export)().split("\n"))


def test_names_stay_text_in_html(awkward):
    page = ElementTree.fromstring(awkward.to_html())
    assert page.find(".//b") is None
    assert {cell.text for cell in page.iter("th")} >= {terminal_text(name) for name in AWKWARD}


def test_html_margins_make_up_for_shorter_exponents():
    page = ElementTree.fromstring(Table({"estimate": [1.5, 2e-120, np.nan]}).to_html())
    cells = ["".join(cell.itertext()) for cell in page.iter("td")]
    assert cells == ["1.500e+00", "2.000e-120", "NaN"]
    # A digit and a narrow minus sign, less a wide plus sign.
    assert [span.get("style") for span in page.iter("span")] == ["margin-right:0.45ch"]


def test_latex_quotes_open_and_close():
    latex = Table(notes="Column 'a b' isn't 'c', X'X or the '90s.").to_latex()
    assert "Column `a b' isn't `c', X'X or the '90s." in latex


def test_names_stay_text_in_markdown(awkward):
    markdown = awkward.to_markdown()
    for escaped in ["&lt;b&gt;&amp;amp;", r"\[a]\(b)", r"\*x\* \_y\_ \`z\`", r"a\|b"]:
        assert f"| {escaped} " in markdown
    assert "C(g)[T.b]:x_1" in Table({"x": 1}, index=["C(g)[T.b]:x_1"]).to_markdown()


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
def test_latex_compiles(awkward, summary, tmp_path):
    content = awkward.to_latex() + summary.to_latex() + Table().to_latex()
    source = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{content}"
    (tmp_path / "tables.tex").write_text(source + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert run.returncode == 0, run.stdout[-1000:]


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
@pytest.mark.parametrize("caption", [None, "Caption"])
def test_long_names_stay_within_latexs_margins(caption, tmp_path):
    long, unbroken = "_".join(["miles_per_gallon"] * 4), "WeightOfTheCarInThousandsOfPounds" * 2
    cars = gk.datasets.load("mtcars").rename(columns={"hp": long, "wt": unbroken})
    fit = gk.lm(f"mpg~{long}*{unbroken}+C(cyl)*{long}", cars)
    models = {f"Model {number} of {long}": fit for number in range(6)}
    tables = [fit.summary(), fit.anova(), fit.confint(), gk.compare(models), Table(fit.vcov)]
    content = "".join(table.to_latex(caption=caption) for table in tables)
    source = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{content}"
    (tmp_path / "tables.tex").write_text(source + r"\end{document}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"]
    log = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert [line for line in log.splitlines() if "Overfull" in line or "too large" in line] == []


def test_labels_that_are_numbers_share_a_notation():
    lines = body(Table({"x": [1, 2, 3]}, [2.5e-7, 0.01, 30.0]))
    assert [line.split()[0] for line in lines] == ["2.5e-07", "1e-02", "3e+01"]


def test_a_models_coefficients_share_a_notation():
    cars = gk.datasets.load("mtcars").eval("hp = hp * 1e12")
    # R gives wt as -3.878 and hp as -0.03177, in its usual units.
    cells = repr(gk.compare(gk.lm("mpg ~ wt + hp", cars), stars=False)).split()
    assert {"-3.88e+00", "-3.18e-14"} <= set(cells)
    logit = gk.glm("admit ~ GRE + GPA", gk.datasets.load("admissions"), "binomial")
    ratios = gk.compare(logit, exponentiate=True, stars=False)
    assert {"<0.0001", "1.071"} <= set(repr(ratios).split())
    assert "Intercept & ${<}0$ & $.0001$" in ratios.to_latex()


def test_summary_is_frozen(summary, anova):
    assert summary.coefficients is anova
    assert summary.warnings == ("A caution.",)
    with pytest.raises(dataclasses.FrozenInstanceError):
        summary.title = "Other"


def test_summary_wraps_long_text():
    long = "word " * 60
    assert widest(Summary(long, facts=[(long, long)], notes=[long], warnings=[long])) <= 80


def test_a_tie_prints_alike_whatever_the_last_bits():
    near = [0.04655 * (1 + error) for error in (-1e-14, 0, 1e-14)]
    assert len({repr(Table({"x": [5.3457, x], "p_value": [x, x]})) for x in near}) == 1
    assert len({format_number(x, 3) for x in near}) == 1


@pytest.mark.parametrize(("count", "panels"), [(7, 1), (16, 2)])
def test_latex_too_wide_for_a_page_is_split(count, panels):
    text = Table([[1.2345] * count], ["label"], title="Wide", notes=["Note."]).to_latex()
    counts = [text.count(part) for part in ("Wide", "label", "1.2345", "Note.")]
    assert counts == [1, panels, count, 1]
