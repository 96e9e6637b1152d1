"""How a generalised linear model is saved: the shared forms hold all of it."""

from __future__ import annotations

from glmkit.models.glm.fit import GeneralizedLinearFit
from glmkit.saving.fits import register_fit

register_fit("glm", GeneralizedLinearFit)
