"""From a formula and data to a checked design, and the recipe that rebuilds it for new data."""

from glmkit.formula.model_data import ModelData
from glmkit.formula.parsing.formulaic_objects import formula_text, is_formula
from glmkit.formula.parsing.tokens import canonical, check_text
from glmkit.formula.recipe import NewData, Recipe, Response, Variable

__all__ = [
    "ModelData",
    "NewData",
    "Recipe",
    "Response",
    "Variable",
    "canonical",
    "check_text",
    "formula_text",
    "is_formula",
]
