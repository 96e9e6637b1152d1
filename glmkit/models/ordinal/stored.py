"""How an ordinal model is saved."""

from __future__ import annotations

from glmkit.models.multipart.stored import read_solved, write_solved
from glmkit.models.ordinal.distribution import Cumulative
from glmkit.models.ordinal.fit import OrdinalFit
from glmkit.saving.document import register
from glmkit.saving.fits import register_fit
from glmkit.saving.predictors import LINKS

register(
    "cumulative",
    Cumulative,
    lambda distribution, writer: {"link": LINKS.write(distribution.link, writer)},
    lambda own: Cumulative(LINKS.read(own.section("link"))),
)
register_fit("ordinal", OrdinalFit, write_solved, read_solved)
