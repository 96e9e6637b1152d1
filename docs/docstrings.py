"""A MkDocs hook: in the built site, each section of reference.md gains its names' docstrings."""

import re

NAME = re.compile(r"`((?:gk|glmkit)\.[\w.]+|[A-Z]\w+)`")

# The classes that the page names without a public path.
PRIVATE = {
    "gk.options": "config.Options",
    "BoxCoxTable": "analysis.diagnostics.box_cox.BoxCoxTable",
    "CollinearityTable": "analysis.diagnostics.collinearity.CollinearityTable",
    "ConfidenceRegion": "analysis.region.ConfidenceRegion",
    "CrossValidation": "analysis.resampling.cross_validation.CrossValidation",
    "EstimatesTable": "drawing.intervals.EstimatesTable",
    "HypothesisTable": "inference.hypothesis_table.HypothesisTable",
    "PenaltyPath": "models.penalty_path.PenaltyPath",
    "PrecisionTable": "analysis.experiments.precision.PrecisionTable",
    "PredictionTable": "drawing.intervals.PredictionTable",
    "QuantileFits": "models.quantile.several.QuantileFits",
    "RidgeErrorTable": "models.ridge.error.RidgeErrorTable",
    "RidgePath": "models.ridge.path.RidgePath",
    "RocTable": "analysis.diagnostics.roc.RocTable",
}

# Members that come from private bases, and so would appear nowhere else.
INHERITED = {
    "gk.MultinomialFit": "converged, n_iter, residuals",
    "gk.ZeroInflatedFit": "converged, n_iter, family, predict_parts, predict_counts",
}


def path_of(name):
    return "glmkit." + PRIVATE.get(name, name.partition(".")[2])


def directive(name):
    options = f"    options:\n      inherited_members: [{INHERITED.get(name)}]\n"
    return f"\n::: {path_of(name)}\n" + (options if name in INHERITED else "")


def with_docstrings(section):
    linked = NAME.sub(lambda match: f"[{match[0]}][{path_of(match[1])}]", section)
    return linked + "".join(map(directive, dict.fromkeys(NAME.findall(section))))


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "reference.md":
        return markdown
    return "\n## ".join(map(with_docstrings, markdown.split("\n## ")))
