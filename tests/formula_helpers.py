"""A small frame and ways to look at designs, for the tests of formulas and frames."""

import numpy as np
import pandas as pd

from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.storage import Storage
from glmkit.prepare import prepare

X = np.array([1.0, 2, 4, 5, 7, 10, 11, 15, 16, 20, 22, 30])


def sample(**changes):
    columns = {
        "y": np.arange(1.0, 13),
        "x": X,
        "k": [4, 6, 8, 4, 6, 8, 4, 6, 8, 4, 6, 9],
        "g": list("aaaabbbbcccc"),
        "h": list("uv" * 6),
    }
    return pd.DataFrame(columns | changes)


def with_gaps(values, *rows):
    return [None if row in rows else value for row, value in enumerate(values)]


def rows_used(model):
    return model.request.frame.to_pandas(model.positions)


def matrix(model):
    return BlockMatrix(Storage(model.recipe.layout), model.rows.block).matrix()


def new_matrix(model, newdata, **options):
    block = model.recipe.evaluate(newdata, **options).block
    return BlockMatrix(Storage(model.recipe.layout), block).matrix()


def names(formula, data=None):
    return list(prepare(formula, sample() if data is None else data).recipe.layout.names)


def said(result):
    return " ".join(map(str, result.warnings))
