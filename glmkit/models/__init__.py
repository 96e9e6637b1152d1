"""The fitting functions, and the fits that they return."""

import functools
import importlib.util
import sys
import types

from glmkit.errors import GlmkitError

# Where a pickle of the first release looks for its class, before it runs any code of ours.
_OLD_HOMES = {
    "crossproducts": "CrossProductFit",
    "generalized": "GeneralizedLinearFit",
    "linear": "LinearFit",
    "maximum_likelihood": "MaximumLikelihoodFit",
    "quantile": "QuantileFit",
    "quantile_set": "QuantileFits",
    "ridge": "RidgeFit",
    "robust": "RobustFit",
}


def _point_to_load(old: str, name: str) -> None:
    if name != old:
        raise AttributeError(name)
    raise GlmkitError(  # pickle would reword an AttributeError.
        f"{old} has moved. Open a pickle of the first release with "
        "glmkit.load(path, allow_pickle=True)."
    )


for _home, _old in _OLD_HOMES.items():
    _path = f"{__name__}.{_home}"
    if _path not in sys.modules and importlib.util.find_spec(_path) is None:
        sys.modules[_path] = types.ModuleType(_path)
    vars(importlib.import_module(_path))["__getattr__"] = functools.partial(_point_to_load, _old)
