"""Open a saved fit."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

# Importing a folder's `stored` registers its forms.
import glmkit.models.absorbed.stored
import glmkit.models.bayes.stored
import glmkit.models.glm.stored
import glmkit.models.gp.stored
import glmkit.models.impute.stored
import glmkit.models.lasso.stored
import glmkit.models.linear.stored
import glmkit.models.mle.stored
import glmkit.models.multinomial.stored
import glmkit.models.multipart.stored
import glmkit.models.nonlinear.stored
import glmkit.models.ordinal.stored
import glmkit.models.quantile.stored
import glmkit.models.ridge.stored
import glmkit.models.robust.stored
import glmkit.models.zeros.stored  # noqa: F401
from glmkit.errors import GlmkitError, check_choice
from glmkit.models.pickles import from_pickle, is_pickle
from glmkit.saving.files import as_path, from_json


def load(
    path: str | os.PathLike[str],
    *,
    functions: Mapping[str, Any] | None = None,
    allow_pickle: bool = False,
) -> Any:
    """Open a fit that `fit.save()` wrote. It predicts, and gives its summary and Wald tests.

    The file is data. It can run only the formula language's own functions, a fixed list of NumPy's
    and pandas', and those that you pass here.

    Args:
        path: The file.
        functions: Your own functions that the formula calls, by name; and your own family, link
            or loss, by its class's name.
        allow_pickle: Also open a pickled fit. One of the first release is fitted again from its
            rows. A pickle can run any code, so allow only one that you trust.

    Raises:
        GlmkitError: If the file is cut short, damaged, not a fit, or of a newer format.
    """
    check_choice("allow_pickle", allow_pickle, (True, False))
    if not isinstance(functions, Mapping | None):
        raise GlmkitError("functions must be a dict by name, such as {'dose': dose}.")
    file = as_path(path)
    content = file.read_bytes()
    if not is_pickle(content):
        return from_json(content, file, functions or {})
    if not allow_pickle:
        raise GlmkitError(
            f"{str(file)!r} is a pickle, which can run any code when it is opened. If you trust "
            "it, pass allow_pickle=True, and then keep the fit with fit.save()."
        )
    return from_pickle(content, file, functions or {})
