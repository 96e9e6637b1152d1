"""From a formula and data to a checked design, and the recipe that rebuilds it for new data."""

from glmkit.formula.model_data import ModelData, prepare
from glmkit.formula.recipe import NewData, Recipe, Variable
from glmkit.formula.response import Response
from glmkit.formula.text import canonical, check_text

__all__ = [
    "ModelData",
    "NewData",
    "Recipe",
    "Response",
    "Variable",
    "canonical",
    "check_text",
    "prepare",
]
