"""The block products and the working basis, against the design matrix written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmkit as gk
from glmkit.design import kernels
from glmkit.design import storage as storing
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.design.layout import Coded
from glmkit.design.whitening import squared_lengths
from glmkit.prepare import prepare

FORMULAS = [
    "x + z",
    "x * z * t",
    "0 + wide + x",
    "x + wide + mid + a",
    "wide * x",
    "wide / x",
    "x:wide + z",
    "wide * a",
    "a:wide + t",
    "a * b * x",
    "a + b + a:b + a:b:x",
    "a / (x * z)",
    "a * b + a:b:x + a:x",
    "C(wide, Sum) * poly(t, 2)",
    "poly(x, 2, raw=TRUE) * C(mid, Helmert) + wide",
    "0 + a:b + x",
    "0 + x + a",
    "x:z",
    "1",
    "0",
]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    n = 1500
    levels = {"a": 3, "b": 2, "mid": 7, "wide": 20}
    return pd.DataFrame(
        {name: pd.Categorical(rng.integers(count, size=n)) for name, count in levels.items()}
        | {"x": rng.normal(2000, 5, n), "z": rng.normal(-300, 2, n), "t": rng.normal(size=n)}
        | {"y": rng.normal(size=n), "count": rng.poisson(3, n), "w": rng.uniform(0.5, 2, n)}
    )


def written_out(layout, block):
    columns = [np.empty((block.size, 0))]
    for term in layout.terms:
        product = np.ones((block.size, 1))
        for part in term.parts:
            if isinstance(part, Coded):
                own = part.dense_contrast()[block.codes[part.slot]]
            else:
                own = np.column_stack([block.numbers[slot] for slot in part.slots])
            product = np.hstack([product * column[:, None] for column in own.T])
        columns.append(product)
    return np.hstack(columns)


@pytest.mark.parametrize("right", FORMULAS)
def test_products_match_the_written_out_matrix(frame, right):
    data = prepare(f"y ~ {right}", frame)
    layout, block = data.recipe.layout, data.rows.block
    storage, matrix = storing.Storage(layout), written_out(layout, block)
    x, rng = BlockMatrix(storage, block), np.random.default_rng(2)
    vector, root = rng.normal(size=block.size), rng.normal(size=(layout.width, 3))

    def same(actual, expected):
        assert_allclose(actual, expected, atol=1e-12 * np.abs(expected).max(initial=0))

    same(x.matrix(), matrix)
    same(x.sparse().toarray(), matrix)
    same(x.times(root), matrix @ root)
    same(x.times(root[:, 0]), matrix @ root[:, 0])
    same(x.transpose_times(vector), vector @ matrix)
    same(storage.assemble(x.counts(None)), matrix.T @ matrix)
    for weights in (vector, vector**2):
        same(storage.assemble(x.counts(weights)), matrix.T * weights @ matrix)
    same(squared_lengths(storage, root)(x), np.square(matrix @ root).sum(axis=1))


@pytest.mark.parametrize("tiles_pay", [False, True])
@pytest.mark.parametrize("shape", [(3, 50), (6, 1100), (13, 1024), (30, 2500), (90, 1100)])
def test_both_kernels_give_the_weighted_square(shape, tiles_pay, monkeypatch):
    monkeypatch.setattr(kernels, "_tiles_pay", lambda: tiles_pay)
    dense = np.random.default_rng(3).normal(size=shape)
    assert_allclose(kernels.weighted_square(dense, None), dense @ dense.T, atol=1e-10)
    for weights in (dense[0], dense[0] ** 2):
        expected = np.einsum("ik,jk,k->ij", dense, dense, weights)
        assert_allclose(kernels.weighted_square(dense, weights), expected, atol=1e-10)


@pytest.mark.parametrize("width", [14, 15, 16])
def test_a_padded_block_gives_only_its_own_columns_products(width):
    values = np.random.default_rng(3).normal(size=(1100, width))
    data = prepare("y ~ .", pd.DataFrame(values).add_prefix("x").rename(columns={"x0": "y"}))
    design, matrix = Design.of(data.recipe.layout, data.rows), values.copy()
    matrix[:, 0] = 1
    assert_allclose(design.gram(lambda x, block: None), matrix.T @ matrix, atol=1e-10)
    weighted = matrix.T * values[:, 0] ** 2 @ matrix
    assert_allclose(design.gram(lambda x, block: block.y**2), weighted, atol=1e-10)


@pytest.mark.parametrize("right", FORMULAS)
def test_working_columns_are_the_columns_times_a_unit_triangle(frame, right):
    data = prepare(f"y ~ {right}", frame)
    design = Design.of(data.recipe.layout, data.rows)
    matrix, identity = written_out(design.layout, data.rows.block), np.eye(design.width)
    change = design.centring.original(identity)
    assert_allclose(np.tril(change), identity)
    assert_allclose(matrix @ change, design.whole("")[0], atol=1e-6)
    assert_allclose(design.centring.working(change), identity, atol=1e-6)
    assert_allclose(design.centring.working_rows(identity), change)
    if design.centring.constant is not None:
        assert_allclose(matrix @ design.centring.constant, 1)


@pytest.mark.parametrize(
    "right", ["x * z", "wide / x", "a / (x * z)", "a * b + a:b:x", "0 + a + x"]
)
def test_a_far_origin_is_removed_wherever_the_margins_allow(frame, right):
    data = prepare(f"y ~ {right}", frame)
    assert np.abs(Design.of(data.recipe.layout, data.rows).whole("")[0]).max() < 200


@pytest.mark.parametrize("right", ["x * a + wide", "wide * t + mid", "x + I(x^2) + I(x^3) + a"])
def test_many_blocks_give_what_one_does(frame, right, monkeypatch):
    def results():
        linear = gk.lm(f"y ~ {right}", frame, weights="w")
        counts = gk.glm(f"count ~ {right}", frame, "poisson", weights="w")
        return [
            values
            for fit in (linear, counts)
            for values in (
                fit.fitted,
                fit.se,
                fit.influence(),
                fit.with_vcov(cluster=frame.index % 99).se,
            )
        ]

    whole = results()
    monkeypatch.setattr("glmkit.design.design._SMALL", 0)
    monkeypatch.setattr(storing.Storage, "block_size", 97)
    monkeypatch.setattr(storing.Storage, "dense_block_size", 31)
    for many, one in zip(results(), whole, strict=True):
        assert_allclose(many, one, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("constraints", [None, "x = g[T.5]"])
def test_a_wide_factor_s_covariance_is_the_inverse_information(frame, constraints):
    data = frame.assign(g=pd.Categorical(frame.index % 250), x=frame.t)
    fit = gk.glm("count ~ x + g + a", data, "poisson", constraints=constraints)
    matrix, free = fit.model_matrix().to_numpy(), np.eye(len(fit.coef))
    if constraints:
        free[1, fit.coef.index.get_loc("g[T.5]")] = 1
        free = np.delete(free, 1, axis=1)
    information = free.T @ (matrix.T * fit.fitted.to_numpy() @ matrix) @ free
    assert_allclose(fit.vcov, free @ np.linalg.solve(information, free.T), atol=1e-8)
