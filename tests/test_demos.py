import subprocess
import sys

import pytest

from glmkit.demos.__main__ import _DEMOS, main


def test_the_default_prints_the_published_figures(tmp_path):
    command = [sys.executable, "-W", "error", "-m", "glmkit.demos"]
    text = subprocess.check_output(command, text=True, cwd=tmp_path)
    published = "10.6914 0.4655 114.8381 0.2339 0.6390 -27.8978 0.8425 6.576 0.0103 -0.8529 0.6004"
    assert [figure for figure in published.split() if figure not in text] == []


@pytest.mark.parametrize(
    ("name", "from_r"),
    [
        ("sums", "89.567"),
        ("diagnostics", "2.0248"),
        ("constraints", "0.204"),
        ("ridge", "1,789"),
        ("factorisations", "gram_schmidt"),
        ("tests", "18.88"),
        ("counts", "1.275"),
        ("robust", "0.5602"),
        ("nonlinear", "44.943"),
        ("design", "[-1.0, -1.0, -1.0, 0.0, 0.0, 0.0, 1.0, 1.0, 1.0]"),
        ("bayes", "4.7679"),
        ("all", "114.8381"),
    ],
)
def test_each_demo_fits_a_terminal(name, from_r, capsys):
    main([name])
    text = capsys.readouterr().out
    assert from_r in text
    assert max(map(len, text.splitlines())) <= 80


def test_an_unknown_name_gets_a_suggestion(capsys):
    with pytest.raises(SystemExit):
        main(["admission"])
    assert "Did you mean 'admissions'?" in capsys.readouterr().err


def test_figures_are_saved_only_when_asked_for(tmp_path, capsys):
    folder = tmp_path / "new" / "figures"
    main(["anova", "--figures", str(folder)])
    assert (folder / "anova-means.png").read_bytes().startswith(b"\x89PNG")
    capsys.readouterr()
    main(["anova"])
    assert "Saved" not in capsys.readouterr().out


def test_every_demo_has_a_figure(tmp_path, monkeypatch):
    # Rendering them all would take most of this file's time.
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, dpi: path.touch())
    main(["all", "--figures", str(tmp_path)])
    assert {path.name.partition("-")[0] for path in tmp_path.iterdir()} == set(_DEMOS)
