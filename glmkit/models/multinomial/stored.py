"""How a multinomial model is saved."""

from __future__ import annotations

from glmkit.models.multinomial.fit import BaselineLogit, MultinomialFit
from glmkit.models.multipart.stored import read_solved, write_solved
from glmkit.saving.document import register
from glmkit.saving.fits import register_fit

register("baseline_logit", BaselineLogit, lambda *_: {}, lambda _: BaselineLogit())
register_fit("multinomial", MultinomialFit, write_solved, read_solved)
