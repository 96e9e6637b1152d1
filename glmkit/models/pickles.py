"""Open a pickle of the first release (commit 514947d) by fitting its model again."""

from __future__ import annotations

import copyreg
import io
import math
import pickle
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glmkit.errors import DataWarning, GlmkitError, shorten, warn
from glmkit.formula.evaluation.caller_names import Captured, names_from, restore
from glmkit.inference.contract import FitBase, FitSet, Sandwich, need
from glmkit.models.glm.fit import glm
from glmkit.models.linear.crossproducts import lm_from_crossproducts
from glmkit.models.linear.fit import lm
from glmkit.models.mle.fit import mle
from glmkit.models.quantile.fit import rq
from glmkit.models.quantile.several import QuantileFits
from glmkit.models.ridge.fit import ridge
from glmkit.models.robust.fit import rlm

_FITTERS: dict[str, Callable[..., Any]] = {
    "LinearFit": lm,
    "GeneralizedLinearFit": glm,
    "RidgeFit": ridge,
    "RobustFit": rlm,
    "QuantileFit": rq,
    "MaximumLikelihoodFit": mle,
}
# Every fit of that release names this module, which is gone.
_MARK = b"glmkit.models.parts"
# The modules whose classes users pass as options. They are still where they were.
_UNMOVED = ("continuous", "discrete", "family", "links", "losses")


def is_pickle(content: bytes) -> bool:
    return content.startswith((b"\x80", b"ccopy_reg\n"))


class _Old:
    """Stands in for an object of that release, and only holds what the pickle gives it.

    Attributes:
        given: Its constructor's arguments, or the values of its slots.
    """

    given: Any

    def __new__(cls, *given: Any) -> _Old:
        old = super().__new__(cls)
        old.given = given
        return old

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state if isinstance(state, dict) else {"given": state})

    def __getattr__(self, name: str) -> Any:
        # A pickle asks for a method by name, and may check that it can be called.
        return object.__getattribute__(self, name) if name.startswith("__") else _Old


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("glmkit.formula.scope", "_restore"):
            return restore
        if name == "_reconstructor":
            return _reconstruct
        is_unmoved = (
            module == "glmkit.errors" or module.removeprefix("glmkit.families.") in _UNMOVED
        )
        if module.startswith("glmkit.") and not is_unmoved:
            return type(name, (_Old,), {})
        return super().find_class(module, name)


def _reconstruct(cls: Any, base: Any, state: Any) -> Any:
    """How protocols 0 and 1 make an object. A stand-in lacks the base that its class had."""
    rebuild = vars(copyreg)["_reconstructor"]
    return cls(*state or ()) if issubclass(cls, _Old) else rebuild(cls, base, state)


def from_pickle(content: bytes, path: Path, functions: Mapping[str, Any]) -> Any:
    if b"joblib.numpy_pickle" in content:
        raise GlmkitError(
            f"{str(path)!r} is in joblib's format. Open it with joblib.load(), in the version of "
            "glmkit that made it, and write it again with pickle.dump()."
        )
    try:
        found = (
            _Unpickler(io.BytesIO(content)).load() if _MARK in content else pickle.loads(content)
        )
    except Exception as error:  # Unpickling runs code, which may raise anything.
        raise GlmkitError(
            f"Can't unpickle {str(path)!r}: {shorten(repr(error), 200)}. It may be cut short, or "
            "need a class or a version of a library that isn't here."
        ) from error
    kind = type(found).__name__
    if isinstance(found, FitBase | FitSet):
        return found
    if not isinstance(found, _Old) or kind not in (*_FITTERS, "QuantileFits", "CrossProductFit"):
        raise GlmkitError(
            f"{str(path)!r} is a pickle of a {kind}. load() opens one of a single fit."
        )
    if kind == "QuantileFits":
        return QuantileFits({fit.tau: fit for fit in (_again(it, functions) for it in found._fits)})
    return _again(found, functions)


def _again(old: Any, functions: Mapping[str, Any]) -> Any:
    parts = old._parts
    fit = _from_sums(old) if parts.data is None else _from_rows(old, functions)
    estimate, before = fit._fitted.estimate, parts.estimate
    if before.working.shape != estimate.working.shape or _has_moved(estimate, before):
        message = (
            "The pickled model was fitted again, and its coefficients have changed. A function "
            "in its formula may have, or this version corrects a fault. Check the fit."
        )
        warn(DataWarning(message))
    return fit


def _has_moved(estimate: Any, before: Any) -> bool:
    coef = estimate.coordinates.without_aliased(_reported(before, before.working))
    slack = (
        1e-6 * np.abs(coef)
        + 1e-3 * np.nan_to_num(estimate.se)
        + 1e-12 * np.abs(coef).max(initial=0)
    )
    return bool((np.abs(estimate.coef - coef) > slack).any())


def _reported(estimate: Any, working: Any) -> Any:
    basis = estimate.coordinates.basis
    return working + basis.change @ working[basis.moved]


def _from_sums(old: Any) -> Any:
    solved = old._solved
    coordinates, constraint = solved.estimate.coordinates, solved.estimate.constraint
    upper, effects = coordinates.triangle.upper, solved.effects
    return lm_from_crossproducts(
        upper.T @ upper,
        upper.T @ effects,
        solved.free_rss + effects @ effects,
        old._parts.options["n"],
        names=coordinates.layout.labels,
        intercept=not coordinates.layout.terms[0].parts,
        constraints=constraint and (constraint.equations.matrix, constraint.equations.values),
    )


def _from_rows(old: Any, functions: Mapping[str, Any]) -> Any:
    parts, names = old._parts, dict[str, Any]()
    request, data = parts.data.request, _data(parts.data)
    for memory in parts.data.recipe.memories.values():
        names |= {key: it.value for key, it in memory.captured.items() if not it.is_lost}
    names |= {key: it for name, it in functions.items() for key in (name, f"{name}()")}
    for memory in parts.data.recipe.memories.values():
        for name in [key.removesuffix("()") for key in memory.captured if key not in names]:
            raise GlmkitError(
                f"The formula uses {name}, which the pickle doesn't hold. Pass it in: "
                f"functions={{{name!r}: ...}}."
            )
    arguments = {what: _argument(it) for what, it in request.arguments.items()}
    with names_from(names):
        fit = _FITTERS[type(old).__name__](
            request.text,
            data,
            missing=request.missing,
            subset=request.only,
            **arguments,
            **parts.options,
        )
        if parts.robust is None:
            return fit
        asked = {key: _argument(it) for key, it in parts.robust.arguments.items()}
        if isinstance(asked.get("cluster"), str) and asked["cluster"] not in list(data):
            return _with_old_clusters(fit, parts)
        return fit.with_vcov(**asked)


def _data(model: Any) -> Any:
    if (partitions := model.rows.given) and type(model.rows).__name__ == "DaskRows":
        source, _ = partitions[0].given
        try:
            return pickle.loads(source.given[1])
        except Exception as error:  # As for the pickle around it.
            raise GlmkitError(
                "The pickled fit was made on a Dask frame that can't be opened now. Fit the model "
                f"again on the data: {shorten(model.request.text)}"
            ) from error
    _, names, index, _, columns = model.request.frame.given
    # A column that the formula only subtracts must exist, but was never kept.
    removed = {name for it in model.request.formula.removed for name in it.given[2]}
    unused = np.full(len(index), math.nan)
    data = {name: columns.get(name, unused) for name in names if name in columns or name in removed}
    return pd.DataFrame(data, index)


def _argument(old: Any) -> Any:
    """An argument such as `weights` as the user gave it."""
    if not isinstance(old, _Old):
        return old
    if type(old).__name__ == "Expression":
        text, tree, columns = old.given
        return columns[0] if type(tree).__name__ == "Read" else text
    if isinstance(old.lazy, Captured):
        return old.lazy.get()
    return old.values if old.index is None else pd.Series(old.values, old.index)


def _with_old_clusters(fit: Any, parts: Any) -> Any:
    """A pickle lacks the clusters' column, so its covariance is carried over."""
    fitted, robust = fit._fitted, parts.robust
    own, old = need(fitted.tests), parts.estimate
    root = own.estimate.coordinates.centring.working(_reported(old, old.root))
    count = int(re.findall(r"([\d,]+) clusters", robust.label)[-1].replace(",", ""))
    estimate = replace(own.estimate, root=root, df=count - 1)
    reason = f"it can't honour the {robust.label} covariance"
    tests = replace(own, estimate=estimate, only_wald=reason, is_small_sample=True)
    sandwich = Sandwich(robust.label, robust.arguments, own, robust.warnings)
    return type(fit)(replace(fitted, estimate=estimate, tests=tests, sandwich=sandwich))
